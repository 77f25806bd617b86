"""Simulation studies: estimators run over generated data, stored, and summarised."""

from .simulation import simulate
from .study import Study, load_study

__all__ = ["Study", "load_study", "simulate"]
