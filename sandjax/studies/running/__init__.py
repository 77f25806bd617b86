"""Trace a study's generator and estimators, compile them, and run replicates."""
