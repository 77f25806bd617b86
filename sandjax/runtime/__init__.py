"""Compiling, caching and running JAX programs, whatever they compute."""
