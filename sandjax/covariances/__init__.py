"""Working covariances."""

from .base import Covariance, Fault, Product, Sum
from .builtin import COVARIANCES, as_covariance
from .space import Axis, Survey
from .structures.ar1 import AR1, ContinuousAR1
from .structures.arma import ARMA
from .structures.auto import Auto
from .structures.exchangeable import Exchangeable, Independence
from .structures.garch import ARMAGARCH, GARCH
from .structures.levels import Levels
from .structures.nested import Nested
from .structures.periods import ExponentialDecay, NestedExchangeable
from .structures.random_effects import MultiplicativeEffect, RandomEffects
from .structures.spatial import Exponential, Matern
from .structures.variance import LogLinearVariance, PowerVariance
from .structures.visits import Toeplitz, Unstructured
from .variance_model import VarianceModel

__all__ = [
    "AR1",
    "ARMA",
    "ARMAGARCH",
    "COVARIANCES",
    "GARCH",
    "Auto",
    "Axis",
    "ContinuousAR1",
    "Covariance",
    "Exchangeable",
    "Exponential",
    "ExponentialDecay",
    "Fault",
    "Independence",
    "Levels",
    "LogLinearVariance",
    "Matern",
    "MultiplicativeEffect",
    "Nested",
    "NestedExchangeable",
    "PowerVariance",
    "Product",
    "RandomEffects",
    "Sum",
    "Survey",
    "Toeplitz",
    "Unstructured",
    "VarianceModel",
    "as_covariance",
]
