"""Intervals for probabilities, restricted mean times and their differences, when events are few."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from itrmodels.inference.proportions import Parts, ceiling, is_time
from itrmodels.inference.releases import keeps_early_scoring
from itrmodels.inference.scores import Cohort
from itrmodels.trials.plan import Plan

# With fewer events, or fewer patients without one, a normal interval is too short on one side.
FEW_EVENTS = 15
_HALVINGS, _LARGEST_Z = 40, 37.0  # the normal tail underflows beyond it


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
        repeats = [Parts.of(cohort, r, mass, plan, top) for r, mass in enumerate(masses)]
        share = np.mean([parts.share for parts in repeats], axis=0)
        rate = np.mean([parts.rate for parts in repeats], axis=0)
        size = np.mean([parts.size for parts in repeats], axis=0)
        fewest = np.mean([parts.events.min(axis=1) for parts in repeats], axis=0)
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
        same = top, is_time(patients, plan)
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
        if self.few.any():
            exact, (down, up) = self._clopper_pearson(estimate, alpha), self._newcombe(alpha)
            low = np.where(self.is_value, estimate - exact[0], np.minimum(lower, estimate - down))
            high = np.where(self.is_value, estimate + exact[1], np.maximum(upper, estimate + up))
            lower, upper = np.where(self.few, low, lower), np.where(self.few, high, upper)
        return self.within_range(lower), self.within_range(upper)

    def _pvalue(self, estimate: NDArray, normal: NDArray) -> NDArray:
        """The level at which a difference's interval from ``limits`` reaches zero."""
        if not self.few.any():
            return normal
        low, high = np.zeros(len(estimate)), np.full(len(estimate), _LARGEST_Z)
        for _ in range(_HALVINGS):
            z = (low + high) / 2
            reaches = np.where(estimate > 0, *self._newcombe(2 * special.ndtr(-z))) >= np.abs(
                estimate
            )
            low, high = np.where(reaches, low, z), np.where(reaches, z, high)
        return np.where(
            self.few & ~self.is_value, np.maximum(normal, 2 * special.ndtr(-low)), normal
        )

    def _clopper_pearson(self, estimate: NDArray, alpha: NDArray | float) -> NDArray:
        """How far each value's exact interval reaches down and up."""
        from statsmodels.stats.proportion import proportion_confint  # scipy.stats is slow to import

        rate = np.where(self.bounded, estimate / self.ceiling, self.rate[:, 0])
        size = self.size[:, 0]
        lower, upper = proportion_confint(rate.round(12) * size, size, alpha, "beta")
        return self.ceiling * np.maximum([rate - lower, upper - rate], 0)

    def _newcombe(self, alpha: NDArray | float) -> NDArray:
        """How far each difference's score interval reaches down and up."""
        from statsmodels.stats.proportion import confint_proportions_2indep

        first, second = zip((self.rate * self.size).T, self.size.T, strict=True)
        lower, upper = confint_proportions_2indep(*first, *second, method="newcomb", alpha=alpha)
        difference = self.rate @ [1, -1]
        return self.share * self.ceiling * np.maximum([difference - lower, upper - difference], 0)
