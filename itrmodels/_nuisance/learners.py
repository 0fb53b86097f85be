"""Fitting scikit-learn estimators reproducibly, without touching the user's object."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._regression.likelihoods import Plane, coefficients

_PROBE_ROWS = 7  # a few, on which a learner's predictions are tried


@dataclass(frozen=True)
class Learner:
    """A user's estimator, and how to give it named columns.

    The ``unseen`` columns are not its formula's, and are kept from it.
    """

    estimator: Any
    named: Callable[[NDArray], Any]
    unseen: tuple[int, ...] = ()

    @classmethod
    def of(cls, estimator: Any, named: Callable[[NDArray], Any]) -> "Learner":
        """With a copy of the estimator, which later changes to the user's own do not reach."""
        from sklearn.base import clone

        return cls(deepcopy(clone(estimator)), named)  # a frozen estimator is its own clone

    def array(self, x: NDArray) -> NDArray:
        """A copy of its columns."""
        return np.delete(x, list(self.unseen), axis=1)

    def frame(self, x: NDArray) -> Any:
        """The same under their names."""
        return self.named(self.array(x))


def unwrapped(model: Any) -> Any:
    """The estimator itself, whether or not it is in a ``Learner``."""
    return model.estimator if isinstance(model, Learner) else model


@dataclass(frozen=True)
class Fitted:
    """A fitted estimator, the form in which it takes its rows, and the ``option`` that named it."""

    model: Any
    form: Callable[[NDArray], Any]
    option: str

    def mean(self, x: NDArray) -> NDArray:
        """A regressor's prediction, or a classifier's probability of its second class."""
        if hasattr(self.model, "predict_proba"):
            return self.predictions("predict_proba", x)[:, 1]
        return self.predictions("predict", x)[:, 0]

    def chance_of(self, x: NDArray, labels: NDArray) -> NDArray:
        """A classifier's probability of each row's label."""
        chosen = self.model.classes_ == labels[:, None]
        return (self.predictions("predict_proba", x) * chosen).sum(axis=1)

    def predictions(self, method: str, x: NDArray) -> NDArray:
        """As (row, class or 1), and checked."""
        name, is_classifier = f"{self.option}={type(self.model).__name__}", method != "predict"
        try:
            values = np.asarray(getattr(self.model, method)(self.form(x)), dtype=float)
        except (ValueError, TypeError, LookupError) as error:
            raise ValueError(
                f"{name} could not predict: {error}. Check it, or use another."
            ) from error
        shape = len(x), len(getattr(self.model, "classes_", (0, 1))) if is_classifier else 1
        if values.size != np.prod(shape) or len(values) != len(x):
            problem = f"an array of shape {values.shape} for {len(x)} patients"
        elif not np.isfinite(values).all():
            problem = "missing or infinite values"
        elif is_classifier and ((values < 0).any() or not np.allclose(values.sum(axis=1), 1, 1e-3)):
            problem = "probabilities that are negative or do not add up to 1"
        else:
            return values.reshape(shape)
        raise ValueError(f"{name} predicted {problem}. Check its {method}, or use another.")


def fit_estimator(
    learner: Any, x: NDArray, y: NDArray, weight: NDArray, option: str, context: str = ""
) -> Fitted:
    """Fit a seeded clone of an estimator or ``Learner``, or a "linear" or "logistic" regression.

    A learner gets named columns, or else an array. Any ``context`` is added if it fails on both.
    """
    if isinstance(learner, str) and learner == "linear":
        # Older scikit-learns have no cut-off for collinear terms, and so fit their rounding errors.
        return Fitted(Plane(*coefficients(x, y, weight)), np.asarray, option)
    if not isinstance(learner, Learner):
        return Fitted(_fit(learner, np.array, x, y, weight), np.array, option)
    estimator, forms, errors = learner.estimator, [learner.frame, learner.array], []
    if hasattr(estimator, "n_features_in_") and not hasattr(estimator, "feature_names_in_"):
        forms = [learner.array]  # it is frozen, and was fitted to an array
    for form in forms:
        try:
            model = _fit(estimator, form, x, y, weight)
            if form is not forms[-1]:  # some take a frame to fit, and only an array to predict
                method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
                Fitted(model, form, option).predictions(method, x[:_PROBE_ROWS])
            return Fitted(model, form, option)
        except Warning:
            raise
        except Exception as error:  # libraries refuse a frame, or its names, in their own ways
            errors.append(error)
    raise ValueError(
        f"{option}={type(estimator).__name__} could not be fitted: {errors[0]}. It is given the "
        f"formula's terms, as numbers, under the names {list(learner.frame(x[:1]).columns)}. "
        f"{context}".strip()
    ) from errors[0]


def _fit(estimator: Any, form: Callable, x: NDArray, y: NDArray, weight: NDArray) -> Any:
    # scikit-learn takes a second to import, and most fits never need it.
    from sklearn import config_context
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    if isinstance(estimator, str):
        estimator = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    # Weights are routed here by name, which the user's own routing would refuse.
    with config_context(enable_metadata_routing=False):
        model, weights = _seeded(estimator), {}
        if np.ptp(weight) > 0:
            if keyword := _weight_keyword(model):
                weights[keyword] = weight / weight.mean()
            else:
                rows = _in_proportion(weight)
                x, y = x[rows], y[rows]
        model.fit(form(x), np.array(y), **weights)
        return model


def _seeded(estimator: Any) -> Any:
    """A clone in which every estimator and splitter that lacks a seed has one."""
    from sklearn.base import clone

    model = clone(estimator)
    params = model.get_params()
    unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
    for value in params.values():
        if hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            value.random_state = 0  # clone() copied it
    if unseeded:
        model.set_params(**dict.fromkeys(unseeded, 0))
    return model


def _weight_keyword(model: Any) -> str | None:
    """The argument of ``fit`` that is sure to carry weights to the final learner."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):
        return _weight_keyword(model.estimator)
    inside = [value for value in model.get_params().values() if hasattr(value, "fit")]
    takes = all(has_fit_parameter(part, "sample_weight") for part in [model, *inside])
    return "sample_weight" if takes else None


def _in_proportion(weight: NDArray) -> NDArray:
    """Rows repeated in proportion to their weights, for a learner that takes none."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(len(weight)) + 0.5) / len(weight) * total[-1])
