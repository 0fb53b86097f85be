"""How much of a contrast the model missed, as a variance component of its residuals."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax

from itrmodels.effects.prognosis import Prognosis
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.regression.least_squares import least_squares
from itrmodels.trials.folds import at_most

# These only bound the work: more rows, landmarks or grid points change little.
_ROWS, _RELEVANCE_ROWS, _LANDMARKS, _GRID = 10_000, 300, 150, 400
# The basis holds the broad shapes, so the process forgets, to exp(-3), over half the mean distance.
_DECAY = 6


def missed_variance(model: AdaptiveModel, prognosis: Prognosis, rule: int) -> float:
    """The posterior mean square of what ``model`` misses, on the scale of its linear predictor.

    The missed shape is a Gaussian process in the covariates that the contrast depends on.
    """
    kept, plus = prognosis.rows.of_rule(rule, _ROWS)
    x, precision = prognosis.rows.x[kept], prognosis.precision[kept] / prognosis.design_effect
    places = x * model.relevance(x[at_most(_RELEVANCE_ROWS, len(x))]) / model.basis.scale
    # A line often has the right direction, so the fit is a coordinate, as long as the others.
    places = np.column_stack([places, np.sqrt(2) * model.contrast(x)])
    if not np.ptp(places, axis=0).any():
        return 0.0
    terms, shapes = model.basis(x), _process(places)
    code = plus - np.average(plus, weights=precision)
    weight, linear = precision * code**2, model.linear(terms)
    error = (model.posterior.root * ([-1, 1] @ model.by_arm) @ terms[model.term]).T
    left = _unfitted(shapes, error, weight)
    residual = prognosis.working[kept] - np.where(plus, linear[1], linear[0])
    information, axes = np.linalg.eigh((shapes.T * weight) @ left)
    score = (precision * code * residual) @ shapes @ axes
    # The process has unit variance, of which the landmarks miss a part that no fit can take.
    size = np.average(1 + (left**2 - shapes**2).sum(axis=1), weights=weight)
    candidates = _prior_sample(x, linear[1] - linear[0], error, precision)
    variance = candidates[:, None] / max(size, 1e-300)
    signal = variance * np.maximum(information, 0)
    log_likelihood = (variance * score**2 / (1 + signal) - np.log1p(signal)).sum(axis=1) / 2
    return float(softmax(log_likelihood) @ candidates)


def _prior_sample(x: NDArray, contrast: NDArray, error: NDArray, weight: NDArray) -> NDArray:
    """Equally likely values of the missed variance.

    An expansion's later terms are seldom larger than its earlier ones. So the SD is uniform, up
    to that of the curves that were found or, half as likely, up to that of the whole contrast.
    """
    share = weight / weight.sum()
    curves = share @ (contrast - least_squares(x, contrast, weight)) ** 2
    whole = np.column_stack([contrast, error])
    bounds = curves, curves, (share @ (whole - share @ whole) ** 2).sum()
    return np.outer(bounds, ((np.arange(_GRID) + 0.5) / _GRID) ** 2).ravel()


def _unfitted(shapes: NDArray, error: NDArray, weight: NDArray) -> NDArray:
    """What a fit whose posterior covariance is ``error @ error.T`` would leave of these shapes."""
    leverage, axes = np.linalg.eigh((error.T * weight) @ error)
    fitting = error @ (axes / np.sqrt(np.maximum(leverage, 1)))  # it fits no more than all
    return shapes - fitting @ ((fitting.T * weight) @ shapes)


def _process(places: NDArray) -> NDArray:
    """Features of a process with an exponential covariance, rough enough to hold a step."""
    landmarks = places[at_most(_LANDMARKS, len(places))]
    among = cdist(landmarks, landmarks)
    reach = (among.mean() or 1.0) / _DECAY
    values, vectors = np.linalg.eigh(np.exp(-among / reach))
    kept = values > 1e-9 * values[-1]
    return np.exp(-cdist(places, landmarks) / reach) @ (vectors[:, kept] / np.sqrt(values[kept]))
