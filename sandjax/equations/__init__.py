"""The built-in equations, and those that wrap an equation as another."""

from .dropout import Dropout
from .glm import GLM
from .instrumented import Instrumented
from .nonlinear import Nonlinear
from .ordinal import Ordinal

__all__ = ["GLM", "Dropout", "Instrumented", "Nonlinear", "Ordinal"]
