"""Threshold terms, such as ``age > 60 and score <= 12``, proposed by a greedy search."""

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.cuts import Cuts

# Enough for a small tree; the search grows with the square of the steps.
_N_BOXES, _N_CUTS, _N_COLUMNS = 3, 24, 8
_MIN_SHARE = 0.03  # a smaller box would fit a handful of patients

Boxes = tuple[NDArray, NDArray, NDArray]


def inside(x: NDArray, columns: NDArray, cuts: NDArray, above: NDArray) -> NDArray:
    """Membership as (box, row). Each argument after ``x`` has a row for each of two conditions."""
    return ((x.T[columns] > cuts[..., None]) == above[..., None]).all(axis=0)


def _spread(share: NDArray) -> NDArray:
    """The SD of belonging to boxes of this share; infinite for one too small, or too large."""
    variance = share * (1 - share)
    variance[variance < _MIN_SHARE * (1 - _MIN_SHARE)] = np.inf
    return np.sqrt(variance, out=variance)


def propose_boxes(x: NDArray, allowed: NDArray, code: NDArray, residual: NDArray) -> Boxes:
    """The boxes whose interaction with ``code`` best explains ``residual``, one after another."""
    cuts, share = Cuts.learn(x, allowed, _N_CUTS), code**2 / (code @ code)
    if len(allowed) > _N_COLUMNS:  # both of a box's conditions show on their own too
        left, bins = code * residual - share * (code @ residual), cuts.bins(x)
        alone = np.abs(cuts.halves(bins, left)[1]) / _spread(cuts.halves(bins, share)[1])
        best = np.sort(np.argsort(alone.reshape(cuts.table.shape).max(axis=1))[-_N_COLUMNS:])
        cuts = Cuts(cuts.columns[best], cuts.table[best])
    bins = cuts.bins(x)
    scale = _spread(cuts.quadrants(bins, share))
    chosen, fitted = [], [code]
    for _ in range(_N_BOXES):
        basis = np.transpose(fitted)
        left = residual - basis @ np.linalg.lstsq(basis, residual, rcond=None)[0]
        gain = cuts.quadrants(bins, code * left)
        np.abs(np.divide(gain, scale, out=gain), out=gain)
        # The first of any near ties, so that rounding cannot pick among equivalent boxes.
        *above, first, second = np.unravel_index(
            (gain >= gain.max() * (1 - 1e-9)).argmax(), gain.shape
        )
        box = *cuts.step(np.array([[first], [second]])), np.array(above, dtype=bool)[:, None]
        chosen.append(box)
        fitted.append(code * inside(x, *box)[0])
    return joined(chosen)


def joined(sets: list[Boxes]) -> Boxes:
    """Several sets of boxes as one, without repeats."""
    columns, cuts, above = (np.hstack(parts) for parts in zip(*sets, strict=True))
    first = np.sort(np.unique(np.vstack([columns, cuts, above]), axis=1, return_index=True)[1])
    return columns[:, first], cuts[:, first], above[:, first]
