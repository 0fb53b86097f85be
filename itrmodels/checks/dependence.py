"""Tests of whether the arm depends on baseline values, which keep their level far into the tail."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.variance import square_freedom
from itrmodels.trials.folds import group_sums

FALSE_ALARMS = 0.0015  # at most, for all of one check's studies and terms together
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Allocation:
    """One study's arms. ``assigned`` is (arm, patient), and leaves out the second of two arms.

    ``clustering`` is each arm's correlation within groups: 1 where whole groups were randomized.
    """

    assigned: NDArray
    weight: NDArray
    group: NDArray | None
    clustering: NDArray

    @classmethod
    def of(cls, arm: NDArray, weight: NDArray, group: NDArray | None) -> "Allocation":
        """From each patient's arm, of which there are at least two."""
        arms = np.unique(arm)
        assigned = 1.0 * (arm == arms[: len(arms) if len(arms) > 2 else 1, None])
        clustering = np.zeros(len(assigned))
        if group is not None:
            size, count = group_sums(np.ones((len(arm), 1)), group), group_sums(assigned.T, group)
            within = (count * (1 - count / size)).sum(axis=0) / max(len(arm) - len(size), 1)
            clustering = np.maximum(1 - within / assigned.var(axis=1), 0)
        return cls(assigned, weight / weight.sum(), group, clustering)

    def trends(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Each column's p-values for a trend and for a U shape, in its ranks. It may have gaps."""
        weight = self.weight * ~np.isnan(x.T)
        weight_sum = np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)

        def mean(values: NDArray) -> NDArray:
            return np.einsum("cp,cp->c", weight, values)[:, None] / weight_sum

        line = _midranks(np.ascontiguousarray(x.T))
        line -= mean(line)
        square = line * line
        spread = mean(square)
        curve = square - spread - line * (mean(square * line) / np.maximum(spread, 1e-300))
        shapes = np.vstack([line, curve])
        # A constant has no trend, and two values make no curve.
        shapes[np.abs(shapes) < _ROUNDING] = 0
        chances = self._chances(shapes * np.vstack([weight, weight]))[0]
        return tuple((len(chances) * chances.min(axis=0)).reshape(2, -1))

    def differences(self, level: NDArray) -> float:
        """The p-value for any difference between levels: all together, or one from the rest."""
        member = level == np.unique(level)[:, None]
        if len(member) < 2:
            return 1.0
        chances, errors = self._chances((member - (member @ self.weight)[:, None]) * self.weight)
        cells = np.hstack(errors)
        freedom = square_freedom(cells / np.maximum(np.linalg.norm(cells, axis=0), 1e-300))
        together = special.chdtrc(freedom, freedom * np.mean(special.ndtri(chances / 2) ** 2))
        return 2 * min(together, chances.size * chances.min())

    def _chances(self, contrasts: NDArray) -> tuple[NDArray, list[NDArray]]:
        """P-values as (arm, contrast) for weights that sum to 0, and by arm the units' errors.

        The variance that randomization implies is too small where a few patients share a rare
        arm, and the observed one where they all lack it. So the weaker of their tests counts.
        """
        by_row = np.einsum("cp,cp->c", contrasts, contrasts)
        by_group = by_row
        if self.group is not None:
            by_group = (group_sums(contrasts.T, self.group) ** 2).sum(axis=0)
        chances, errors = [], []
        for assigned, clustering in zip(self.assigned, self.clustering, strict=True):
            share = assigned @ self.weight
            parts = group_sums((contrasts * (assigned - share)).T, self.group)
            total, freedom = parts.sum(axis=0), max(len(parts) - 1, 1)
            parts -= total / len(parts)
            implied = share * (1 - share) * (clustering * by_group + (1 - clustering) * by_row)
            observed = np.einsum("uc,uc->c", parts, parts) * len(parts) / freedom
            z, t = -np.abs(total) / np.sqrt(np.maximum([implied, observed], 1e-300))
            chances.append(2 * np.maximum(special.ndtr(z), special.stdtr(freedom, t)))
            errors.append(parts)
        return np.array(chances), errors


def _midranks(values: NDArray) -> NDArray:
    """Each row's ranks, from 0 to 1, with ties averaged and gaps last."""
    n_rows, n = values.shape
    order = (values.argsort(axis=1) + n * np.arange(n_rows)[:, None]).ravel()
    ordered = values.ravel()[order]
    is_first = np.r_[True, ordered[1:] != ordered[:-1]]
    is_first[::n] = True
    first = np.flatnonzero(is_first)
    ties, ranks = np.diff(first, append=len(order)), np.empty(len(order))
    ranks[order] = np.repeat(first % n + ties / 2, ties) / n
    return ranks.reshape(n_rows, n)
