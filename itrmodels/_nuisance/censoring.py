"""Doubly robust pseudo-outcomes for censored times, and the hazard models behind them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import row_blocks
from itrmodels._arrays.study import Study
from itrmodels._nuisance.missing_data import FOLLOW_UP_FLOOR
from itrmodels._regression.likelihoods import Likelihood
from itrmodels._regression.spike_and_slab import ArmRegression

_MAX_LOG_RATIO = 5.0  # keeps a stray covariate from deciding a risk set
_MIN_EXPECTED = 1e-3  # keeps the working response finite
_MAX_FRACTION = 0.999  # of a risk set that can leave at once, for a finite hazard
_MIN_EVENTS = 5  # with fewer, covariates are not tried


@dataclass(frozen=True)
class RiskSets:
    """One arm's follow-up. At a tied time, the ends marked ``first`` come before the others."""

    place: NDArray
    times: NDArray
    happened: NDArray
    weight: NDArray

    @classmethod
    def of(cls, time: NDArray, first: NDArray, happened: NDArray, weight: NDArray) -> "RiskSets":
        """``happened`` marks the ends of follow-up whose hazard is wanted."""
        times, rank = np.unique(time, return_inverse=True)
        return cls(2 * rank + ~first, np.repeat(times, 2), happened, weight)

    def cumulative(self, ratio: NDArray) -> NDArray:
        """The baseline hazard up to each of ``times``. Without covariates it is Kaplan-Meier's."""
        at_risk, exposed = self._still_followed(np.ones(len(ratio))), self._still_followed(ratio)
        left = self._by_time(self.happened)
        return np.cumsum(-np.log1p(-np.minimum(left / at_risk, _MAX_FRACTION)) * at_risk / exposed)

    def expected(self, ratio: NDArray) -> NDArray:
        """Each patient's expected number of events, by Breslow's estimate."""
        return (
            np.cumsum(self._by_time(self.happened) / self._still_followed(ratio))[self.place]
            * ratio
        )

    def _by_time(self, values: NDArray) -> NDArray:
        return np.bincount(self.place, self.weight * values, len(self.times))

    def _still_followed(self, values: NDArray) -> NDArray:
        return np.cumsum(self._by_time(values)[::-1])[::-1] + 1e-300


def _ratio(linear: NDArray) -> NDArray:
    return np.exp(np.clip(linear, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))


class _Cox(Likelihood):
    """Cox's partial likelihood, as a Poisson one with the baseline profiled out."""

    def __init__(
        self, time: NDArray, first: NDArray, happened: NDArray, arm: NDArray, weight: NDArray
    ) -> None:
        super().__init__(weight)
        self.happened = happened
        self.arms = [
            (rows, RiskSets.of(time[rows], first[rows], happened[rows], weight[rows]))
            for rows in (np.flatnonzero(arm == a) for a in np.unique(arm))
        ]
        self._move(np.zeros(len(time)), 0)

    def _move(self, fitted: NDArray, spent: float) -> None:
        expected = np.empty(len(fitted))
        for rows, sets in self.arms:
            expected[rows] = sets.expected(_ratio(fitted[rows]))
        held = np.maximum(expected, _MIN_EXPECTED)
        self.precision, self.working = (
            self.weight * held,
            fitted + (self.happened - expected) / held,
        )


