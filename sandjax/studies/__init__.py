"""Simulation studies: estimators run over generated data, stored, and summarised."""

from .host import on_host
from .simulation import simulate
from .study import Study, load_study

__all__ = ["Study", "load_study", "on_host", "simulate"]
