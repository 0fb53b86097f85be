import numpy as np
import pytest
import statsmodels.api as sm

from itrmodels._estimands.heterogeneity import best_linear_projection
from itrmodels._scores.estimates import limits


def test_slopes_are_statsmodels_hc3_beside_a_category_with_one_patient():
    rng = np.random.default_rng(0)
    x, score, weight = rng.normal(size=(80, 2)), rng.normal(size=80), rng.uniform(0.5, 2, 80)
    slopes = best_linear_projection(score, np.column_stack([x, np.arange(80) == 0]), weight, None)
    without = sm.WLS(score[1:], sm.add_constant(x[1:]), weight[1:]).fit(cov_type="HC3")
    np.testing.assert_allclose(slopes.estimate[:2], without.params[1:])
    np.testing.assert_allclose(np.sqrt(slopes.variance[:2]), without.bse[1:])


@pytest.mark.parametrize("size", [2, 3, 5, 40])
@pytest.mark.slow
def test_a_rare_label_is_no_false_moderator(size):
    rng, rejected = np.random.default_rng(size), []
    for _ in range(300):
        x = np.column_stack([rng.normal(size=80), np.arange(80) < size])
        slopes = limits(best_linear_projection(rng.normal(size=80), x, np.ones(80), None), 0.05)
        rejected.append(slopes.pvalue[1] < 0.05)
    assert (size == 40) * 0.02 <= np.mean(rejected) < 0.075


@pytest.mark.parametrize("group", [None, np.arange(80) // 4])
def test_a_label_of_one_patient_or_group_is_not_tested(group):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=80), np.arange(80) < (1 if group is None else 4)])
    slopes = limits(best_linear_projection(rng.normal(size=80), x, np.ones(80), group), 0.05)
    assert np.isfinite(slopes.iloc[0]).all() and np.isfinite(slopes.estimate[1])
    assert slopes.iloc[1, 1:].isna().all()
