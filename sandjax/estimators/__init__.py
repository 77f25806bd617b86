"""The entry to the core. Everything is compiled here, and nothing below."""

from ..estimates.estimate import Estimate
from .checking import CovarianceReport, check_covariance
from .estimator import Estimator
from .functions import (
    ClusterTerms,
    Solution,
    cluster_terms,
    estimating_equation,
    jackknife,
    sandwich_loss,
    solve_beta,
    tune,
    working_matrices,
)
from .selection import Selection, Selector

__all__ = [
    "ClusterTerms",
    "CovarianceReport",
    "Estimate",
    "Estimator",
    "Selection",
    "Selector",
    "Solution",
    "check_covariance",
    "cluster_terms",
    "estimating_equation",
    "jackknife",
    "sandwich_loss",
    "solve_beta",
    "tune",
    "working_matrices",
]
