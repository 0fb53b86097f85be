"""Correlation between the rows of a group, so that they do not count as independent evidence."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_MIN_FREEDOM = 5  # to estimate a variance component at all
_MIN_WITHIN = 0.01  # exact copies of a row would otherwise leave nothing to divide by
_MAX_SPENT = 1 / 3  # share of the groups that the fit is supposed to have used up, at most


def _averager(code: NDArray) -> sparse.csr_array:
    """U, as (row, label), such that ``U @ U.T`` replaces each value by its label's mean."""
    size = np.bincount(code)
    return sparse.csr_array((size[code] ** -0.5, (np.arange(len(code)), code)))


class Exchangeable:
    """A working correlation, as in GEE: a level for each group, and its own treatment effect."""

    def __init__(self, group: NDArray, arm: NDArray) -> None:
        self.group = np.unique(group, return_inverse=True)[1]
        cell = np.unique(self.group * (arm.max() + 1) + arm, return_inverse=True)[1]
        self.by_group, self.by_cell = _averager(self.group), _averager(cell)
        self.size, cell_size = np.bincount(self.group), np.bincount(cell)
        self.owner = self.group[np.unique(cell, return_index=True)[1]]
        self.contrasts = np.bincount(self.owner) - 1
        balance = self.size - np.bincount(self.owner, cell_size**2) / self.size
        self.contrast_size = balance / np.maximum(self.contrasts, 1)
        self.within = 1.0
        self.group_share = self.contrast_share = np.zeros(len(self.size))

    def estimate(self, residual: NDArray, spent: float) -> None:
        """Analysis of variance of Pearson residuals, from a fit with ``spent`` parameters."""
        n, groups, contrasts = len(residual), len(self.size), self.contrasts.sum()
        total = residual @ residual
        if n - groups < _MIN_FREEDOM or total == 0:
            return
        between, cells = (((residual @ u) ** 2).sum() for u in (self.by_group, self.by_cell))
        effect = 0.0
        if min(n - groups - contrasts, contrasts) < _MIN_FREEDOM:
            within = (total - between) / (n - groups)
        else:
            within = (total - cells) / (n - groups - contrasts)
            effect = (cells - between - contrasts * within) / (self.contrasts @ self.contrast_size)
        between *= groups / (groups - min(spent, _MAX_SPENT * groups))
        level = max(between - groups * within, 0) / n
        within = max(within, _MIN_WITHIN * total / n)
        self.within = within * n / total
        self.group_share = 1 - within / (within + self.size * level)
        self.contrast_share = 1 - within / (within + self.contrast_size * max(effect, 0))

    def solve(self, values: NDArray) -> NDArray:
        """``values``, with rows along the last axis, times the inverse of the correlation."""
        cells = (values @ self.by_cell) * self.contrast_share[self.owner]
        groups = (values @ self.by_group) * (self.group_share - self.contrast_share)
        return (values - cells @ self.by_cell.T - groups @ self.by_group.T) / self.within
