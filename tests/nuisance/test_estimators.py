import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

from itrmodels.nuisance.estimators import fit_estimator


@pytest.mark.parametrize("estimator", ["linear", LinearRegression()])
def test_weights_reach_the_learner(estimator):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1))
    y, weight = x[:, 0] ** 2, np.exp(x[:, 0])
    expected = sm.WLS(y, sm.add_constant(x), weight).fit().fittedvalues
    np.testing.assert_allclose(fit_estimator(estimator, x, y, weight).predict(x), expected)
