"""Synthetic trials with a known truth."""

from itrmodels.datasets.depression import depression_trials
from itrmodels.datasets.simulation import simulate

__all__ = ["depression_trials", "simulate"]