@dataclass(frozen=True)
class Hazard:
    """A fitted hazard. ``baselines`` holds each arm's times and cumulative hazard."""

    regression: ArmRegression | None
    baselines: dict[int, tuple[NDArray, NDArray]]

    @classmethod
    def fit(cls, study: Study, time: NDArray, first: NDArray, happened: NDArray) -> "Hazard":
        """The hazard of what ``happened``: one kind of event, or the losses to follow-up."""
        regression = None
        if happened.sum() >= _MIN_EVENTS and study.baseline.shape[1]:
            regression = ArmRegression.fit(
                study,
                happened * 1.0,
                lambda rows, w: _Cox(time[rows], first[rows], happened[rows], study.arm[rows], w),
            )
        ratio, baselines = cls(regression, {}).ratio(study), {}
        for arm in np.unique(study.arm):
            rows = study.arm == arm
            sets = RiskSets.of(time[rows], first[rows], happened[rows], study.weight[rows])
            cumulative = sets.cumulative(ratio[rows])
            jumps = np.diff(cumulative, prepend=0) > 0
            baselines[int(arm)] = sets.times[jumps], np.r_[0, cumulative[jumps]]
        return cls(regression, baselines)

    def ratio(self, study: Study, arm: int | None = None) -> NDArray:
        """Each patient's hazard over the baseline of ``arm``, by default the arm received."""
        if self.regression is None:
            return np.ones(len(study))
        if arm is None:
            return _ratio(self.regression(study))
        return _ratio(self.regression.by_arm(study)[:, list(self.regression.arms).index(arm)])

    def until(self, arm: int, times: NDArray, inclusive: bool) -> NDArray:
        """The arm's cumulative baseline hazard at these times, or just before them."""
        jumps, cumulative = self.baselines[arm]
        return cumulative[np.searchsorted(jumps, times, "right" if inclusive else "left")]

    def by_step(self, arm: int, ratio: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
        """The hazard inside each step between ``times``, and at its end, both as (row, step)."""
        through, before = self.until(arm, times, True), self.until(arm, times[1:], False)
        return np.outer(ratio, before - through[:-1]), np.outer(ratio, through[1:] - before)


# The expected outcome is updated at this many quantiles each of all events and of the losses.
# The censoring weights are exact whatever the number.
_STEPS = 20
_BEFORE_START = -1.0  # a patient with no follow-up at all is lost before time 0


def _follow_up(study: Study, horizon: float) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Times cut at the horizon, who had the event by then, who had either, and who was lost."""
    time = np.where(np.isnan(study.y), _BEFORE_START, study.y)
    ended = study.ended & (time <= horizon)
    return np.minimum(time, horizon), ended & study.seen, ended, ~ended & (time < horizon)


def uncensored_share(time: NDArray, ended: NDArray, horizon: float) -> float:
    """The Kaplan-Meier chance of not being lost before the horizon."""
    ones = np.ones(len(time))
    return float(
        np.exp(-RiskSets.of(time, ended, ~ended & (time < horizon), ones).cumulative(ones)[-1])
    )


@dataclass(frozen=True)
class Censoring:
    """Models of each event and of loss to follow-up, and the times at which they are read."""

    horizon: float
    estimand: str
    event: Hazard
    loss: Hazard
    steps: NDArray
    competing: Hazard | None = None

    @classmethod
    def fit(cls, study: Study, horizon: float, estimand: str) -> "Censoring":
        """Fit each on the arm and the baseline terms."""
        time, event, ended, lost = _follow_up(study, horizon)
        levels, competing = np.linspace(0, 1, _STEPS), ended & ~event
        steps = [np.quantile(time[m], levels, method="nearest") for m in (ended, lost) if m.any()]
        # At a tied time the event comes first, then the competing one, and then the losses.
        return cls(
            horizon,
            estimand,
            Hazard.fit(study, time, event, event),
            Hazard.fit(study, time, ended, lost),
            np.unique(np.concatenate([[0.0], *steps])),
            Hazard.fit(study, time, event, competing) if competing.any() else None,
        )

    def __call__(self, study: Study) -> NDArray:
        """An outcome for every patient. Its mean is right if the events' or losses' model is."""
        return self.scores(study, [self.horizon], self.estimand)[:, 0]

    def scores(self, study: Study, horizons: Sequence[float] | NDArray, estimand: str) -> NDArray:
        """The stand-in outcome for each of ``horizons``, as (row, horizon)."""
        risks, loss = self._risks(study), self.loss.ratio(study)
        scores = np.full((len(study), len(horizons)), np.nan)
        for arm in self.event.baselines:
            members = np.flatnonzero(study.arm == arm)
            for block in row_blocks(len(members), 8 * len(self.steps)):
                rows = members[block]
                patients = study.take(rows)
                for k, horizon in enumerate(horizons):
                    scores[rows, k] = self._score(
                        patients, arm, risks[:, rows], loss[rows], horizon, estimand
                    )
        return scores

    def _risks(self, study: Study, arm: int | None = None) -> NDArray:
        """The hazard ratios of the event and of any competing one, as (event, row)."""
        return np.array([own.ratio(study, arm) for own in (self.event, self.competing) if own])

    def _score(
        self, study: Study, arm: int, risks: NDArray, loss: NDArray, horizon: float, estimand: str
    ) -> NDArray:
        """The first guess, plus each later revision over the chance of being there to see it."""
        time, event, ended, lost = _follow_up(study, horizon)
        outcome = np.where(event, time, horizon) if estimand == "rmst" else 1.0 - event
        if len(self.loss.baselines[arm][0]) == 0 and not lost.any():
            return outcome
        steps = np.r_[_BEFORE_START, self.steps[(self.steps >= 0) & (self.steps < horizon)]]
        guess = self._expected(arm, risks, steps, horizon, estimand)

        def followed(times: NDArray, ratio: NDArray) -> NDArray:
            return np.maximum(np.exp(-ratio * self.loss.until(arm, times, False)), FOLLOW_UP_FLOOR)

        # A patient who is lost at a time is known to have outlived it.
        outlived = (time[:, None] > steps) | ((time[:, None] == steps) & ~ended[:, None])
        revisions = np.diff(guess, axis=1) * outlived[:, 1:] / followed(steps[1:], loss[:, None])
        last = guess[np.arange(len(time)), outlived.sum(axis=1) - 1]
        return guess[:, 0] + revisions.sum(axis=1) + ~lost * (outcome - last) / followed(time, loss)

    def _expected(
        self, arm: int, risks: NDArray, steps: NDArray, horizon: float, estimand: str
    ) -> NDArray:
        """The mean outcome of patients who have outlived each of ``steps`` without either event."""
        times = np.r_[steps, horizon]
        inside, at_end, stay = self._chances(arm, risks, times)
        best, shortfall = 1.0, inside + at_end
        if estimand == "rmst":  # an event inside a step is placed at its midpoint
            left = horizon - np.maximum(times, 0)
            best, shortfall = horizon, inside * (left[:-1] + left[1:]) / 2 + at_end * left[1:]
        for k in range(len(steps) - 2, -1, -1):
            shortfall[:, k] += stay[:, k] * shortfall[:, k + 1]
        return best - shortfall

    def _chances(self, arm: int, risks: NDArray, times: NDArray) -> tuple[NDArray, ...]:
        """From each step's start: of the event inside it, of that at its end, and of neither."""
        inside, at_end = self.event.by_step(arm, risks[0], times)
        either_inside, either_at_end = inside, at_end
        if self.competing is not None:
            rival_inside, rival_at_end = self.competing.by_step(arm, risks[1], times)
            either_inside, either_at_end = inside + rival_inside, at_end + rival_at_end
        reach_end = np.exp(-either_inside)
        return (
            (1 - reach_end) * inside / np.maximum(either_inside, 1e-300),
            reach_end * -np.expm1(-at_end),
            reach_end * np.exp(-either_at_end),
        )

    def survival(self, study: Study, arm: int, times: NDArray) -> NDArray:
        """One less the modelled incidence under ``arm`` by rising ``times``, as (row, time)."""
        inside, at_end, stay = self._chances(
            arm, self._risks(study, arm), np.r_[_BEFORE_START, times]
        )
        reached = np.cumprod(np.c_[np.ones(len(stay)), stay[:, :-1]], axis=1)
        return 1 - np.cumsum(reached * (inside + at_end), axis=1)

    def weights(self, study: Study) -> NDArray:
        """The inverse probability of censoring weights, which are 0 for those who were lost."""
        time, _, _, lost = _follow_up(study, self.horizon)
        cumulative = np.zeros(len(study))
        for arm in self.loss.baselines:
            cumulative[study.arm == arm] = self.loss.until(arm, time[study.arm == arm], False)
        return ~lost / np.maximum(np.exp(-self.loss.ratio(study) * cumulative), FOLLOW_UP_FLOOR)

    def followed(self, study: Study) -> NDArray:
        """Each patient's chance of not being lost before the horizon."""
        until = {
            arm: self.loss.until(arm, np.array(self.horizon), False) for arm in self.loss.baselines
        }
        return np.exp(-self.loss.ratio(study) * np.array([until[arm] for arm in study.arm]))
