"""Seeds, stratified folds and subsamples."""

import numpy as np
from numpy.typing import NDArray

Rng = int | np.random.Generator | None
NUISANCE_FOLDS = 5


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


def units(arm: NDArray, group: NDArray | None) -> tuple[NDArray, NDArray]:
    """Each row's independent unit, and each unit's stratum, which is its set of arms."""
    if group is None:
        return np.arange(len(arm)), arm
    unit = np.unique(group, return_inverse=True)[1]
    has_arm = np.zeros((unit.max(initial=-1) + 1, arm.max(initial=0) + 1), dtype=bool)
    has_arm[unit, arm] = True
    return unit, np.unique(has_arm, axis=0, return_inverse=True)[1].ravel()


def assign_folds(
    arm: NDArray, n_folds: int, rng: np.random.Generator, group: NDArray | None = None
) -> NDArray:
    """A fold number for each row. Whole groups are dealt, evenly within arms."""
    unit, strata = units(arm, group)
    folds = np.empty(len(strata), dtype=int)
    order = np.concatenate([np.empty(0, dtype=int), *shuffled_strata(strata, rng)])
    folds[order] = np.arange(len(strata)) % n_folds
    return folds[unit]


def group_sums(values: NDArray, group: NDArray | None) -> NDArray:
    """The rows of ``values``, added up within each group."""
    if group is None:
        return values
    order = np.argsort(group, kind="stable")
    return np.add.reduceat(values[order], np.unique(group[order], return_index=True)[1])


def at_most(limit: int, n: int) -> slice | NDArray:
    """All of ``n`` rows, or a fixed random ``limit`` of them."""
    if n <= limit:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n, limit, replace=False))


def at_most_by_arm(limit: int, arm: NDArray) -> NDArray:
    """All the rows, or a fixed sample of about ``limit`` in each two arms. Small arms are whole."""
    members = [np.flatnonzero(arm == own) for own in np.unique(arm)]
    most = max(limit // 2, limit - min(map(len, members)))
    return np.sort(np.concatenate([rows[at_most(most, len(rows))] for rows in members]))


def row_blocks(n: int, width: int) -> list[slice]:
    """Slices of ``n`` rows, each of about a million cells at this ``width``."""
    size = max(2**20 // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]
