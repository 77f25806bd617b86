"""Simulating a response from a covariance and a family."""

from .responses import draw

__all__ = ["draw"]
