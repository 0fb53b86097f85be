"""Seeds, stratified folds, and subsamples and blocks of rows."""

import numpy as np
from numpy.typing import NDArray

Rng = int | np.random.Generator | None
NUISANCE_FOLDS = 5


def draw_seed(rng: Rng) -> int:
    """Draw one integer seed from the user's ``rng``."""
    try:
        return int(np.random.default_rng(rng).integers(2**31))
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None


def shuffled_strata(strata: NDArray, rng: np.random.Generator) -> list[NDArray]:
    """List each stratum's rows in random order. How the strata are coded makes no difference."""
    order = rng.permutation(len(strata))
    shuffled = strata[order]
    first_rows = np.sort(np.unique(shuffled, return_index=True)[1])
    return [order[shuffled == stratum] for stratum in shuffled[first_rows]]


def independent_units(arm: NDArray, group: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return each row's independent unit (the row or its group), and each unit's stratum.

    Units are in the same stratum if their patients received the same set of arms.
    """
    if group is None:
        return np.arange(len(arm)), arm
    unit = np.unique(group, return_inverse=True)[1]
    has_arm = np.zeros((unit.max(initial=-1) + 1, arm.max(initial=0) + 1), dtype=bool)
    has_arm[unit, arm] = True
    return unit, np.unique(has_arm, axis=0, return_inverse=True)[1].ravel()


def assign_folds(
    arm: NDArray, n_folds: int, rng: np.random.Generator, group: NDArray | None = None
) -> NDArray:
    """Assign each row to a fold at random, stratified by arm. A group stays in one fold."""
    unit, strata = independent_units(arm, group)
    folds = np.empty(len(strata), dtype=int)
    order = np.concatenate([np.empty(0, dtype=int), *shuffled_strata(strata, rng)])
    folds[order] = np.arange(len(strata)) % n_folds
    return folds[unit]


def group_sums(values: NDArray, group: NDArray | None) -> NDArray:
    """Sum the rows of ``values`` within each group. Without groups, each row is a group."""
    if group is None:
        return values
    order = np.argsort(group, kind="stable")
    return np.add.reduceat(values[order], np.unique(group[order], return_index=True)[1])


def subsample_rows(limit: int, n: int) -> slice | NDArray:
    """Index all ``n`` rows or, if there are more than ``limit``, a fixed random sample of them."""
    if n <= limit:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n, limit, replace=False))


def subsample_by_arm(limit: int, arm: NDArray) -> NDArray:
    """Index a fixed sample of at most about ``limit`` rows per two arms. Small arms stay whole."""
    rows_by_arm = [np.flatnonzero(arm == code) for code in np.unique(arm)]
    arm_limit = max(limit // 2, limit - min(map(len, rows_by_arm)))
    samples = [rows[subsample_rows(arm_limit, len(rows))] for rows in rows_by_arm]
    return np.sort(np.concatenate(samples))


def row_blocks(n: int, width: int) -> list[slice]:
    """Split ``n`` rows of this ``width`` into slices of about a million cells, to bound memory."""
    size = max(2**20 // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]
