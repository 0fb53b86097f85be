"""Weighted least squares that copes with any scale, rank and number of rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.trials.folds import row_blocks
from itrmodels.trials.study import varies


@dataclass(frozen=True)
class Plane:
    """A linear regression, which is ``mean`` at the ``center``."""

    center: NDArray
    mean: NDArray
    coef: NDArray

    def predict(self, x: NDArray) -> NDArray:
        """Its value for each row."""
        return self.mean + x @ self.coef - self.center @ self.coef


def least_squares(x: NDArray, y: NDArray, weight: NDArray) -> NDArray:
    """Fitted values of the weighted regression of ``y`` on an intercept and ``x``."""
    return Plane(*coefficients(x, y, weight)).predict(x)


def coefficients(x: NDArray, y: NDArray, weight: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """That regression's means of ``x`` and ``y``, and its slopes."""
    weight = weight / weight.sum()
    center, mean = weight @ x, weight @ y
    gram, moment = np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1], *y.shape[1:]))
    for block in row_blocks(*x.shape):
        centered = x[block] - center
        weighted = centered.T * weight[block]
        gram += weighted @ centered
        moment += weighted @ (y[block] - mean)
    variance = np.diag(gram)
    # Over many rows, the rounding of its mean would give a constant some variance.
    counts = (variance > 1e-26 * center**2) & varies(x)
    inverse_sd = 1 / np.sqrt(np.where(counts, variance, np.inf))
    scaling = np.outer(inverse_sd, inverse_sd)
    coef = (scaling * np.linalg.pinv(gram * scaling, 1e-12, hermitian=True)) @ moment
    return center, mean, coef
