"""Fitting scikit-learn estimators reproducibly, without changing the user's object."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._regression.likelihoods import fit_wls

_PROBE_ROWS = 7  # a fitted learner's predictions are tried on this many rows


@dataclass(frozen=True)
class Learner:
    """A user's estimator, and the function that makes its input a data frame with named columns.

    The ``hidden_columns`` are not in its formula, and are not passed to it.
    """

    estimator: Any
    name_columns: Callable[[NDArray], Any]
    hidden_columns: tuple[int, ...] = ()

    @classmethod
    def from_estimator(cls, estimator: Any, name_columns: Callable[[NDArray], Any]) -> "Learner":
        """Keep a copy of the estimator, which later changes to the user's object do not affect."""
        from sklearn.base import clone

        return cls(deepcopy(clone(estimator)), name_columns)  # a frozen estimator is its own clone

    def as_array(self, x: NDArray) -> NDArray:
        """Return a copy of the columns that the estimator may see."""
        return np.delete(x, list(self.hidden_columns), axis=1)

    def as_frame(self, x: NDArray) -> Any:
        """Return the columns that the estimator may see, as a data frame."""
        return self.name_columns(self.as_array(x))


def unwrapped(model: Any) -> Any:
    """Return the estimator itself, whether or not it is in a ``Learner``."""
    return model.estimator if isinstance(model, Learner) else model


@dataclass(frozen=True)
class FittedLearner:
    """A fitted estimator whose predictions are checked.

    ``prepare`` turns x into the array or data frame that it takes. ``option`` is the name of the
    argument through which the user gave it, for messages.
    """

    model: Any
    prepare: Callable[[NDArray], Any]
    option: str

    def predict_mean(self, x: NDArray) -> NDArray:
        """Return a regressor's prediction, or a classifier's probability of its second class."""
        if hasattr(self.model, "predict_proba"):
            return self.checked_predictions("predict_proba", x)[:, 1]
        return self.checked_predictions("predict", x)[:, 0]

    def probability_of(self, x: NDArray, labels: NDArray) -> NDArray:
        """Return a classifier's probability of each row's label."""
        is_label = self.model.classes_ == labels[:, None]
        return (self.checked_predictions("predict_proba", x) * is_label).sum(axis=1)

    def checked_predictions(self, method: str, x: NDArray) -> NDArray:
        """Call "predict" or "predict_proba", and return valid values with one row per patient."""
        name = f"{self.option}={type(self.model).__name__}"
        is_classifier = method != "predict"
        try:
            values = np.asarray(getattr(self.model, method)(self.prepare(x)), dtype=float)
        except (ValueError, TypeError, LookupError) as error:
            raise ValueError(
                f"{name} could not predict: {error}. Check it, or use another."
            ) from error
        n_columns = len(getattr(self.model, "classes_", (0, 1))) if is_classifier else 1
        if values.size != len(x) * n_columns or len(values) != len(x):
            problem = f"an array of shape {values.shape} for {len(x)} patients"
        elif not np.isfinite(values).all():
            problem = "missing or infinite values"
        elif is_classifier and ((values < 0).any() or not np.allclose(values.sum(axis=1), 1, 1e-3)):
            problem = "probabilities that are negative or do not add up to 1"
        else:
            return values.reshape(len(x), n_columns)
        raise ValueError(f"{name} predicted {problem}. Check its {method}, or use another.")


def fit_estimator(
    learner: Any, x: NDArray, y: NDArray, weight: NDArray, option: str, hint: str = ""
) -> FittedLearner:
    """Fit a seeded clone of an estimator or ``Learner``, or a "linear" or "logistic" regression.

    A ``Learner`` is given a data frame, or an array if that fails. If both fail, the error names
    the user's ``option`` and ends with the ``hint``.
    """
    if isinstance(learner, str) and learner == "linear":
        # Older scikit-learns have no cut-off for collinear terms, and so fit their rounding errors.
        return FittedLearner(fit_wls(x, y, weight), np.asarray, option)
    if not isinstance(learner, Learner):
        return FittedLearner(_fit_clone(learner, np.array, x, y, weight), np.array, option)
    estimator = learner.estimator
    input_forms = [learner.as_frame, learner.as_array]
    if hasattr(estimator, "n_features_in_") and not hasattr(estimator, "feature_names_in_"):
        input_forms = [learner.as_array]  # it is frozen, and was fitted to an array
    errors = []
    for prepare in input_forms:
        try:
            fitted = FittedLearner(_fit_clone(estimator, prepare, x, y, weight), prepare, option)
            if prepare is not input_forms[-1]:  # some fit to a frame, but predict only for an array
                method = "predict_proba" if hasattr(fitted.model, "predict_proba") else "predict"
                fitted.checked_predictions(method, x[:_PROBE_ROWS])
            return fitted
        except Warning:
            raise
        except Exception as error:  # libraries refuse a frame, or its names, in their own ways
            errors.append(error)
    raise ValueError(
        f"{option}={type(estimator).__name__} could not be fitted: {errors[0]}. It is given the "
        f"formula's terms, as numbers, under the names {list(learner.as_frame(x[:1]).columns)}. "
        f"{hint}".strip()
    ) from errors[0]


def _fit_clone(estimator: Any, prepare: Callable, x: NDArray, y: NDArray, weight: NDArray) -> Any:
    """Fit a seeded clone with weights, or to resampled rows if it takes no weights."""
    # scikit-learn takes a second to import, and most fits never need it.
    from sklearn import config_context
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    if isinstance(estimator, str):
        estimator = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    # Weights are routed here by name, which the user's own routing would refuse.
    with config_context(enable_metadata_routing=False):
        model = _seeded_clone(estimator)
        fit_params = {}
        if np.ptp(weight) > 0:
            keyword = _weight_keyword(model)
            if keyword:
                fit_params[keyword] = weight / weight.mean()
            else:
                rows = _systematic_resample(weight)
                x, y = x[rows], y[rows]
        model.fit(prepare(x), np.array(y), **fit_params)
        return model


def _seeded_clone(estimator: Any) -> Any:
    """Clone the estimator, and give a seed to every estimator and splitter in it that lacks one."""
    from sklearn.base import clone

    model = clone(estimator)
    params = model.get_params()
    seeds = {name: 0 for name in params if name.endswith("random_state") and params[name] is None}
    for value in params.values():
        if hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            value.random_state = 0  # clone() copied the splitter, so the user's is unchanged
    if seeds:
        model.set_params(**seeds)
    return model


def _weight_keyword(model: Any) -> str | None:
    """The argument of ``fit`` that is sure to carry weights to the final learner, if any."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(model, Pipeline):
        step_name, last_step = model.steps[-1]
        keyword = _weight_keyword(last_step)
        return f"{step_name}__{keyword}" if keyword else None
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):
        return _weight_keyword(model.estimator)
    nested = [value for value in model.get_params().values() if hasattr(value, "fit")]
    all_take_weights = all(has_fit_parameter(part, "sample_weight") for part in [model, *nested])
    return "sample_weight" if all_take_weights else None


def _systematic_resample(weight: NDArray) -> NDArray:
    """Index as many rows as there are, each repeated in proportion to its weight."""
    cumulative = np.cumsum(weight)
    positions = (np.arange(len(weight)) + 0.5) / len(weight) * cumulative[-1]
    return np.searchsorted(cumulative, positions)
