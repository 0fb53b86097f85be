"""Fitting scikit-learn estimators reproducibly, without touching the user's object."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.regression.least_squares import Plane, coefficients


@dataclass(frozen=True)
class Learner:
    """A user's estimator, and how to give it named columns should it ask for them.

    The ``unseen`` columns are not its formula's, and are kept from it.
    """

    estimator: Any
    named: Callable[[NDArray], Any]
    unseen: tuple[int, ...] = ()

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
    """A fitted estimator, and the form in which it takes its rows."""

    model: Any
    form: Callable[[NDArray], Any]

    def mean(self, x: NDArray) -> NDArray:
        """A regressor's prediction, or a classifier's probability of its second class."""
        if hasattr(self.model, "predict_proba"):
            return self.model.predict_proba(self.form(x))[:, 1]
        return np.ravel(self.model.predict(self.form(x)))

    def chance_of(self, x: NDArray, labels: NDArray) -> NDArray:
        """A classifier's probability of each row's label."""
        chosen = self.model.classes_ == labels[:, None]
        return (self.model.predict_proba(self.form(x)) * chosen).sum(axis=1)


def fit_estimator(learner: Any, x: NDArray, y: NDArray, weight: NDArray) -> Fitted:
    """Fit a seeded clone of an estimator or ``Learner``, or a "linear" or "logistic" regression."""
    if isinstance(learner, str) and learner == "linear":
        # Older scikit-learns have no cut-off for collinear terms, and so fit their rounding errors.
        return Fitted(Plane(*coefficients(x, y, weight)), np.asarray)
    if not isinstance(learner, Learner):
        return _fit(learner, np.array, x, y, weight)
    with suppress(ValueError, TypeError, IndexError, KeyError, AttributeError):
        return _fit(learner.estimator, learner.array, x, y, weight)
    try:
        return _fit(learner.estimator, learner.frame, x, y, weight)
    except (ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
        raise ValueError(
            f"{type(learner.estimator).__name__} could not be fitted: {error}. It is given the "
            f"formula's terms, as numbers, under the names {list(learner.frame(x[:1]).columns)}."
        ) from error


def _fit(estimator: Any, form: Callable, x: NDArray, y: NDArray, weight: NDArray) -> Fitted:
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
        return Fitted(model.fit(form(x), np.array(y), **weights), form)


def _seeded(estimator: Any) -> Any:
    """A clone in which every estimator and splitter that lacks a seed has one."""
    from sklearn.base import clone

    model = clone(estimator)
    params = model.get_params()
    unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
    for value in params.values():
        if hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            value.random_state = 0  # clone() copied it
    return model.set_params(**dict.fromkeys(unseeded, 0))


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
