"""Doubly robust stand-ins for censored times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.dropout import FOLLOW_UP_FLOOR
from itrmodels.nuisance.hazards import Hazard, RiskSets
from itrmodels.trials.folds import row_blocks
from itrmodels.trials.study import Study

# The expected outcome is updated at this many quantiles each of the events and of the losses.
# The censoring weights are exact whatever the number.
_STEPS = 20
_BEFORE_START = -1.0  # a patient with no follow-up at all is lost before time 0


def _follow_up(study: Study, horizon: float) -> tuple[NDArray, NDArray, NDArray]:
    """Times cut at the horizon, the events by then, and who was lost before it."""
    time = np.where(np.isnan(study.y), _BEFORE_START, study.y)
    event = study.seen & (time <= horizon)
    return np.minimum(time, horizon), event, ~event & (time < horizon)


def uncensored_share(time: NDArray, event: NDArray, horizon: float) -> float:
    """The Kaplan-Meier chance of not being lost before the horizon."""
    ones = np.ones(len(time))
    return float(
        np.exp(-RiskSets.of(time, event, ~event & (time < horizon), ones).cumulative(ones)[-1])
    )


@dataclass(frozen=True)
class Censoring:
    """Models of the event and of loss to follow-up, and the times at which they are read."""

    horizon: float
    estimand: str
    event: Hazard
    loss: Hazard
    steps: NDArray

    @classmethod
    def fit(cls, study: Study, horizon: float, estimand: str) -> "Censoring":
        """Fit both on the arm and the baseline terms."""
        time, event, lost = _follow_up(study, horizon)
        levels = np.linspace(0, 1, _STEPS)
        steps = [np.quantile(time[m], levels, method="nearest") for m in (event, lost) if m.any()]
        return cls(
            horizon,
            estimand,
            Hazard.fit(study, time, event, event),
            Hazard.fit(study, time, event, lost),
            np.unique(np.concatenate([[0.0], *steps])),
        )

    def __call__(self, study: Study) -> NDArray:
        """An outcome for every patient, whose mean is right if either model is."""
        return self.scores(study, [self.horizon], self.estimand)[:, 0]

    def scores(self, study: Study, horizons: Sequence[float] | NDArray, estimand: str) -> NDArray:
        """The stand-in outcome for each of ``horizons``, as (row, horizon)."""
        risk, loss = self.event.ratio(study), self.loss.ratio(study)
        scores = np.full((len(study), len(horizons)), np.nan)
        for arm in self.event.baselines:
            members = np.flatnonzero(study.arm == arm)
            for block in row_blocks(len(members), 4 * len(self.steps)):
                rows = members[block]
                patients = study.take(rows)
                for k, horizon in enumerate(horizons):
                    scores[rows, k] = self._score(
                        patients, arm, risk[rows], loss[rows], horizon, estimand
                    )
        return scores

    def _score(
        self, study: Study, arm: int, risk: NDArray, loss: NDArray, horizon: float, estimand: str
    ) -> NDArray:
        """The first guess, plus each later revision over the chance of being there to see it."""
        time, event, lost = _follow_up(study, horizon)
        outcome = time if estimand == "rmst" else 1.0 - event
        if len(self.loss.baselines[arm][0]) == 0 and not lost.any():
            return outcome
        steps = np.r_[_BEFORE_START, self.steps[(self.steps >= 0) & (self.steps < horizon)]]
        guess = self._expected(arm, risk, steps, horizon, estimand)

        def followed(times: NDArray, ratio: NDArray) -> NDArray:
            return np.maximum(np.exp(-ratio * self.loss.until(arm, times, False)), FOLLOW_UP_FLOOR)

        # A patient who is lost at a time is known to have outlived it.
        outlived = (time[:, None] > steps) | ((time[:, None] == steps) & ~event[:, None])
        revisions = np.diff(guess, axis=1) * outlived[:, 1:] / followed(steps[1:], loss[:, None])
        last = guess[np.arange(len(time)), outlived.sum(axis=1) - 1]
        return guess[:, 0] + revisions.sum(axis=1) + ~lost * (outcome - last) / followed(time, loss)

    def _expected(
        self, arm: int, risk: NDArray, steps: NDArray, horizon: float, estimand: str
    ) -> NDArray:
        """The mean outcome of patients who have outlived each of ``steps``."""
        times = np.r_[steps, horizon]
        stay = np.exp(-np.outer(risk, np.diff(self.event.until(arm, times, True))))
        if estimand == "survival":
            return np.cumprod(stay[:, ::-1], axis=1)[:, ::-1]
        # Events within a step are placed at its midpoint, or at its end if all fall there.
        inside = self.event.until(arm, times[1:], False) - self.event.until(arm, times[:-1], True)
        lived = np.diff(np.maximum(times, 0)) * (1 + np.exp(-np.outer(risk, inside))) / 2
        for k in range(len(steps) - 2, -1, -1):
            lived[:, k] += stay[:, k] * lived[:, k + 1]
        return np.maximum(steps, 0) + lived

    def survival(self, study: Study, arm: int, times: NDArray) -> NDArray:
        """The modelled chance of outliving each time under ``arm``, as (row, time)."""
        return np.exp(-np.outer(self.event.ratio(study, arm), self.event.until(arm, times, True)))

    def followed(self, study: Study) -> NDArray:
        """Each patient's chance of not being lost before the horizon."""
        until = {
            arm: self.loss.until(arm, np.array(self.horizon), False) for arm in self.loss.baselines
        }
        return np.exp(-self.loss.ratio(study) * np.array([until[arm] for arm in study.arm]))
