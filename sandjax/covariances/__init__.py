"""Working covariances."""

from .structures.ar1 import AR1, ContinuousAR1
from .structures.arma import ARMA
from .base import Covariance
from .combine import Sum
from .structures.exchangeable import Exchangeable, Independence
from .structures.garch import ARMAGARCH, GARCH
from .structures.nested import Nested
from .structures.random_effects import MultiplicativeEffect, RandomEffects
from .registry import COVARIANCES, as_covariance
from .structures.variance import LogLinearVariance, PowerVariance, VarianceModel
from .structures.visits import Toeplitz, Unstructured

__all__ = [
    "AR1",
    "ARMA",
    "ARMAGARCH",
    "COVARIANCES",
    "GARCH",
    "ContinuousAR1",
    "Covariance",
    "Exchangeable",
    "Independence",
    "LogLinearVariance",
    "MultiplicativeEffect",
    "Nested",
    "PowerVariance",
    "RandomEffects",
    "Sum",
    "Toeplitz",
    "Unstructured",
    "VarianceModel",
    "as_covariance",
]
