"""Working covariances."""

from .axes import Axis, Survey
from .base import Covariance, Sum
from .hooks import Fault
from .registry import COVARIANCES, as_covariance
from .structures.ar1 import AR1, ContinuousAR1
from .structures.arma import ARMA
from .structures.exchangeable import Exchangeable, Independence
from .structures.garch import ARMAGARCH, GARCH
from .structures.nested import Nested
from .structures.random_effects import MultiplicativeEffect, RandomEffects
from .structures.variance import LogLinearVariance, PowerVariance
from .structures.visits import Toeplitz, Unstructured
from .variance_model import VarianceModel

__all__ = [
    "AR1",
    "ARMA",
    "ARMAGARCH",
    "COVARIANCES",
    "GARCH",
    "Axis",
    "ContinuousAR1",
    "Covariance",
    "Exchangeable",
    "Fault",
    "Independence",
    "LogLinearVariance",
    "MultiplicativeEffect",
    "Nested",
    "PowerVariance",
    "RandomEffects",
    "Sum",
    "Survey",
    "Toeplitz",
    "Unstructured",
    "VarianceModel",
    "as_covariance",
]
