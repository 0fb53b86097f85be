"""A rule's estimate of each patient's treatment effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from itrmodels.learning.kernels import Decision
from itrmodels.nuisance.filling import Filler
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.trials.folds import row_blocks

_NEIGHBOURS, _COORDINATES, _RELEVANCE_ROWS = 15, 8, 200
# Neighbours are not twins, and the fit has absorbed some of its own misfit, so their residuals'
# covariance shows under half of it. It is also noisy, so an upper limit is taken.
_MISFIT_MULTIPLE, _MISFIT_SES = 2.5, 1.5
_MAX_MISFIT = 0.5  # as a share of the effect's own variance: without a signal there is no shape


@dataclass(frozen=True)
class Effect:
    """The plus arm's advantage: the model's contrast, turned the good way, and ``adjustment``.

    The adjustment holds the arms' costs, any correction for misfit, and what donors' rules
    lend. ``doubt`` is the variance that no term of the model accounts for: that of the average
    contrast, of the correction, and of the basis's curves. ``widening`` multiplies the SD.
    ``score`` is the AIPW contrast of some training patients, with their terms ``x`` and their
    independent ``unit``.
    """

    model: AdaptiveModel
    direction: int
    adjustment: Decision
    filler: Filler | None
    doubt: float
    widening: float
    x: NDArray
    score: NDArray
    unit: NDArray

    def __call__(self, x: NDArray) -> NDArray:
        x = x if self.filler is None else self.filler(x)
        return self.direction * self.model.contrast(x) + self.adjustment(x)

    def se(self, x: NDArray) -> NDArray:
        """The posterior SD, widened by what the posterior leaves out."""
        x = x if self.filler is None else self.filler(x)
        variance = np.empty(len(x))
        for block in row_blocks(len(x), 4 * len(self.model.basis.kind)):
            variance[block] = (self.model.contrast_error(x[block]) ** 2).sum(axis=1)
            variance[block] += self.model.spare_variance(x[block])
        return np.sqrt(self.widening**2 * (variance + self.doubt) + self._misfit)

    @cached_property
    def _misfit(self) -> float:
        """The variance of shapes that the model missed, which makes neighbours' residuals alike."""
        # A patient's repeated rows count once, or they would be each other's only neighbours.
        rows, which = np.unique(np.column_stack([self.unit, self.x]), axis=0, return_inverse=True)
        unit, x = rows[:, 0], rows[:, 1:]
        score = np.bincount(which.ravel(), self.score) / np.bincount(which.ravel())
        fitted = self(x)
        if not np.ptp(fitted) or len(x) <= _NEIGHBOURS:
            return 0.0
        weight = self.model.relevance(x[:_RELEVANCE_ROWS]) / np.where(
            np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf
        )
        # The fitted effect is a coordinate too, since a line often has the right direction.
        places = np.column_stack(
            [(x * weight)[:, np.argsort(-weight * x.std(axis=0))[:_COORDINATES]], 2 * fitted]
        )
        near, residual = KDTree(places).query(places, _NEIGHBOURS + 1)[1], score - fitted
        products = (residual[:, None] * residual[near])[unit[:, None] != unit[near]]
        if not len(products):
            return 0.0
        se = residual.var() * np.sqrt(2 / len(products))  # most pairs are counted twice
        found = _MISFIT_MULTIPLE * products.mean() + _MISFIT_SES * se
        return float(np.clip(found, 0, _MAX_MISFIT * fitted.var()))
