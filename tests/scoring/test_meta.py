"""Random effects, against R's metafor and statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from itrmodels.scoring.estimates import limits
from itrmodels.scoring.meta import Pooled, combined, moderated

FOLDER = Path(__file__).parent / "metafor"
STUDIES, METAFOR = (
    pd.read_csv(FOLDER / "studies.csv"),
    pd.read_csv(FOLDER / "answers.csv", index_col="set"),
)


def pooled(estimate, variance):
    return Pooled.of(np.array(estimate), np.array(variance), np.full(len(estimate), np.inf))


@pytest.mark.parametrize("unit", [1, 1e-8])
@pytest.mark.parametrize("name", METAFOR.index)
def test_the_pool_is_metafors_and_statsmodels(name, unit):
    own = STUDIES[STUDIES.set == name]
    found = pooled(unit * own.estimate, unit**2 * own.variance)
    ours = pd.concat(
        [limits(found.precise, 0.05).iloc[0].drop("pvalue"), pd.Series(found.variation(0.05))]
    )
    ours[~ours.index.isin(["q", "pvalue", "i2"])] /= unit
    np.testing.assert_allclose(ours[METAFOR.columns], METAFOR.loc[name], rtol=1e-5)
    theirs = combine_effects(
        own.estimate.to_numpy(), own.variance.to_numpy(), "iterated", use_t=True
    )
    expected = theirs.mean_effect_re, theirs.sd_eff_w_re_hksj, theirs.tau2**0.5
    np.testing.assert_allclose(ours[["estimate", "se", "sd"]], expected, rtol=1e-3)


def test_studies_that_agree_exactly_get_the_common_effects_interval():
    row = limits(pooled([1.0, 1.0], [0.5, 0.5]).precise, 0.05).iloc[0]
    np.testing.assert_allclose(row[["estimate", "se", "upper"]], [1, 0.5, 1 + 1.959964 * 0.5])


def test_a_difference_of_two_pools_is_welchs():
    first, second = np.array([1.0, 4, 2, 7]), np.array([0.0, 9, -3])
    parts = [pooled(own, np.full(len(own), 1e-3)) for own in (first, second)]
    row = limits(combined(parts, np.array([1, -1]), np.eye(2), np.arange(2)), 0.05).iloc[0]
    welch = stats.ttest_ind(first, second, equal_var=False)
    np.testing.assert_allclose(
        row[["lower", "upper", "pvalue"]], [*welch.confidence_interval(), welch.pvalue]
    )


def test_few_events_do_not_bias_the_pool():
    """A small study's variance rises with its estimate, and may be 0."""
    rng, estimates = np.random.default_rng(0), []
    for _ in range(100):
        treated, control = rng.binomial(30, [[0.15], [0.03]], (2, 40)) / 30
        variance = (treated * (1 - treated) + control * (1 - control)) / 30
        steadied = moderated(variance, np.full(40, 15), np.full(40, 60), kurtosis=10)
        estimates.append(
            [pooled(treated - control, v).precise.estimate[0] for v in (variance, steadied)]
        )
    raw, ours = np.mean(estimates, axis=0)
    assert raw < 0.11 and ours == pytest.approx(0.12, abs=0.004)
