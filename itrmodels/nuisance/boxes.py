"""Threshold terms, such as ``age > 60 and score <= 12``, proposed by a greedy search."""

import numpy as np
from numpy.typing import NDArray

# Enough for a small tree; the search grows with the square of the cuts.
_N_BOXES, _N_CUTS = 3, 24
_MIN_SHARE = 0.03  # a smaller box would fit a handful of patients


def inside(x: NDArray, columns: NDArray, cuts: NDArray, above: NDArray) -> NDArray:
    """Membership as (box, row). Each argument after ``x`` has a row for each of two conditions."""
    return ((x.T[columns] > cuts[..., None]) == above[..., None]).all(axis=0)


def _cuts(values: NDArray) -> NDArray:
    """Midpoints between neighbouring values, near evenly spaced quantiles."""
    distinct, counts = np.unique(values, return_counts=True)
    below = np.cumsum(counts)[:-1] / len(values)
    levels = np.arange(1, _N_CUTS + 1) / (_N_CUTS + 1)
    # Ties go toward the median, so that reversing a scale changes nothing.
    distance = np.abs(below - levels[:, None]) + 1e-9 * np.abs(below - 0.5)
    midpoints = (distinct[:-1] + distinct[1:]) / 2
    return midpoints[np.unique(distance.argmin(axis=1))] if midpoints.size else midpoints


def propose_boxes(
    x: NDArray, allowed: NDArray, code: NDArray, residual: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The boxes whose interaction with ``code`` best explains ``residual``, one after another."""
    steps = [
        (column, cut, above)
        for column in allowed
        for cut in _cuts(x[:, column])
        for above in (True, False)
    ]
    columns, cuts, above = map(np.array, zip(*steps, strict=True))
    member = ((x[:, columns] > cuts) == above).astype(float)
    # A box is a pair of steps, so one matrix product scores them all.
    share = (member.T * code**2) @ member / (code @ code)
    information = np.where(np.minimum(share, 1 - share) > _MIN_SHARE, share * (1 - share), np.inf)
    chosen, fitted = [], [code]
    for _ in range(_N_BOXES):
        basis = np.transpose(fitted)
        left = residual - basis @ np.linalg.lstsq(basis, residual, rcond=None)[0]
        gain = ((member.T * (code * left)) @ member) ** 2 / information
        # The first of any near ties, so that rounding cannot pick among equivalent boxes.
        first, second = np.argwhere(gain >= gain.max() * (1 - 1e-9))[0]
        chosen.append((first, second))
        fitted.append(code * member[:, first] * member[:, second])
    picked = np.transpose(list(dict.fromkeys(chosen)))
    return columns[picked], cuts[picked], above[picked]
