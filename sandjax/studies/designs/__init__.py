"""Generators for `simulate`: those of Young and Shah (2024), and two for any covariance and family.

In each of the paper's, the one coefficient is β = 1. A design's real-valued arguments are arrays,
so designs that differ only in those share a compiled program.
"""

from .general import Panel, SteppedWedge
from .paper import BinomialARMA, BinomialExchangeable, Divergent, Linear, Longitudinal

__all__ = [
    "BinomialARMA",
    "BinomialExchangeable",
    "Divergent",
    "Linear",
    "Longitudinal",
    "Panel",
    "SteppedWedge",
]
