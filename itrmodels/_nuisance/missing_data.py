"""Imputed covariates, and doubly robust pseudo-outcomes for missing outcomes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels._arrays.folds import at_most, row_blocks
from itrmodels._arrays.study import Study
from itrmodels._nuisance.outcome import unit_scale
from itrmodels._regression.likelihoods import Logistic, Mean
from itrmodels._regression.spike_and_slab import ArmRegression

_ROWS = 50_000  # enough to learn correlations
_MIN_EIGENVALUE = 0.02  # correlations from different rows need not fit together
_BATCHED_GAPS = 8  # rows with more gaps are solved once for each pattern


@dataclass(frozen=True)
class Filler:
    """A normal model of the terms. A gap gets its mean given the row's other terms.

    ``precision`` is that of ``(x - center) / scale``. A term with a ``scale`` of 0 was
    constant or never measured, and says nothing about the others.
    """

    center: NDArray
    scale: NDArray
    precision: NDArray

    @classmethod
    def learn(cls, x: NDArray, weight: NDArray | None = None) -> "Filler":
        """From each pair of columns' common rows."""
        rows = at_most(_ROWS, len(x))
        x = x[rows]
        weight = np.ones(len(x)) if weight is None else weight[rows] / weight[rows].mean()
        seen = ~np.isnan(x)
        counted = seen.T * weight
        size = np.maximum(counted.sum(axis=1), 1e-300)
        center = weight @ np.where(seen, x, 0) / size
        z = np.where(seen, x - center, 0)
        scale = np.sqrt(weight @ z**2 / size)
        scale[scale <= 1e-12 * np.abs(center)] = 0
        z /= np.where(scale > 0, scale, np.inf)
        common = np.maximum(counted @ seen, 2)
        spread = (z.T**2 * weight) @ seen
        r = np.clip((z.T * weight) @ z / np.maximum(np.sqrt(spread * spread.T), 1e-300), -1, 1)
        # A correlation no larger than its sampling error is taken as none.
        r *= np.maximum(1 - (1 - r**2 + 4 / common) ** 2 / common / np.maximum(r**2, 1e-300), 0)
        np.fill_diagonal(r, 1)
        values, vectors = np.linalg.eigh(r)
        return cls(center, scale, (vectors / np.maximum(values, _MIN_EIGENVALUE)) @ vectors.T)

    def without(self, terms: NDArray) -> "Filler":
        """One that fills the other terms as this does where those of the mask are missing."""
        if not self.scale[terms].any():
            return self
        covariance = np.linalg.inv(self.precision) * np.equal.outer(terms, terms)
        return Filler(self.center, self.scale * ~terms, np.linalg.inv(covariance))

    def __call__(self, x: NDArray) -> NDArray:
        gap = np.isnan(x)
        if not gap.any():
            return x
        z = np.where(gap, 0, x - self.center) / np.where(self.scale > 0, self.scale, np.inf)
        pull, count = -z @ self.precision, gap.sum(axis=1)
        for size in np.unique(count[count > 0]):
            rows = np.flatnonzero(count == size)
            columns = np.nonzero(gap[rows])[1].reshape(-1, size)
            z[rows[:, None], columns] = self._solve(columns, pull[rows[:, None], columns])
        return np.where(gap, self.center + self.scale * z, x)

    def _solve(self, columns: NDArray, pull: NDArray) -> NDArray:
        if columns.shape[1] <= _BATCHED_GAPS:
            for block in row_blocks(len(pull), columns.shape[1] ** 2):
                among = self.precision[columns[block, :, None], columns[block, None, :]]
                pull[block] = np.linalg.solve(among, pull[block, :, None])[..., 0]
            return pull
        patterns: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(columns):
            patterns.setdefault(pattern.tobytes(), []).append(row)
        for rows in patterns.values():
            among = self.precision[np.ix_(columns[rows[0]], columns[rows[0]])]
            pull[rows] = np.linalg.solve(among, pull[rows].T).T
        return pull


def filled(x: NDArray) -> NDArray:
    """``x`` with its gaps filled by a model of its own rows."""
    return Filler.learn(x)(x) if np.isnan(x).any() else x


def mean_filled(x: NDArray) -> NDArray:
    """``x`` with each gap at its column's mean, or at 0 in a column without values."""
    gap = np.isnan(x)
    if not gap.any():
        return x
    return np.where(gap, np.nansum(x, axis=0) / np.maximum((~gap).sum(axis=0), 1), x)


FOLLOW_UP_FLOOR = 0.02  # no patient stands for more than 50


@dataclass(frozen=True)
class Dropout:
    """Models of the outcome where it was seen, and of the chance of seeing it.

    Without ``mean``, the training patients had no gaps, and ``origin`` fills any in others.
    """

    origin: float
    unit: float = 0.0
    binary: bool = False
    mean: ArmRegression | None = None
    response: ArmRegression | None = None

    @classmethod
    def fit(cls, study: Study) -> "Dropout":
        """Fit both on the arm and the baseline terms."""
        seen = ~np.isnan(study.y)
        stayed = study.take(seen)
        if seen.all():
            return cls(np.average(study.y, weights=study.weight))
        origin, unit, binary = unit_scale(stayed.y, stayed.weight)
        y, x = (stayed.y - origin) / (unit or 1.0), stayed.baseline
        mean = ArmRegression.fit(
            stayed,
            y,
            lambda rows, w: (
                Logistic(y[rows], w) if binary else Mean(y[rows], w, stayed.arm[rows], x[rows])
            ),
        )
        response = ArmRegression.fit(
            study, seen * 1.0, lambda rows, w: Logistic(seen[rows] * 1.0, w)
        )
        return cls(origin, unit, binary, mean, response)

    def __call__(self, study: Study) -> NDArray:
        """An outcome for every patient, whose mean is right if either model is."""
        seen = ~np.isnan(study.y)
        if self.mean is None or self.response is None:
            return np.where(seen, study.y, self.origin)
        linear = self.mean(study)
        mean = self.origin + self.unit * (expit(linear) if self.binary else linear)
        return mean + np.where(seen, study.y - mean, 0) / self.followed(study)

    def weights(self, study: Study) -> NDArray:
        """The inverse probabilities of having the outcome, which are 0 for those without it."""
        return ~np.isnan(study.y) / self.followed(study)

    def followed(self, study: Study) -> NDArray:
        """Each patient's chance of having the outcome seen."""
        if self.response is None:
            return np.ones(len(study))
        return np.maximum(expit(self.response(study)), FOLLOW_UP_FLOOR)
