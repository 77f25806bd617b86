"""Working covariances."""

from .ar1 import AR1, ContinuousAR1
from .arma import ARMA
from .base import Covariance
from .combine import Sum
from .exchangeable import Exchangeable, Independence
from .garch import ARMAGARCH, GARCH
from .nested import Nested
from .random_effects import MultiplicativeEffect, RandomEffects
from .registry import COVARIANCES, as_covariance
from .variance import LogLinearVariance, PowerVariance, VarianceModel
from .visits import Toeplitz, Unstructured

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
