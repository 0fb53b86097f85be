import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from itrmodels import SepL
from itrmodels._nuisance.learners import fit_estimator
from tests.helpers import trial

X = np.random.default_rng(0).normal(size=(400, 1))
Y, WEIGHT = X[:, 0] ** 2, np.exp(X[:, 0])
PIPELINE = make_pipeline(StandardScaler(), LinearRegression())


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.filterwarnings("ignore:.*sample_weight")
@pytest.mark.parametrize(
    "estimator",
    [
        "linear",
        LinearRegression(),
        make_pipeline(PIPELINE),
        GridSearchCV(LinearRegression(), {}, cv=2),
        GridSearchCV(PIPELINE, {}, cv=2),
        make_pipeline(StandardScaler(), GridSearchCV(LinearRegression(), {}, cv=2)),
    ],
)
def test_weights_reach_the_learner(estimator, routing):
    expected = sm.WLS(Y, sm.add_constant(X), WEIGHT).fit().fittedvalues
    with sklearn.config_context(enable_metadata_routing=routing):
        np.testing.assert_allclose(
            fit_estimator(estimator, X, Y, WEIGHT, "model").predict_mean(X), expected
        )


def test_a_learner_without_weights_gets_rows_in_proportion():
    prediction = (
        fit_estimator(KNeighborsRegressor(400), X, Y, WEIGHT, "model").predict_mean(X[:1]).item()
    )
    assert prediction == pytest.approx(np.average(Y, weights=WEIGHT), rel=0.03)
    assert prediction > 1.5 * Y.mean()


def params(**options):
    return SepL.from_formula("y ~ a + b", trial(0), "arm", **options).fit().params


def test_a_learner_may_select_terms_by_name_or_by_position():
    def choosing(column):
        return make_pipeline(make_column_transformer(("passthrough", [column])), LinearRegression())

    assert params(outcome_model=choosing("b")).equals(params(outcome_model=choosing(1)))
    with pytest.raises(ValueError, match=r"names \['a', 'b'\]"):
        params(outcome_model=choosing("k"))


def test_a_shuffling_splitter_is_seeded_and_left_unchanged():
    search = GridSearchCV(
        DecisionTreeRegressor(), {"max_depth": [1, 2, 3]}, cv=KFold(2, shuffle=True)
    )
    assert params(outcome_model=search).equals(params(outcome_model=search))
    assert search.cv.random_state is None


def test_a_classifier_serves_a_binary_outcome_and_steps_aside_for_another():
    data = trial(0, 200)
    results = SepL.from_formula(
        "I(y > 5) ~ a", data, "arm", outcome_model=LogisticRegression()
    ).fit()
    row = results.evaluate(outcome="y").table.loc[("s1", "value[A]")]
    assert row.lower < data.y[data.arm == "A"].mean() < row.upper
    with pytest.raises(ValueError, match="classifier, but the outcome is not binary"):
        params(outcome_model=LogisticRegression())
