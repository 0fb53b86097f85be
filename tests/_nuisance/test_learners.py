"""A user's learner is treated as scikit-learn would treat it."""

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from itrmodels import SepL
from tests.helpers import stack, trial

DATA = trial(0, 150).rename(columns={"a": "x1", "b": "x2"})


def fit(data=DATA, **options):
    return SepL.from_formula("y ~ x1 + x2", data, "arm", **options).fit(lam=0.1)


def average(results):
    return results.average_effects().table.iloc[0]


def picking(column):
    chosen = make_column_transformer(("passthrough", [column]))
    return make_pipeline(StandardScaler(), chosen, LinearRegression())


def test_a_pipeline_picks_its_column_by_name_or_by_position():
    """In an array, scikit-learn would call the second column x1."""
    expected = average(fit(outcome_model="~ x1"))
    first = make_pipeline(FunctionTransformer(lambda x: x[:, :1]), LinearRegression())
    np.testing.assert_allclose(average(fit(outcome_model=first)), expected)
    with sklearn.config_context(transform_output="pandas"):
        np.testing.assert_allclose(average(fit(outcome_model=picking("x1"))), expected)


def test_later_changes_to_the_users_learner_do_not_affect_the_fit():
    learner = Ridge()
    results = fit(outcome_model=learner)
    learner.set_params(alpha=1e9)
    assert average(results).equals(average(fit(outcome_model=Ridge())))
    assert not hasattr(learner, "coef_")


def test_scikit_learns_settings_reach_the_workers():
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config("threading"):
        alone, shared = (fit(outcome_model=picking("x1")).evaluate(n_jobs=n).table for n in (1, 2))
    np.testing.assert_allclose(shared, alone)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("named", [True, False])
def test_a_frozen_prognostic_score_is_subtracted_as_it_is(named):
    frozen = pytest.importorskip("sklearn.frozen")
    x = DATA[["x1", "x2"]] if named else DATA[["x1", "x2"]].to_numpy()
    score = LinearRegression().fit(x, 2 * DATA.x1)
    estimate = average(fit(outcome_model=frozen.FrozenEstimator(score))).estimate
    assert estimate == pytest.approx((DATA.y - 2 * DATA.x1).groupby(DATA.arm).mean() @ [1, -1])


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda p: p * np.nan, "missing or infinite"),
        (lambda p: 100 * p, "probabilities that are negative or do not add up"),
        (lambda p: p[:, 1], "an array of shape"),
    ],
)
@pytest.mark.parametrize("option", ["propensity", "outcome_model"])
def test_predictions_are_checked_and_the_option_is_named(option, change, problem):
    class Broken(LogisticRegression):
        def predict_proba(self, x):
            return change(super().predict_proba(x))

    with pytest.raises(ValueError, match=f"{option}=Broken predicted {problem}"):
        fit(DATA.eval("y = y > 5"), **{option: Broken()})


def test_a_learner_that_cannot_take_pooled_outcomes_is_told_why():
    counts = stack(DATA, DATA.assign(study="s2", x1=-DATA.x1)).assign(y=np.arange(300) % 7)
    with pytest.raises(ValueError, match=r"PoissonRegressor could not be fitted.*pool=True"):
        fit(counts, outcome_model=PoissonRegressor(), pool=True)


class ByPosition(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        self.slope_ = np.polyfit(np.asarray(x)[:, 0], y, 1)
        return self

    def predict(self, x):
        return np.polyval(self.slope_, x[:, 0])


def test_a_learner_that_predicts_by_position_gets_arrays():
    values = [
        SepL.from_formula("y ~ a", trial(0), "arm", outcome_model=model).fit(lam=1).value.item()
        for model in (ByPosition(), LinearRegression())
    ]
    assert values[0] == pytest.approx(values[1])
