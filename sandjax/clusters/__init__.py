"""Clustered data as padded arrays."""

from .clusters import Clusters
from .view import Cluster, Stack

__all__ = ["Cluster", "Clusters", "Stack"]
