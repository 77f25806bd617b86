"""Solving for β, choosing γ, and estimating the variance."""

from .estimate import Estimate
from .estimator import Estimator
from .functions import Solution, estimating_equation, jackknife, sandwich_loss, solve_beta, tune
from .objectives import Objective, Stabilized
from .working_fit import WorkingFit

__all__ = [
    "Estimate",
    "Estimator",
    "Objective",
    "Solution",
    "Stabilized",
    "WorkingFit",
    "estimating_equation",
    "jackknife",
    "sandwich_loss",
    "solve_beta",
    "tune",
]
