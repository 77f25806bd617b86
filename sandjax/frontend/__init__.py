"""The front door: formulas and data frames in, labelled results out."""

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
from .fitting import fit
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
    "SandjaxWarning",
    "compare",
    "fit",
    "to_latex",
]
