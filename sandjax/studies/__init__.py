"""Simulation studies: estimators run over generated data."""
