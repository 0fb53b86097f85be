"""How much of each patient's contrast the model missed, judged from its residuals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax

from itrmodels.effects.levels import Levels
from itrmodels.effects.prognosis import Prognosis
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.regression.basis import LINE
from itrmodels.regression.least_squares import least_squares
from itrmodels.trials.folds import at_most

# These only bound the work: more rows, landmarks or grid points change little.
_ROWS, _RELEVANCE_ROWS, _LANDMARKS, _GRID = 10_000, 300, 150, 400
# The basis holds the broad shapes, so the process forgets, to exp(-3), over half the mean distance.
_DECAY = 6


@dataclass(frozen=True)
class _Process:
    """A process of unit variance with an exponential covariance, rough enough to hold a step.

    It varies with the covariates that ``model``'s contrast depends on, each times its ``stretch``.
    """

    model: AdaptiveModel
    stretch: NDArray
    landmarks: NDArray
    reach: float
    whitening: NDArray

    @classmethod
    def of(cls, model: AdaptiveModel, x: NDArray) -> "_Process | None":
        """None where the contrast depends on nothing."""
        stretch = model.relevance(x[at_most(_RELEVANCE_ROWS, len(x))]) / model.basis.scale
        landmarks = _places(model, stretch, x[at_most(_LANDMARKS, len(x))])
        among = cdist(landmarks, landmarks)
        if not among.any():
            return None
        reach = among.mean() / _DECAY
        values, vectors = np.linalg.eigh(np.exp(-among / reach))
        kept = values > 1e-9 * values[-1]
        return cls(model, stretch, landmarks, reach, vectors[:, kept] / np.sqrt(values[kept]))

    def __call__(self, x: NDArray) -> NDArray:
        """Features whose coefficients are independent and standard normal."""
        distance = cdist(_places(self.model, self.stretch, x), self.landmarks)
        return np.exp(-distance / self.reach) @ self.whitening


def _places(model: AdaptiveModel, stretch: NDArray, x: NDArray) -> NDArray:
    # A line often has the right direction, so the fit is a coordinate, as long as the others.
    return np.column_stack([x * stretch, np.sqrt(2) * model.contrast(x)])


@dataclass(frozen=True)
class Misfit:
    """The posterior of the shape that a model missed, on the scale of its linear predictor.

    The shape is a Gaussian process, less what the fit took of it: ``absorbed`` turns the fit's
    error into that part of each feature. ``moments`` are the second moments of the features'
    coefficients, and ``variance`` is the process's.
    """

    process: _Process
    absorbed: NDArray
    moments: NDArray
    variance: float

    @classmethod
    def of(
        cls, model: AdaptiveModel, prognosis: Prognosis, rule: int, is_part: bool = False
    ) -> "Misfit | None":
        """From the residuals of one rule's patients. None where its contrast is constant.

        Where their study ``is_part`` of a pool, its own average effect is no missed shape.
        """
        kept, plus = prognosis.rows.of_rule(rule, _ROWS)
        x = prognosis.rows.x[kept]
        working, precision = (values[kept] for values in _independent_rows(prognosis))
        if (process := _Process.of(model, x)) is None:
            return None
        code = plus - np.average(plus, weights=precision)
        shapes, error, weight = process(x), _error(model, x), precision * code**2
        absorbed, linear = _absorbed(shapes, error, weight), model.linear(model.basis(x))
        left = shapes - error @ absorbed
        residual = working - prognosis.rows.aligned(np.where(plus, linear[1], linear[0]), kept)
        residual -= is_part * code * ((precision * code) @ residual / weight.sum())
        information, axes = np.linalg.eigh((shapes.T * weight) @ left)
        score = (precision * code * residual) @ shapes @ axes
        # The process has unit variance, of which the landmarks miss a part that no fit can take.
        size = np.average(1 + (left**2 - shapes**2).sum(axis=1), weights=weight)
        candidates = _prior_sample(model, x, precision) / max(size, 1e-300)
        moments, variance = _posterior(candidates, np.maximum(information, 0), score)
        return cls(process, absorbed, axes @ moments @ axes.T, variance)

    def __call__(self, x: NDArray) -> NDArray:
        """Each row's posterior mean square of the missed shape."""
        shapes = self.process(x)
        left = shapes - _error(self.process.model, x) @ self.absorbed
        between_landmarks = self.variance * np.maximum(1 - (shapes**2).sum(axis=1), 0)
        return np.einsum("ij,ij->i", left @ self.moments, left) + between_landmarks


def _independent_rows(prognosis: Prognosis) -> tuple[NDArray, NDArray]:
    """The response, less any groups' levels, and its precision.

    Blocking makes a mean contrast more precise than its rows, but not a rough shape.
    """
    residual, precision, weight = prognosis.residual, prognosis.precision, prognosis.rows.weight
    design_effect = prognosis.design_effect
    if (levels := Levels.of(prognosis)) is not None:
        residual, design_effect = (residual - levels.level(prognosis)) / levels.kept, 0.0
    working = prognosis.working + np.sqrt(weight / precision) * (residual - prognosis.residual)
    alone = np.average(weight * residual**2, weights=precision)
    return working, precision / max(design_effect, alone, 1e-12)


def _error(model: AdaptiveModel, x: NDArray) -> NDArray:
    """E, such that ``E @ E.T`` is the posterior covariance of the linear predictor's contrast."""
    return (model.posterior.root * ([-1, 1] @ model.by_arm) @ model.basis(x, model.term)).T


def _posterior(candidates: NDArray, information: NDArray, score: NDArray) -> tuple[NDArray, float]:
    """Second moments of independent coefficients, and their variance, averaged over candidates."""
    signal = candidates[:, None] * information
    spread = candidates[:, None] / (1 + signal)
    mean = spread * score
    chance = softmax((mean * score - np.log1p(signal)).sum(axis=1) / 2)
    return (mean.T * chance) @ mean + np.diag(chance @ spread), float(chance @ candidates)


def _prior_sample(model: AdaptiveModel, x: NDArray, weight: NDArray) -> NDArray:
    """Equally likely values of the missed variance.

    An expansion's later terms are seldom larger than its earlier ones. So the SD is uniform, up
    to that of the curves or, half as likely, up to that of the whole contrast. Both are posterior
    means, so curves that the data could not rule out count too.
    """
    terms, share = model.basis(x), weight / weight.sum()
    fitted = np.column_stack([[-1, 1] @ model.linear(terms), _error(model, x)])
    unused = (model.spare * (terms**2 @ share))[model.basis.kind > LINE].sum()
    curves = (share @ (fitted - least_squares(x, fitted, weight)) ** 2).sum() + unused
    bounds = curves, curves, (share @ (fitted - share @ fitted) ** 2).sum() + unused
    return np.outer(bounds, ((np.arange(_GRID) + 0.5) / _GRID) ** 2).ravel()


def _absorbed(shapes: NDArray, error: NDArray, weight: NDArray) -> NDArray:
    """A, such that a fit with this posterior ``error`` takes ``error @ A`` of the shapes."""
    leverage, axes = np.linalg.eigh((error.T * weight) @ error)
    # It fits no more than all.
    return (axes / np.maximum(leverage, 1)) @ axes.T @ ((error.T * weight) @ shapes)
