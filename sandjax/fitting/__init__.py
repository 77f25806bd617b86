"""Formulas and data frames in, labelled results out."""

from ..errors import (
    ConvergenceWarning,
    DataWarning,
    FitError,
    InferenceWarning,
    InputError,
    SandjaxWarning,
)
from ..results.effects import AverageEffect
from ..results.fit import Fit
from ..results.means import MarginalMeans
from ..results.plots import plot_estimates
from ..results.pooling import pool
from ..results.record import to_latex
from .fit import compare, fit

__all__ = [
    "AverageEffect",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "FitError",
    "InferenceWarning",
    "InputError",
    "MarginalMeans",
    "SandjaxWarning",
    "compare",
    "fit",
    "plot_estimates",
    "pool",
    "to_latex",
]
