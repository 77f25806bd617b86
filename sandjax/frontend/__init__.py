"""Formulas and data frames in, labelled results out."""

from .comparison import compare
from .errors import (
    ConvergenceWarning,
    DataWarning,
    FitError,
    InferenceWarning,
    InputError,
    SandjaxWarning,
)
from .estimands.effects import AverageEffect
from .estimands.means import MarginalMeans
from .fitting import fit
from .pooling import pool
from .results.estimates_plot import plot_estimates
from .results.export import to_latex
from .results.result import Fit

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
