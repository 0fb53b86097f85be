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

from itrmodels._arrays.folds import row_blocks
from itrmodels._arrays.study import varies


def _midpoints(values: NDArray, count: int) -> NDArray:
    """Midpoints between neighbouring values: all, or those near evenly spaced quantiles."""
    values = np.sort(values)
    ends = np.flatnonzero(values[1:] != values[:-1])
    midpoints = (values[ends] + values[ends + 1]) / 2
    if len(midpoints) <= count:
        return midpoints
    below = (ends + 1) / len(values)
    levels = np.arange(1, count + 1) / (count + 1)
    after = 1 + below[1:-1].searchsorted(levels)
    near = np.array([after - 1, after])
    # Ties go toward the median, so that reversing a scale changes nothing.
    distance = np.abs(below[near] - levels) + 1e-9 * np.abs(below[near] - 0.5)
    return midpoints[np.bincount(after - 1 + distance.argmin(axis=0)).nonzero()]


@dataclass(frozen=True)
class Cuts:
    """Steps ``x[column] > cut``. Each row of ``table`` starts at -inf, and is padded with inf."""

    columns: NDArray
    table: NDArray

    @classmethod
    def learn(cls, x: NDArray, columns: NDArray, count: int) -> "Cuts":
        """At most ``count`` thresholds on each of these columns."""
        found = [_midpoints(x[:, column], count) for column in columns]
        table = np.full((len(found), 1 + max(map(len, found), default=0)), np.inf)
        for row, midpoints in zip(table, found, strict=True):
            row[: 1 + len(midpoints)] = -np.inf, *midpoints
        return cls(np.asarray(columns), table)

    def step(self, index: int | NDArray) -> tuple[NDArray, NDArray]:
        """The column and the cut of the steps with these numbers."""
        return self.columns[index // self.table.shape[1]], self.table.ravel()[index]

    def bins(self, x: NDArray) -> NDArray:
        """For each row and column, the number of the last step that the row passes."""
        passed = [
            np.searchsorted(row, x[:, c]) - 1
            for row, c in zip(self.table, self.columns, strict=True)
        ]
        return np.column_stack(passed) + self.table.shape[1] * np.arange(len(self.columns))

    def halves(self, bins: NDArray, values: NDArray) -> NDArray:
        """Sums of ``values`` as (passes the step, step)."""
        cells = np.bincount(bins.ravel(), np.repeat(values, bins.shape[1]), self.table.size)
        passed = (cells.reshape(self.table.shape) @ np.tri(self.table.shape[1])).ravel()
        return np.array([passed[0] - passed, passed])

    def quadrants(self, bins: NDArray, values: NDArray) -> NDArray:
        """Sums of ``values`` as (passes the first step, passes the second, first, second)."""
        size, cells = self.table.size, np.zeros(self.table.size**2)
        for block in row_blocks(len(bins), bins.shape[1] ** 2 // 4):
            pairs = size * bins[block, :, None] + bins[block, None, :]
            cells += np.bincount(pairs.ravel(), np.repeat(values[block], pairs[0].size), size**2)
        # Products with a triangle of ones are cumulative sums, and several times faster.
        steps = self.table.shape[1]
        passes = np.tri(steps)
        both = cells.reshape(-1, steps) @ passes
        both = (passes.T @ both.reshape(-1, steps, size)).reshape(size, size)
        single, sums = both[0], np.empty((2, 2, size, size))
        sums[1, 1] = both
        np.subtract(single[:, None], both, out=sums[1, 0])
        np.subtract(single, both, out=sums[0, 1])
        np.subtract(single[0] - single[:, None], sums[0, 1], out=sums[0, 0])
        return sums


MIN_SHARE = 0.03  # a smaller subgroup would fit a handful of patients
_NEGLIGIBLE = 1e-6
# A threshold is as likely sharp as a logistic ramp. Ramps are on the scale of ranks, with these
# widths: a wider one would be a line, and a narrower one cannot be told from a jump.
_RANKS, _WIDTHS = np.linspace(0, 1, 65), np.array([0.03, 0.06, 0.12])
_RAMPS = expit((_RANKS - _RANKS[1::2, None]) / _WIDTHS[:, None, None]).reshape(-1, len(_RANKS))
_RAMP_VALUES = 10  # a covariate with no more values is not ramped


@dataclass(frozen=True)
class Condition:
    """How far a patient passes a threshold, at these values of one column.

    ``chance`` and ``square`` are the posterior mean and mean square. A sharp one needs only one.
    """

    column: int
    knots: NDArray
    chance: NDArray
    square: NDArray | None = None

    def __call__(self, x: NDArray) -> NDArray:
        return np.interp(x[:, self.column], self.knots, self.chance)

    def mean_square(self, x: NDArray) -> NDArray:
        """Each row's."""
        square = self.chance if self.square is None else self.square
        return np.interp(x[:, self.column], self.knots, square)


def orthonormal(terms: NDArray, information: NDArray) -> NDArray:
    """Terms with the same span, as (term, row), that are orthonormal under ``information``."""
    values, vectors = np.linalg.eigh((terms * information) @ terms.T)
    kept = values > 1e-9 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ terms


def explained(terms: NDArray, score: NDArray, information: NDArray) -> float:
    """Twice the log likelihood ratio for these terms, from each row's part in the score."""
    return float(((orthonormal(terms, information) @ score) ** 2).sum())


def place(
    x: NDArray,
    column: int,
    above: bool,
    rows: NDArray,
    known: NDArray,
    others: NDArray | float = 1.0,
) -> tuple[Condition, float, float]:
    """A threshold's posterior, and the logs of its mean likelihood ratio and of the best.

    ``rows`` are the score and the information. The ``known`` terms are in the model already, and
    the threshold applies as far as a row passes the ``others``. The column must vary.
    """
    score, information = rows
    known = orthonormal(known, information)
    parts = [score - information * (known @ score @ known), information, information * others]
    values, rank, count = np.unique(x[:, column], return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(rank, own * others) for own in (*parts, *known * information)])
    below, level = sums.cumsum(axis=1), (count.cumsum() - count / 2) / len(x)
    candidates = [(below[:, -1:] - below if above else below)[:, :-1]]
    ramps = _RAMPS if above else 1 - _RAMPS
    if len(values) > _RAMP_VALUES:
        candidates.append(_ramp_sums(sums, level, ramps))
    gains = [_gain(own, information.sum()) / 2 for own in candidates]
    peak = max(own.max() for own in gains)
    weights = [np.exp(own - peak) / len(own) / len(gains) for own in gains]
    total = sum(own.sum() for own in weights)
    passed = np.r_[0, weights[0].cumsum()] / total
    first, last = np.searchsorted(passed, passed[-1] * np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
    kept = np.arange(max(first - 1, 0), last + 1)
    moments = np.tile(passed if above else passed[-1] - passed, (2, 1))
    for weight in weights[1:]:
        moments += [np.interp(level, _RANKS, weight @ ramps**k / total) for k in (1, 2)]
        near = np.searchsorted(level, _RANKS[:, None] + [-1e-9, 1e-9]) + np.array([-1, 0])
        kept = np.union1d(kept, near.clip(0, len(values) - 1))
    return Condition(column, values[kept], *moments[:, kept]), peak + np.log(total), peak


def _ramp_sums(sums: NDArray, level: NDArray, ramps: NDArray) -> NDArray:
    """The sums under each ramp. Each value first shares its own between the two nearest ranks."""
    whole, part = np.divmod(level * (len(_RANKS) - 1), 1)
    ends = np.r_[whole, whole + 1].astype(int)
    shared = np.array(
        [np.bincount(ends, np.r_[own * (1 - part), own * part], len(_RANKS)) for own in sums]
    )
    found = shared @ ramps.T
    found[2] = ramps**2 @ shared[2]
    return found


def _gain(sums: NDArray, total: float) -> NDArray:
    """Each candidate's squared z-value; 0 where it takes too few patients, or too many."""
    score, size, square, *overlaps = sums
    left = square - np.square(overlaps).sum(axis=0)
    counts = (np.abs(size / total - 0.5) <= 0.5 - MIN_SHARE) & (left > 1e-6 * total)
    return score**2 / np.where(counts, left, np.inf)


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
