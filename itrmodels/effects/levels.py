"""Taking out each group's level, where arms are compared within groups.

This is generalized least squares, with groups of each size weighted back to their share of the
rows. Plain GLS would weight them by their precision, which changes the estimand.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from itrmodels.effects.prognosis import Prognosis
from itrmodels.regression.noise import adder

_MIN_FREEDOM = 10  # rows beyond each group's first, to estimate the noise within groups
_CHANCE_Z = 2.0  # a false alarm costs only precision
_MIN_WITHIN = 0.01  # as a share of all the noise; exact pairs would leave nothing to divide by


@dataclass(frozen=True)
class Levels:
    """Two vectors' product is that under ``precision``, less that of their ``sums``.

    ``taken`` is the share of each group's mean that is removed, over its size. ``weight`` is what
    restores each row's part in a contrast, and ``within`` the share of the noise that is left.
    """

    group: NDArray
    by_group: sparse.csr_array
    taken: NDArray
    weight: NDArray
    within: float
    precision: NDArray

    @classmethod
    def of(cls, prognosis: Prognosis) -> "Levels | None":
        """None where there is nothing to take out, or where doing so could bias a contrast."""
        rows = prognosis.rows
        if rows.group is None or prognosis.scale.binary or not rows.has_even_chances:
            return None
        group, root = np.unique(rows.group, return_inverse=True)[1], np.sqrt(rows.weight)
        by_group, size, residual = adder(group), np.bincount(group), root * prognosis.residual
        freedom, total = len(group) - len(size), residual @ residual
        if freedom < _MIN_FREEDOM or not total:
            return None
        between = (by_group @ residual) ** 2 @ (1 / size)
        within = np.clip((1 - between / total) * len(group) / freedom, _MIN_WITHIN, 1)
        if _is_lopsided(rows.codes[1:, rows.arm].T, by_group, size):
            return None
        # Pooled over the groups of each size: how far a group's rows share their arm.
        codes = rows.codes[1:, rows.arm].T * root[:, None]
        kind = np.unique(size, return_inverse=True)[1]
        summed = np.bincount(kind, ((by_group @ codes) ** 2).sum(axis=1))
        shared = (summed / np.bincount(kind, by_group @ (codes**2).sum(axis=1)))[kind]
        alike = np.where(size > 1, np.clip((shared - 1) / np.maximum(size - 1, 1), 0, 1), 1)
        taken = (1 - alike) * (1 - within) / (within + size * (1 - within))
        if taken.max() < 1e-9:
            return None
        weight = 1 / (1 - taken * shared)[group]
        return cls(group, by_group, taken, weight, within, prognosis.precision * weight / within)

    def sums(self, values: NDArray) -> NDArray:
        """As (group, row of ``values``)."""
        weighted = self.by_group @ (values * np.sqrt(self.precision)).T
        return np.sqrt(self.taken)[:, None] * weighted

    def residual(self, prognosis: Prognosis) -> NDArray:
        """The standardized residuals that a score under ``precision`` is a sum of."""
        return (prognosis.residual - self.level(prognosis)) * np.sqrt(self.weight / self.within)

    def level(self, prognosis: Prognosis) -> NDArray:
        """The part of each standardized residual that is taken out."""
        root = np.sqrt(prognosis.rows.weight)
        return (self.taken * (self.by_group @ (root * prognosis.residual)))[self.group] / root

    @property
    def kept(self) -> NDArray:
        """The share of each row's own variance that is in its ``residual``."""
        return 1 - self.taken[self.group]


def _is_lopsided(codes: NDArray, by_group: sparse.csr_array, size: NDArray) -> bool:
    """Whether more groups lean to one arm than simple randomization would make.

    Then groups had chances of their own, and those that lean would lose weight with their level.
    The test is on fourth moments, so that balanced groups cannot make up for whole ones.
    """
    z = (codes - codes.mean(axis=0)) / codes.std(axis=0)
    expected = 3 + ((z**4).mean(axis=0) - 3) / size[:, None]
    excess = ((by_group @ z) ** 4 / size[:, None] ** 2 - expected).sum(axis=1)[size > 1]
    return bool(excess.sum() > _CHANCE_Z * np.linalg.norm(excess))
