"""Seeds, stratified folds and subsamples."""

import numpy as np
from numpy.typing import NDArray

Rng = int | np.random.Generator | None


def draw_seed(rng: Rng) -> int:
    """One integer that stands for ``rng``."""
    try:
        return int(np.random.default_rng(rng).integers(2**31))
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None


def shuffled_strata(strata: NDArray, rng: np.random.Generator) -> list[NDArray]:
    """Each stratum's rows in random order. How strata are coded makes no difference."""
    order = rng.permutation(len(strata))
    shuffled = strata[order]
    first = np.sort(np.unique(shuffled, return_index=True)[1])
    return [order[shuffled == code] for code in shuffled[first]]


def assign_folds(strata: NDArray, n_folds: int, rng: np.random.Generator) -> NDArray:
    """A fold number for each row, dealt evenly within strata."""
    folds = np.empty(len(strata), dtype=int)
    order = np.concatenate([np.empty(0, dtype=int), *shuffled_strata(strata, rng)])
    folds[order] = np.arange(len(strata)) % n_folds
    return folds


def at_most(limit: int, n: int) -> slice | NDArray:
    """All of ``n`` rows, or a fixed random ``limit`` of them."""
    if n <= limit:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n, limit, replace=False))


def row_blocks(n: int, width: int) -> list[slice]:
    """Slices of ``n`` rows, each of about a million cells at this ``width``."""
    size = max(2**20 // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]
