"""A cohort's quantities as proportions of patients, or differences of two."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.scoring.scores import Cohort
from itrmodels.storage.releases import keeps_early_scoring
from itrmodels.trials.family import TIME_TO_EVENT
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import effective_size
from itrmodels.trials.study import Study


def outcome_range(study: Study, plan: Plan) -> tuple[float, float] | None:
    """The least and the most that the mean outcome can be; None for a continuous outcome."""
    if study.family.is_binary:
        return study.family.low, study.family.high
    if study.family.name == TIME_TO_EVENT:
        assert plan.horizon is not None
        return 0.0, 1.0 if plan.estimand == "survival" else plan.horizon
    return None


def is_probability(study: Study, plan: Plan) -> bool:
    """Whether the mean outcome is a probability."""
    return outcome_range(study, plan) == (0, 1) and not is_time(study, plan)


def is_time(study: Study, plan: Plan) -> bool:
    """Whether the mean outcome is a restricted mean time."""
    return study.event is not None and plan.estimand == "rmst"


@dataclass(frozen=True)
class Proportion:
    """A mean outcome as a ``rate`` of its range, and the effective ``size`` behind it.

    ``events`` counts the rarer of events and non-events, or for a time the events, and
    ``timed_share`` is the share of patients whose time ended in one.
    """

    rate: float
    size: float
    events: float
    timed_share: float = 0.0

    @classmethod
    def of(cls, patients: Study, y: NDArray, weight: NDArray, plan: Plan) -> "Proportion":
        """From the repaired outcomes ``y``, as shares of their range."""
        known = weight * ~np.isnan(patients.y)
        if patients.event is not None:
            known = weight * (patients.ended | (patients.y >= plan.horizon))
        if not known.any():
            return cls(0.5, 1e-9, 0.0)
        rate, size = np.clip(weight @ y / weight.sum(), 0, 1), effective_size(known)
        informed = size
        if patients.event is not None and not keeps_early_scoring(plan):
            failed = known @ (patients.event & (patients.y <= plan.horizon)) / known.sum()
            informed = _censored_size(y, weight, rate, size, min(failed, 1 - failed) * size)
        most = max(size, informed)
        if not is_time(patients, plan):
            return cls(rate, informed, min(rate, 1 - rate) * most)
        share = known @ (patients.seen & (patients.y < plan.horizon)) / known.sum()
        return cls(rate, informed, share * size, share * (size / most))


def _censored_size(y: NDArray, weight: NDArray, rate: float, known: float, rarer: float) -> float:
    """How many patients, with none censored, would say as much about the ``rate``.

    Those censored after the events still tell of them, as the variance of ``y`` shows (Greenwood).
    It is silent on a time without events, so half an event is counted at the horizon, where
    only the ``known`` patients tell. ``rarer`` of those had the less common outcome.
    """
    if not 0 < rate < 1:
        return known
    inflation = max(np.average((y - rate) ** 2, weights=weight) / (rate * (1 - rate)), 1)
    return (rarer + 0.5) / (rarer * inflation / effective_size(weight) + 0.5 / known)


@dataclass(frozen=True)
class Parts:
    """By quantity, the ``share`` of patients in whom its two policies differ.

    The rest are (quantity, policy). ``rate`` and ``size`` are among those patients, and NaN for
    the second policy that a value lacks. ``events`` and ``timed_share`` are among all who
    follow the policy.
    """

    share: NDArray
    rate: NDArray
    size: NDArray
    events: NDArray
    timed_share: NDArray

    @classmethod
    def of(
        cls, cohort: Cohort, repeat: int, mass: NDArray, plan: Plan, bounds: tuple[float, float]
    ) -> "Parts":
        """In one repeat, for an outcome that lies within these ``bounds``."""
        weights = cohort.following(repeat, mass) * mass[:, None]
        low, high = bounds
        y = np.nan_to_num((cohort.y[repeat] - low) / (high - low))
        policies = cohort.policies[repeat]
        followers = [Proportion.of(cohort.patients, y, weight, plan) for weight in weights.T]
        shares, among, whole = [], [], []
        for quantity in cohort.quantities:
            if quantity.versus is None:
                shares.append(1.0)
                among.append([followers[quantity.policy], Proportion(np.nan, np.nan, np.nan)])
                whole.append([followers[quantity.policy]] * 2)
                continue
            both = (quantity.policy, quantity.versus)[:: cohort.direction]
            differ = policies[:, quantity.policy] != policies[:, quantity.versus]
            shares.append(mass @ differ / mass.sum())
            among.append(
                [Proportion.of(cohort.patients, y, weights[:, k] * differ, plan) for k in both]
            )
            whole.append([followers[k] for k in both])
        return cls(
            share=np.array(shares),
            rate=np.array([[one.rate for one in pair] for pair in among]),
            size=np.array([[one.size for one in pair] for pair in among]),
            events=np.array([[one.events for one in pair] for pair in whole]),
            timed_share=np.array([[one.timed_share for one in pair] for pair in whole]),
        )
