"""Choosing among working covariances."""
