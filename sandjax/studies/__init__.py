"""Simulation studies: estimators run over generated data, stored, and summarised."""

from .simulation import simulate
from .study import Study, load_study
from .task import on_host

__all__ = ["Study", "load_study", "on_host", "simulate"]
