"""Fitting scikit-learn estimators reproducibly, without touching the user's object."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def fit_estimator(estimator: Any, x: NDArray, y: NDArray, weight: NDArray) -> Any:
    """Fit a seeded clone of ``estimator``, or a "linear" or "logistic" regression.

    Weights are passed where the estimator takes them. Without them it is still a
    valid, if less efficient, nuisance model.
    """
    # scikit-learn takes a second to import, and most fits never need it.
    from sklearn.base import clone
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import Pipeline, make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(estimator, str):
        linear = estimator == "linear"
        regression = LinearRegression() if linear else LogisticRegression(max_iter=1000)
        estimator = make_pipeline(StandardScaler(), regression)
    model = clone(estimator)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, 0))
    prefix, last = "", model
    if isinstance(model, Pipeline):
        prefix, last = f"{model.steps[-1][0]}__", model.steps[-1][1]
    weights = {}
    if np.ptp(weight) > 0 and has_fit_parameter(last, "sample_weight"):
        weights[f"{prefix}sample_weight"] = weight / weight.mean()
    return model.fit(np.array(x), np.array(y), **weights)
