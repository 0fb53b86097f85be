"""Intervals for probabilities, restricted mean times and their differences, when events are few."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from itrmodels.inference.releases import keeps_early_scoring
from itrmodels.inference.scores import Cohort
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Study

# With fewer events, or fewer patients without one, a normal interval is too short on one side.
FEW_EVENTS = 15
_HALVINGS, _LARGEST_Z = 40, 38.0


def ceiling(study: Study, plan: Plan) -> float | None:
    """The most that the mean outcome can be, if it is a probability or a restricted mean time."""
    if study.event is not None:
        return 1.0 if plan.estimand == "survival" else plan.horizon
    return 1.0 if np.isin(study.y[~np.isnan(study.y)], (0, 1)).all() else None


@dataclass(frozen=True)
class Events:
    """Each quantity as ``share`` times a difference of two proportions, or as one proportion.

    Proportions are of the ``ceiling``. No outcome between 0 and that varies more than a yes/no
    one with the same mean, so the intervals are cautious where the quantity ``is_time``.
    ``rate`` and ``size`` are (quantity, part), where a size is the effective number of patients
    and is NaN for a value's second part. ``fewest`` counts the rarer of events and non-events
    among those who follow either policy. With ``bounded``, no cost moves values out of range.
    """

    share: NDArray
    rate: NDArray
    size: NDArray
    fewest: NDArray
    bounded: NDArray
    ceiling: NDArray
    is_time: NDArray

    @classmethod
    def count(cls, cohort: Cohort, masses: NDArray, plan: Plan, variance: NDArray) -> "Events":
        """Count the patients behind each quantity, whose estimates have this ``variance``."""
        patients = cohort.patients
        top = ceiling(patients, plan)
        if top is None:
            return cls.none(len(cohort.quantities))
        known, timed = ~np.isnan(patients.y), None
        if patients.event is not None:
            known = patients.event | (patients.y >= plan.horizon)
            if plan.estimand == "rmst":
                timed = patients.event & (patients.y < top)
        scaled = replace(cohort, y=cohort.y / top)
        found = np.mean([_parts(scaled, r, m, known, timed) for r, m in enumerate(masses)], axis=0)
        share, rate, size, fewest = found[:, 0], found[:, [1, 3]], found[:, [2, 4]], found[:, 5]
        value = np.isnan(size[:, 1])
        # With more arms a value is in several tables, so it takes nothing from the rows beside it.
        alone = value & (len(np.unique(patients.arm)) > 2 and not keeps_early_scoring(plan))
        if patients.group is not None:  # the values' variances say how much less the groups hold
            n = size[:, 0]
            steadied = (rate[:, 0] * n + 0.5) / (n + 1)
            ratios = variance / top**2 * n / (steadied * (1 - steadied))
            typical = np.median(ratios[value]) if value.any() else 1
            effect = np.maximum(np.where(alone, ratios, typical), 1)
            size, fewest = size / effect[:, None], fewest / effect
        charged = (cohort.charge != 0)[cohort.policies].any(axis=(0, 1))
        bounded = ~np.where(alone, charged[[q.policy for q in cohort.quantities]], charged.any())
        same = top, timed is not None
        return cls(share, rate, size, fewest, bounded, *(np.full(len(share), one) for one in same))

    @classmethod
    def none(cls, count: int) -> "Events":
        """For quantities that have no ceiling, or were not estimated."""
        blank, no = np.full((count, 2), np.nan), np.zeros(count, dtype=bool)
        return cls(blank[:, 0], blank, blank, blank[:, 0], no, blank[:, 0], no)

    @classmethod
    def joined(cls, parts: list["Events"]) -> "Events":
        """Several, one under another."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def few(self) -> NDArray:
        """Mask of the quantities that rest on few events."""
        return self.fewest < FEW_EVENTS

    @property
    def is_value(self) -> NDArray:
        """Mask of the quantities that are no difference."""
        return np.isnan(self.size[:, 1])

    def within_range(self, values: NDArray) -> NDArray:
        """``values``, held within what each quantity can be."""
        floor = np.where(self.is_value, 0, -self.ceiling)
        return np.where(self.bounded, np.clip(values, floor, self.ceiling), values)

    def mended(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """A table of these quantities, with ``limits`` and p-values to match."""
        estimate, lower, upper, normal = table[
            ["estimate", "lower", "upper", "pvalue"]
        ].T.to_numpy()
        lower, upper = self.limits(estimate, lower, upper, alpha)
        return table.assign(lower=lower, upper=upper, pvalue=self._pvalue(estimate, normal))

    def limits(
        self, estimate: NDArray, lower: NDArray, upper: NDArray, alpha: float
    ) -> tuple[NDArray, NDArray]:
        """These limits, mended where events are few.

        A value gets Clopper and Pearson's interval, and a difference at least Newcombe's.
        """
        rate = np.where(self.bounded, estimate / self.ceiling, self.rate[:, 0])
        events, others = np.clip([rate, 1 - rate], 0, 1) * self.size[:, 0]
        exact = (
            special.betaincinv(np.maximum(events, 1e-12), others + 1, alpha / 2),
            special.betaincinv(events + 1, np.maximum(others, 1e-12), 1 - alpha / 2),
        )
        down, up = self._newcombe(special.ndtri(1 - alpha / 2))
        below, above = (estimate + (limit - rate) * self.ceiling for limit in exact)
        low = np.where(self.is_value, below, np.minimum(lower, estimate - down))
        high = np.where(self.is_value, above, np.maximum(upper, estimate + up))
        low, high = np.where(self.few, low, lower), np.where(self.few, high, upper)
        return self.within_range(low), self.within_range(high)

    def _pvalue(self, estimate: NDArray, normal: NDArray) -> NDArray:
        """The level at which a difference's interval from ``limits`` reaches zero."""
        low, high = np.zeros(len(estimate)), np.full(len(estimate), _LARGEST_Z)
        for _ in range(_HALVINGS):
            z = (low + high) / 2
            reaches = np.where(estimate > 0, *self._newcombe(z[:, None])) >= np.abs(estimate)
            low, high = np.where(reaches, low, z), np.where(reaches, z, high)
        return np.where(
            self.few & ~self.is_value, np.maximum(normal, 2 * special.ndtr(-low)), normal
        )

    def _newcombe(self, z: NDArray | float) -> tuple[NDArray, NDArray]:
        """How far each difference's interval reaches down and up, from Wilson's for its parts."""
        rate, size = self.rate, self.size
        center = (rate * size + z * z / 2) / (size + z * z)
        half = z * np.sqrt(rate * (1 - rate) * size + z * z / 4) / (size + z * z)
        down, up = rate - (center - half), center + half - rate
        scale = self.share * self.ceiling
        return scale * np.hypot(down[:, 0], up[:, 1]), scale * np.hypot(up[:, 0], down[:, 1])


def _parts(
    cohort: Cohort, repeat: int, mass: NDArray, known: NDArray, timed: NDArray | None
) -> list[list[float]]:
    """For each quantity: its share, each part's rate and size, and the fewest events.

    For a restricted mean time, ``timed`` marks the events.
    """
    weights, y = cohort.following(repeat, mass) * mass[:, None], np.nan_to_num(cohort.y[repeat])
    policies = cohort.policies[repeat]

    def proportion(weight: NDArray) -> tuple[float, float]:
        counted = weight * known
        if not counted.any():
            return 0.5, 1e-9
        return np.clip(weight @ y / weight.sum(), 0, 1), counted.sum() ** 2 / (counted @ counted)

    whole = [proportion(weight) for weight in weights.T]
    fewest = [min(rate, 1 - rate) * size for rate, size in whole]
    if timed is not None:  # where most have the event, its time is like any continuous outcome
        shares = [
            (w @ timed / max(w @ known, 1e-12), n)
            for w, (_, n) in zip(weights.T, whole, strict=True)
        ]
        fewest = [share * size if share < 0.5 else np.inf for share, size in shares]
    rows = []
    for quantity in cohort.quantities:
        if quantity.versus is None:
            rows.append([1.0, *whole[quantity.policy], np.nan, np.nan, fewest[quantity.policy]])
            continue
        first, second = (quantity.policy, quantity.versus)[:: cohort.direction]
        differ = policies[:, first] != policies[:, second]
        parts = *proportion(weights[:, first] * differ), *proportion(weights[:, second] * differ)
        rows.append([mass @ differ / mass.sum(), *parts, min(fewest[first], fewest[second])])
    return rows
