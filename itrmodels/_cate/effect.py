"""A rule's estimate of each patient's effect, with an allowance for the model's lack of fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax

from itrmodels._cate.prediction import ArmMeans
from itrmodels.nuisance.filling import Filler
from itrmodels.regression.basis import LINE
from itrmodels.regression.least_squares import least_squares
from itrmodels.trials.costs import FREE, Price
from itrmodels.trials.folds import at_most, row_blocks

_LANDMARKS = 150  # this only bounds the work; more change little
# The basis holds the broad shapes, so the covariance falls to exp(-3) at half the mean distance.
_DECAY = 6


@dataclass(frozen=True)
class Residuals:
    """Patients' terms, and their parts in the score and the information of the linear contrast."""

    x: NDArray
    score: NDArray
    information: NDArray


class LackOfFit:
    """A Gaussian process for the shape that the model missed (Kennedy and O'Hagan, 2001).

    Its covariance is exponential, which is rough enough to hold a step. It varies with the
    covariates that the contrast depends on, and with the fitted contrast. Its variance is
    estimated from the residuals, allowing for the part of any shape that the fit has absorbed.
    """

    def __init__(self, model: ArmMeans, residuals: Residuals) -> None:
        x, weight = residuals.x, residuals.information
        self.model = model
        self.stretch = model.relevance(x[at_most(2 * _LANDMARKS, len(x))]) / model.basis.scale
        self.landmarks = self._coordinates(x[at_most(_LANDMARKS, len(x))])
        distances = cdist(self.landmarks, self.landmarks)
        self.length = distances.mean() / _DECAY
        if not self.length:
            return
        values, vectors = np.linalg.eigh(np.exp(-distances / self.length))
        kept = values > 1e-9 * values[-1]
        self.whitening = vectors[:, kept] / np.sqrt(values[kept])
        features, error = self._features(x), model.linear_contrast_error(x)
        leverage, axes = np.linalg.eigh((error.T * weight) @ error)
        self.absorbed = (axes / np.maximum(leverage, 1)) @ axes.T @ ((error.T * weight) @ features)
        left = features - error @ self.absorbed
        information, axes = np.linalg.eigh((features.T * weight) @ left)
        score = residuals.score @ features @ axes
        size = np.average(1 + (left**2 - features**2).sum(axis=1), weights=weight)
        variances = prior_variances(model, x, weight)[:, None] / max(size, 1e-300)
        signal = variances * np.maximum(information, 0)
        mean = variances / (1 + signal) * score
        posterior = softmax((mean * score - np.log1p(signal)).sum(axis=1) / 2)
        moments = (mean.T * posterior) @ mean + np.diag(posterior @ (variances / (1 + signal)))
        self.moments, self.variance = axes @ moments @ axes.T, posterior @ variances[:, 0]

    def _coordinates(self, x: NDArray) -> NDArray:
        return np.column_stack([x * self.stretch, np.sqrt(2) * self.model.contrast(x)])

    def _features(self, x: NDArray) -> NDArray:
        """Nyström features, whose coefficients are independent and standard normal."""
        distances = cdist(self._coordinates(x), self.landmarks)
        return np.exp(-distances / self.length) @ self.whitening

    def __call__(self, x: NDArray) -> NDArray:
        """Each row's posterior mean square of the missed shape, on the outcome's scale."""
        squares = np.zeros(len(x))
        for block in row_blocks(len(x), 4 * _LANDMARKS) if self.length else ():
            features = self._features(x[block])
            left = features - self.model.linear_contrast_error(x[block]) @ self.absorbed
            between_landmarks = self.variance * np.maximum(1 - (features**2).sum(axis=1), 0)
            squares[block] = np.einsum("ij,ij->i", left @ self.moments, left) + between_landmarks
        return squares * self.model.gradient(x)[1] ** 2


def prior_variances(model: ArmMeans, x: NDArray, weight: NDArray) -> NDArray:
    """Equally likely values of the missed shape's variance.

    An expansion's later terms are seldom larger than its earlier ones. So the SD is uniform, up
    to that of the curves or, half as likely, up to that of the whole contrast. Both are posterior
    means, so curves that the data could not rule out count too.
    """
    share = weight / weight.sum()
    fitted = np.column_stack([[-1, 1] @ model.linear(x), model.linear_contrast_error(x)])
    unused = (model.unused_variance * (model.basis(x) ** 2 @ share))[model.basis.kind > LINE].sum()
    curves = (share @ (fitted - least_squares(x, fitted, weight)) ** 2).sum() + unused
    whole = (share @ (fitted - share @ fitted) ** 2).sum() + unused
    return np.outer([curves, curves, whole], ((np.arange(400) + 0.5) / 400) ** 2).ravel()


@dataclass(frozen=True)
class Effect:
    """The plus arm's advantage: the model's contrast, turned the good way, and ``adjustment``.

    It is net of the ``price``. The adjustment holds any AIPW correction and what donors' rules
    lend, and has the variance ``adjustment_variance``. ``second_outcome`` has the probability that
    its effect is like this one, and the share that it added to the information.
    """

    model: ArmMeans
    direction: int
    adjustment: Callable[[NDArray], NDArray]
    filler: Filler | None
    adjustment_variance: float
    residuals: Residuals | None = None
    price: Price = FREE
    second_outcome: tuple[float, float] | None = None

    def filled(self, x: NDArray) -> NDArray:
        """The terms, with missing values imputed as they were in the fit."""
        return x if self.filler is None else self.filler(x)

    def __call__(self, x: NDArray) -> NDArray:
        x = self.filled(x)
        return self.direction * self.model.contrast(x) + self.adjustment(x) - self.price(x)

    def variance_components(self, x: NDArray) -> NDArray:
        """The model's three, with the lack of fit and the adjustment's variance in the second."""
        x = self.filled(x)
        components = self.model.variance_components(x)
        components[1] += self.adjustment_variance
        if self._lack_of_fit is not None:
            components[1] += self._lack_of_fit(x)
        return components

    def se(self, x: NDArray) -> NDArray:
        """The posterior SD."""
        return np.sqrt(self.variance_components(x).sum(axis=0))

    @cached_property
    def _lack_of_fit(self) -> LackOfFit | None:
        return None if self.residuals is None else LackOfFit(self.model, self.residuals)

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_lack_of_fit"}
