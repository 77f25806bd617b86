"""Sandwich regression in JAX."""

# ruff: noqa
from .compilation import enable_compilation_cache
from .covariances import *
from .data import Cluster, Clusters
from .estimation import *
from .families import *
from .status import Status
from . import datasets
from .frontend import *
from .studies import *
