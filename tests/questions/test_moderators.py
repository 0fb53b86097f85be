import numpy as np
import statsmodels.api as sm

from itrmodels.questions.moderators import project


def test_slopes_are_statsmodels_hc3_beside_a_category_with_one_patient():
    rng = np.random.default_rng(0)
    x, score, mass = rng.normal(size=(80, 2)), rng.normal(size=80), rng.uniform(0.5, 2, 80)
    found = project(score, np.column_stack([x, np.arange(80) == 0]), mass, None)
    without = sm.WLS(score[1:], sm.add_constant(x[1:]), mass[1:]).fit(cov_type="HC3")
    np.testing.assert_allclose(found.estimate[:2], without.params[1:])
    np.testing.assert_allclose(np.sqrt(found.variance[:2]), without.bse[1:])
