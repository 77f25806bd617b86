"""The simulation designs of Young and Shah (2024). In each, the one coefficient is β = 1.

A design is a generator for `simulate`. Its real-valued arguments are arrays, so designs that
differ only in those share a compiled program.
"""

from .binomial import BinomialARMA, BinomialExchangeable
from .divergent import Divergent
from .linear import Linear, Longitudinal

__all__ = ["BinomialARMA", "BinomialExchangeable", "Divergent", "Linear", "Longitudinal"]
