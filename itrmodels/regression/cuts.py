"""A grid of thresholds, and sums over every pair of them at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.trials.folds import row_blocks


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
