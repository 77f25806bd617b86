"""Clustered data as padded arrays, and the linear algebra that runs over them."""

from .clusters import Clusters
from .view import Cluster

__all__ = ["Cluster", "Clusters"]
