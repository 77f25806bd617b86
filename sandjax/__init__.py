"""Sandwich regression in JAX."""
