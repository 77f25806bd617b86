"""Solving for β, choosing γ, and estimating the variance."""

from .checking import CovarianceReport, check_covariance
from .estimate import Estimate
from .estimator import Estimator
from .functions import Solution, estimating_equation, jackknife, sandwich_loss, solve_beta, tune
from .loss.objectives import Objective, Stabilized
from .loss.working_fit import WorkingFit
from .selection.selector import Selection, Selector

__all__ = [
    "CovarianceReport",
    "Estimate",
    "Estimator",
    "Objective",
    "Selection",
    "Selector",
    "Solution",
    "Stabilized",
    "WorkingFit",
    "check_covariance",
    "estimating_equation",
    "jackknife",
    "sandwich_loss",
    "solve_beta",
    "tune",
]
