"""Proportional hazards with a baseline for each arm, for events and for censoring."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.regression.arms import ArmRegression
from itrmodels.regression.likelihoods import Likelihood
from itrmodels.trials.study import Study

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
