"""Tests for few clusters, which fit the model again to many altered copies of the data."""
