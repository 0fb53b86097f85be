"""Competing learners. Each fits one study and returns a decision function."""

import numpy as np
import statsmodels.api as sm
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegression


def _interactions(x, treated):
    ones = np.column_stack([np.ones(len(x)), x])
    return np.column_stack([x, (treated - 0.5)[:, None] * ones])


def _linear_rule(coef):
    return lambda x: coef[-x.shape[1] - 1] + x @ coef[-x.shape[1] :]


def _forest():
    return RandomForestRegressor(50, min_samples_leaf=5, random_state=0)


def _propensity(confounded):
    return LogisticRegression() if confounded else DummyClassifier(strategy="prior")


def least_squares(x, treated, y, confounded=False):
    return _linear_rule(sm.OLS(y, sm.add_constant(_interactions(x, treated))).fit().params)


def lasso(x, treated, y, confounded=False):
    centre = x.mean(axis=0)
    design = _interactions(x - centre, treated)
    scale = design.std(axis=0)
    rule = _linear_rule(LassoCV(cv=5, max_iter=5000).fit(design / scale, y).coef_ / scale)
    return lambda new: rule(new - centre)


def causal_forest(x, treated, y, confounded=False):
    from econml.dml import CausalForestDML

    model = CausalForestDML(
        model_y=_forest(),
        model_t=_propensity(confounded),
        discrete_treatment=True,
        n_jobs=1,
        random_state=0,
    )
    return model.fit(y, treated, X=x).effect


def policy_forest(x, treated, y, confounded=False):
    from econml.policy import DRPolicyForest

    model = DRPolicyForest(
        model_regression=_forest(),
        model_propensity=_propensity(confounded),
        n_jobs=1,
        random_state=0,
    ).fit(y, treated, X=x)
    return lambda new: model.predict(new) - 0.5


PEERS = {
    "OLS": least_squares,
    "lasso": lasso,
    "causal forest": causal_forest,
    "policy forest": policy_forest,
}
