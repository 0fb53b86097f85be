"""Kinds of synthetic outcome. Each turns a patient's index into an exact mean, and into a draw."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

HORIZON = 2.0


@dataclass(frozen=True)
class Outcome:
    """``draw(rng, index, rows)`` gives the columns to analyse, and each row's chance of being
    followed up. ``y`` is the outcome itself, which is seen where ``followed`` is true."""

    mean: Callable
    draw: Callable
    formula: str = "y"
    options: dict = field(default_factory=dict)


def _continuous(rng, index, rows):
    # Unequal noise, so that weighting by precision would move the estimand.
    sd = np.exp(0.15 * rows.x1) * np.where(rows.treated, 1.0, 0.8)
    return {"y": index + sd * rng.standard_normal(len(rows)), "followed": True}, 1.0


def _risk(index):
    return expit(1.5 * index - 0.5)


def _binary(rng, index, rows):
    return {"y": 1.0 * (rng.random(len(rows)) < _risk(index)), "followed": True}, 1.0


def _restricted_mean(index):
    return np.exp(index) * -np.expm1(-HORIZON / np.exp(index))


def _censored(rng, index, rows):
    rate = np.exp(0.5 * rows.x1) * np.where(rows.treated, 0.35, 0.15)
    event, end = rng.exponential(np.exp(index)), rng.exponential(1 / rate)
    y = np.minimum(event, HORIZON)
    columns = {"time": np.minimum(event, end), "died": 1.0 * (event <= end)}
    return columns | {"y": y, "followed": y <= end}, np.exp(-rate * y)


def _cause_rates(index):
    """Of the event and of a competing one, which a good index makes more common."""
    return np.exp(-index), 0.4 * np.exp(0.3 * index)


def _time_not_lost(index):
    event, rival = _cause_rates(index)
    either = event + rival
    return HORIZON - event / either * (HORIZON + np.expm1(-either * HORIZON) / either)


def _competing(rng, index, rows):
    rate = np.exp(0.5 * rows.x1) * np.where(rows.treated, 0.35, 0.15)
    times = rng.exponential(1 / np.array([rate, *_cause_rates(index)]))
    known_at = np.minimum(times[1:].min(axis=0), HORIZON)
    columns = {"time": times.min(axis=0), "status": 1.0 * times.argmin(axis=0)}
    y = np.where(times[1] < times[2], known_at, HORIZON)
    return columns | {"y": y, "followed": known_at <= times[0]}, np.exp(-rate * known_at)


CONTINUOUS = Outcome(lambda index: index, _continuous)
BINARY = Outcome(_risk, _binary)
CENSORED = Outcome(_restricted_mean, _censored, "Surv(time, died)", {"horizon": HORIZON})
COMPETING = Outcome(
    _time_not_lost, _competing, "Surv(time, status == 1, competing=status == 2)", CENSORED.options
)
