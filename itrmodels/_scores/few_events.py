"""Intervals for probabilities, restricted mean times and their differences, when events are few."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.family import TIME_TO_EVENT
from itrmodels._arrays.sample import effective_size
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study
from itrmodels._io.upgrades import keeps_early_scoring
from itrmodels._scores.scores import AIPWScores


def outcome_range(study: Study, settings: Settings) -> tuple[float, float] | None:
    """The least and the most that the mean outcome can be; None for a continuous outcome."""
    if study.family.is_binary:
        return study.family.low, study.family.high
    if study.family.name == TIME_TO_EVENT:
        assert settings.horizon is not None
        return 0.0, 1.0 if settings.estimand == "survival" else settings.horizon
    return None


def is_probability(study: Study, settings: Settings) -> bool:
    """Whether the mean outcome is a probability."""
    return outcome_range(study, settings) == (0, 1) and not is_time(study, settings)


def is_time(study: Study, settings: Settings) -> bool:
    """Whether the mean outcome is a restricted mean time."""
    return study.event is not None and settings.estimand == "rmst"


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
    def of(cls, patients: Study, y: NDArray, weight: NDArray, settings: Settings) -> "Proportion":
        """From the repaired outcomes ``y``, as shares of their range."""
        known = weight * ~np.isnan(patients.y)
        if patients.event is not None:
            known = weight * (patients.had_any_event | (patients.y >= settings.horizon))
        if not known.any():
            return cls(0.5, 1e-9, 0.0)
        rate, size = np.clip(weight @ y / weight.sum(), 0, 1), effective_size(known)
        informed = size
        if patients.event is not None and not keeps_early_scoring(settings):
            failed = known @ (patients.event & (patients.y <= settings.horizon)) / known.sum()
            informed = _censored_size(y, weight, rate, size, min(failed, 1 - failed) * size)
        most = max(size, informed)
        if not is_time(patients, settings):
            return cls(rate, informed, min(rate, 1 - rate) * most)
        share = known @ (patients.had_event & (patients.y < settings.horizon)) / known.sum()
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
        cls,
        cohort: AIPWScores,
        repeat: int,
        mass: NDArray,
        settings: Settings,
        bounds: tuple[float, float],
    ) -> "Parts":
        """In one repeat, for an outcome that lies within these ``bounds``."""
        weights = cohort.following(repeat, mass) * mass[:, None]
        low, high = bounds
        y = np.nan_to_num((cohort.y[repeat] - low) / (high - low))
        policies = cohort.policies[repeat]
        followers = [Proportion.of(cohort.patients, y, weight, settings) for weight in weights.T]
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
                [Proportion.of(cohort.patients, y, weights[:, k] * differ, settings) for k in both]
            )
            whole.append([followers[k] for k in both])
        return cls(
            share=np.array(shares),
            rate=np.array([[one.rate for one in pair] for pair in among]),
            size=np.array([[one.size for one in pair] for pair in among]),
            events=np.array([[one.events for one in pair] for pair in whole]),
            timed_share=np.array([[one.timed_share for one in pair] for pair in whole]),
        )


# With fewer events, or fewer patients without one, a normal interval is too short on one side.
# It gives way gradually, so that no event makes it jump, and wholly at the second number.
FEW_EVENTS, _VERY_FEW_EVENTS = 15, 10
# Where half have the event, its time is like any continuous outcome, however few they are.
_COMMON_SHARE, _RARE_SHARE = 0.5, 0.25


@dataclass(frozen=True)
class Events:
    """Each quantity as ``share`` times a difference of two proportions, or as one proportion.

    Proportions are of the outcome's range, which starts at ``floor`` and is ``ceiling`` long. No
    outcome in that range varies more than a yes/no one
    with the same mean, so the intervals are cautious where the quantity ``is_time``.
    ``rate`` and ``size`` are (quantity, part), where a size is the effective number of patients
    and is NaN for a value's second part. ``fewest`` counts the rarer of events and non-events
    among those who follow either policy. With ``bounded``, no cost moves values out of range.
    ``phased`` is ``caution``, which the counts of early releases lack.
    """

    share: NDArray
    rate: NDArray
    size: NDArray
    fewest: NDArray
    bounded: NDArray
    ceiling: NDArray
    is_time: NDArray
    floor: NDArray
    phased: NDArray | None = None

    @classmethod
    def count(
        cls, cohort: AIPWScores, masses: NDArray, settings: Settings, variance: NDArray
    ) -> "Events":
        """Count the patients behind each quantity, whose estimates have this ``variance``."""
        patients = cohort.patients
        bounds = outcome_range(patients, settings)
        if bounds is None:
            return cls.none(len(cohort.quantities))
        top = bounds[1] - bounds[0]
        repeats = [Parts.of(cohort, r, mass, settings, bounds) for r, mass in enumerate(masses)]
        share = np.mean([parts.share for parts in repeats], axis=0)
        rate = np.mean([parts.rate for parts in repeats], axis=0)
        size = np.mean([parts.size for parts in repeats], axis=0)
        events = np.array([parts.events for parts in repeats])
        timed_share = np.array([parts.timed_share for parts in repeats])
        value = np.isnan(size[:, 1])
        # With more arms a value is in several tables, so it takes nothing from the rows beside it.
        alone = value & (len(np.unique(patients.arm)) > 2 and not keeps_early_scoring(settings))
        if patients.group is not None:  # the values' variances say how much less the groups hold
            n = size[:, 0]
            steadied = (rate[:, 0] * n + 0.5) / (n + 1)
            ratios = variance / top**2 * n / (steadied * (1 - steadied))
            typical = np.median(ratios[value]) if value.any() else 1
            effect = np.maximum(np.where(alone, ratios, typical), 1)
            size, events = size / effect[:, None], events / effect[:, None]
        fewest = np.where(timed_share < _COMMON_SHARE, events, np.inf).min(axis=2).mean(axis=0)
        phased = None if keeps_early_scoring(settings) else _caution(events, timed_share)
        charged = (cohort.charge != 0).any(axis=0)[cohort.policies].any(axis=(0, 1))
        bounded = ~np.where(alone, charged[[q.policy for q in cohort.quantities]], charged.any())
        tops, times = np.full(len(share), top), np.full(len(share), is_time(patients, settings))
        floor = np.full(len(share), bounds[0])
        return cls(share, rate, size, fewest, bounded, tops, times, floor, phased)

    @classmethod
    def none(cls, count: int) -> "Events":
        """For quantities that have no ceiling, or were not estimated."""
        blank, no = np.full((count, 2), np.nan), np.zeros(count, dtype=bool)
        return cls(blank[:, 0], blank, blank, blank[:, 0], no, blank[:, 0], no, blank[:, 0])

    @classmethod
    def joined(cls, parts: list["Events"]) -> "Events":
        """Several, one under another."""
        columns = zip(*(vars(replace(p, phased=p.caution)).values() for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def caution(self) -> NDArray:
        """How far each interval goes from the normal one (0) to the one for few events (1)."""
        return 1.0 * (self.fewest < FEW_EVENTS) if self.phased is None else self.phased

    @property
    def few(self) -> NDArray:
        """Mask of the quantities that rest on few events."""
        return self.caution > 0

    @property
    def is_value(self) -> NDArray:
        """Mask of the quantities that are no difference."""
        return np.isnan(self.size[:, 1])

    def within_range(self, values: NDArray) -> NDArray:
        """``values``, held within what each quantity can be."""
        least = np.where(self.is_value, self.floor, -self.ceiling)
        most = np.where(self.is_value, self.floor + self.ceiling, self.ceiling)
        return np.where(self.bounded, np.clip(values, least, most), values)

    def limits(
        self, estimate: NDArray, lower: NDArray, upper: NDArray, alpha: float
    ) -> tuple[NDArray, NDArray]:
        """These limits, within range. With few events a value's tend to Clopper and Pearson's."""
        if self.few.any():
            normal = np.array([estimate - lower, upper - estimate])
            exact = self._toward(normal, self._clopper_pearson(estimate, alpha))
            down, up = np.where(self.is_value, exact, self.difference_reach(normal, alpha))
            lower = np.where(self.few, estimate - down, lower)
            upper = np.where(self.few, estimate + up, upper)
        return self.within_range(lower), self.within_range(upper)

    def difference_reach(self, normal: NDArray, alpha: NDArray | float) -> NDArray:
        """How far a difference's interval reaches down and up: toward Newcombe's, where wider."""
        return self._toward(normal, np.maximum(normal, self._newcombe(alpha)))

    def _toward(self, normal: NDArray, cautious: NDArray) -> NDArray:
        # A time's cautious interval can be many times as wide, so each event is worth a factor.
        return normal ** (1 - self.caution) * cautious**self.caution

    def _clopper_pearson(self, estimate: NDArray, alpha: float) -> NDArray:
        """How far each value's exact interval reaches down and up."""
        from statsmodels.stats.proportion import proportion_confint  # scipy.stats is slow to import

        rate = np.where(self.bounded, (estimate - self.floor) / self.ceiling, self.rate[:, 0])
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


def _caution(events: NDArray, timed_share: NDArray) -> NDArray:
    """By quantity, the most that either policy needs. Both are (repeat, quantity, policy)."""
    few = np.interp(events.mean(axis=0), (_VERY_FEW_EVENTS, FEW_EVENTS), (1, 0))
    rare = np.interp(timed_share.mean(axis=0), (_RARE_SHARE, _COMMON_SHARE), (1, 0))
    return (few * rare).max(axis=1)
