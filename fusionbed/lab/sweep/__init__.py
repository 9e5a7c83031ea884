"""Sweeps: a scenario run at every combination of some settings, with a table and figures."""

from .result import SweepResult
from .runner import sweep

__all__ = ["SweepResult", "sweep"]
