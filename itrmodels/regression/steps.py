"""Threshold terms, such as ``age > 60 and score <= 12``, proposed by a greedy search.

A threshold's position is uncertain, so a term holds each patient's chance of being inside.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.regression.cuts import Cuts
from itrmodels.regression.thresholds import MIN_SHARE, Condition, explained, place
from itrmodels.trials.study import varies

# Enough for a small tree. The grid only finds a threshold; every value is then tried.
_MAX_STEPS, _MAX_CONDITIONS, _STARTS = 4, 3, 3
N_CUTS = 15
FOUND_ODDS = 0.5  # of a term that is known to be there, which needs no search


def _inside(conditions: Sequence[Condition], x: NDArray) -> NDArray:
    return math.prod((condition(x) for condition in conditions), start=np.ones(len(x)))


@dataclass(frozen=True)
class Step:
    """A subgroup. Its prior ``odds`` pay for the search: they are its share of all those tried."""

    conditions: tuple[Condition, ...]
    odds: float
    in_prognosis: ClassVar[bool] = True
    in_contrast: ClassVar[bool] = True

    def __call__(self, x: NDArray) -> NDArray:
        """Each row's chance of passing every condition."""
        return _inside(self.conditions, x)

    def doubt(self, x: NDArray) -> NDArray:
        """The posterior variance of that, since the thresholds' places are not known."""
        if not self.conditions:
            return np.zeros(len(x))
        square = math.prod(condition.mean_square(x) for condition in self.conditions)
        return np.maximum(square - self(x) ** 2, 0)


def first_best(values: NDArray) -> NDArray:
    """Along the last axis, the first of any near ties, so that rounding cannot pick among them."""
    return (values >= values.max(axis=-1, keepdims=True) * (1 - 1e-9)).argmax(axis=-1)


def _first_best(values: NDArray) -> tuple:
    return np.unravel_index(first_best(values.ravel()), values.shape)


class StepSearch:
    """Looks for subgroups in which the treatment contrast is unlike that of the rest.

    ``score`` and ``information`` are each row's part in those of a constant contrast.
    """

    def __init__(self, x: NDArray, cuts: Cuts, score: NDArray, information: NDArray) -> None:
        self.x, self.cuts, self.total = x, cuts, information.sum()
        self.passes = (x.T[cuts.columns, None] > cuts.table[..., None]).reshape(-1, len(x)) * 1.0
        self.rows, self.n_varying = np.array([score, information]), int(varies(x).sum())

    def run(self, caution: float = 1.0) -> list[Step]:
        """One step after another, while their likelihood ratios outweigh their odds.

        A step's variance may be up to ``caution`` times what the information implies.
        """
        score, information = self.rows
        found: list[Step] = []
        parts: list[Step] = []
        fitted = np.ones((1, len(self.x)))
        while len(found) < _MAX_STEPS:
            gram = (fitted * information) @ fitted.T
            score -= information * (np.linalg.lstsq(gram, fitted @ score, rcond=None)[0] @ fitted)
            conditions, gain = self._grow()
            # Placing the thresholds can only lower the odds.
            if gain / 2 + math.log(self._odds(len(conditions))) <= 0:
                break
            step = self._soften(conditions)
            if gain / 2 + math.log(step.odds) <= 0:
                break
            if not found:  # the later ones only patch it
                parts = self._parts(step, caution)
            found.append(step)
            fitted = np.vstack([fitted, step(self.x)])
        return found + parts

    def _parts(self, step: Step, caution: float) -> list[Step]:
        """Thresholds that matter together may also matter alone, if they are truly there.

        That is as far as the subgroup, after paying for its search, beats its columns' lines.
        """
        if len(step.conditions) < 2:
            return []
        lines = self.x.T[[condition.column for condition in step.conditions]]
        lines = (lines - lines.mean(axis=1, keepdims=True)) / lines.std(axis=1, keepdims=True)
        ones = np.ones(len(self.x))
        gains = [explained(np.vstack([ones, own]), *self.rows) for own in (step(self.x), lines)]
        odds = FOUND_ODDS * expit((gains[0] - gains[1]) / 2 / caution + math.log(step.odds))
        if odds <= self._odds(1):
            return []
        return [
            Step((condition,), odds)
            for condition, line in zip(step.conditions, lines, strict=True)
            if ((line > line.min()) & (line < line.max())).any()  # or else it is that line
        ]

    def _odds(self, count: int) -> float:
        """The prior of one choice of columns and sides, where one step in all is expected."""
        columns = self.n_varying  # the two sides of a single threshold are the same step
        choices = columns if count == 1 else (2 * columns) ** count / math.factorial(count)
        return 1 / _MAX_CONDITIONS / max(choices, 1)

    def _gain(self, score: NDArray, information: NDArray) -> NDArray:
        """The squared z-value of subgroups with these sums; 0 for one too small or too large."""
        share = information / self.total
        variance = share * (1 - share)
        variance[variance < MIN_SHARE * (1 - MIN_SHARE)] = np.inf
        return score**2 / (self.total * variance)

    def _within(self, masks: NDArray) -> NDArray:
        """The gain from one more condition, as (mask, above the cut, cut)."""
        rows = (self.rows[:, None] * masks).reshape(-1, len(self.x))
        above = (rows @ self.passes.T).reshape(2, len(masks), 1, -1)
        return self._gain(*np.concatenate([above[..., :1] - above, above], axis=2))

    def _mask(self, conditions: Sequence[tuple[int, int]]) -> NDArray:
        sides = (self.passes[cut] == above for above, cut in conditions)
        return math.prod(sides, start=np.ones(len(self.x)))

    def _grow(self) -> tuple[list[tuple[int, int]], float]:
        """The best subgroup's conditions, each as (above, cut), and its gain."""
        alone = self._within(np.ones((1, len(self.x))))[0, 1].reshape(self.cuts.table.shape)
        columns = np.argsort(-alone.max(axis=1), kind="stable")[:_STARTS]
        cuts = [c * alone.shape[1] + _first_best(alone[c])[0] for c in columns]
        starts = [[(above, cut)] for cut in cuts for above in (0, 1)]
        best, gain = starts[0], alone.max()
        while len(best) < _MAX_CONDITIONS:
            gains = self._within(np.array([self._mask(start) for start in starts]))
            start, *added = _first_best(gains)
            # A further condition must raise the likelihood on average over all that it might be.
            peak = gains.max()
            if peak + 2 * np.log(np.exp((gains[start] - peak) / 2).mean()) <= gain:
                break
            best = [*starts[start], (added[0], added[1])]
            for k in range(len(best) - 1):
                gains = self._within(self._mask(best[:k] + best[k + 1 :])[None])[0]
                best[k] = _first_best(gains)
            starts, gain = [best], gains.max()
        return best, gain

    def _soften(self, conditions: Sequence[tuple[int, int]]) -> Step:
        """Each threshold's posterior over all positions, given the other conditions."""
        step: list[Condition] = []
        odds, ones = self._odds(len(conditions)), np.ones((1, len(self.x)))
        for k, (above, cut) in enumerate(conditions):
            column = int(self.cuts.step(cut)[0])
            if np.ptp(self.x[:, column]):
                others = self._mask(conditions[k + 1 :]) * _inside(step, self.x)
                condition, mean, best = place(self.x, column, bool(above), self.rows, ones, others)
                odds *= math.exp(mean - best)
                step.append(condition)
        return Step(tuple(step), odds)
