"""Competing learners.

Those in ``ALONE`` fit one study and return a decision function. Those in ``BORROWING`` fit
both studies, and return a function of the covariates and the study, 0 or 1.
"""

import numpy as np
import statsmodels.api as sm
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV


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


def policy_tree(x, treated, y, confounded=False):
    from econml.policy import DRPolicyTree

    model = DRPolicyTree(
        model_regression=_forest(),
        model_propensity=_propensity(confounded),
        max_depth=2,
        random_state=0,
    ).fit(y, treated, X=x)
    return lambda new: model.predict(new) - 0.5


def _pooled_regression(model, x, treated, y, study):
    """Covariates by trial and by arm, with each trial's mean and average effect unpenalized."""
    centre, scale = x.mean(axis=0), x.std(axis=0)

    def design(x, treated, study):
        code, trial = (np.broadcast_to(2.0 * v - 1, len(x))[:, None] for v in (treated, study))
        free = np.hstack([np.ones_like(code), trial, code, code * trial])
        return free, np.hstack([(x - centre) / scale * column[:, None] for column in free.T])

    free, penalized = design(x, treated, study)
    solve = np.linalg.pinv(free)
    coef = model.fit(penalized - free @ (solve @ penalized), y - free @ (solve @ y)).coef_
    average = solve @ (y - penalized @ coef)

    def rule(new, study):
        plus, minus = (np.hstack(design(new, arm, study)) for arm in (1, 0))
        return (plus - minus) @ np.concatenate([average, coef])

    return rule


def pooled_ridge(x, treated, y, study, confounded=False):
    return _pooled_regression(RidgeCV(np.logspace(-1, 6, 29)), x, treated, y, study)


def pooled_lasso(x, treated, y, study, confounded=False):
    return _pooled_regression(LassoCV(cv=5, max_iter=5000), x, treated, y, study)


def pooled_forest(x, treated, y, study, confounded=False):
    effect = causal_forest(np.column_stack([x, study]), treated, y, confounded)
    return lambda new, study: effect(np.column_stack([new, np.full(len(new), study)]))


ALONE = {
    "OLS": least_squares,
    "lasso": lasso,
    "causal forest": causal_forest,
    "policy forest": policy_forest,
}
BORROWING = {
    "pooled ridge": pooled_ridge,
    "pooled lasso": pooled_lasso,
    "pooled forest": pooled_forest,
}
PEERS = [*ALONE, *BORROWING]
