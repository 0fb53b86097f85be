"""Comparing arms only within studies, where several are pooled."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_ROUNDING = 1e-10


def means_by(label: NDArray, values: NDArray, weight: NDArray, count: int = 0) -> NDArray:
    """The weighted mean of the rows of ``values`` under each label; 0 for one without rows."""
    total = np.bincount(label, weight, count)
    share = weight / np.where(total > 0, total, 1)[label]
    return (
        sparse.csr_array((share, (label, np.arange(len(label)))), (len(total), len(label))) @ values
    )


def aligned(values: NDArray, source: NDArray | None, arm: NDArray, weight: NDArray) -> NDArray:
    """The rows of ``values``, with each arm's mean the same in every study.

    That mean is standardized to all the studies' patients, so the arms still differ as they do
    within studies. Regressing values so treated on each other gives the slopes within studies.
    """
    if source is None:
        return values
    study, arm = (np.unique(label, return_inverse=True)[1] for label in (source, arm))
    shape = study.max() + 1, arm.max() + 1
    cell, count = np.ravel_multi_index((study, arm), shape), int(np.prod(shape))
    means = means_by(cell, values, weight, count)
    totals = np.bincount(cell, weight, count).reshape(shape)
    size = totals.sum(axis=1) * (totals > 0).all(axis=1)
    if not size.any():
        return values
    by_arm = np.tensordot(size / size.sum(), means.reshape(*shape, *values.shape[1:]), 1)
    found = values - means[cell] + by_arm[arm]
    # What varies only between studies is left exactly constant.
    is_flat = np.ptp(found, axis=0) <= _ROUNDING * np.abs(values).max(axis=0)
    return np.where(is_flat, found[0], found)


def freedom_left(source: NDArray | None, arm: NDArray, group: NDArray | None) -> float:
    """The share of the independent units that ``aligned`` does not use up."""
    if source is None:
        return 1.0
    cell = source * (arm.max() + 1) + arm
    units = len(arm) if group is None else len(np.unique(group * (arm.max() + 1) + arm))
    return max(1 - (len(np.unique(cell)) - len(np.unique(arm))) / units, 1 / units)
