"""Random effects, against R's metafor and statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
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
    known = METAFOR.loc[name].drop(["prediction_lower", "prediction_upper"])
    weights = 1 / (own.variance + known.sd**2)
    robust = sm.WLS(own.estimate, np.ones(len(own)), weights).fit(cov_type="HC3").bse.item()
    wider = max(robust * (1 - 1 / len(own)) ** 0.5 / known.se, 1)
    known[["lower", "upper"]] += (wider - 1) * (known[["lower", "upper"]] - known.estimate)
    known["se"] *= wider
    np.testing.assert_allclose(ours[known.index], known, rtol=1e-5)
    assert wider < 1.15
    widths = [own.prediction_upper - own.prediction_lower for own in (ours, METAFOR.loc[name])]
    assert 1 < widths[0] / widths[1] < 1.2 or len(own) <= 3  # theirs takes the SD as known
    theirs = combine_effects(
        own.estimate.to_numpy(), own.variance.to_numpy(), "iterated", use_t=True
    )
    expected = theirs.mean_effect_re, wider * theirs.sd_eff_w_re_hksj, theirs.tau2**0.5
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


def test_precise_studies_give_the_textbook_interval_for_a_new_observation():
    estimate = np.array([1.0, 4, 2, 7, 3])
    found = pooled(estimate, np.full(5, 1e-6)).variation(0.1)
    half = stats.t.ppf(0.95, 4) * estimate.std(ddof=1) * (1 + 1 / 5) ** 0.5
    assert found["prediction_upper"] == pytest.approx(estimate.mean() + half, rel=2e-3)


@pytest.mark.parametrize(("sizes", "sd"), [([1500, 60, 60], 0.3), ([70] * 10, 0.25)])
@pytest.mark.slow
def test_intervals_hold_with_one_large_study_and_with_a_variation_that_is_hard_to_see(sizes, sd):
    rng, variance, covered = np.random.default_rng(0), 4 / np.array(sizes), []
    for _ in range(300):
        found = pooled(rng.normal(0, (variance + sd**2) ** 0.5), variance)
        row, new = limits(found.precise, 0.05).iloc[0], found.variation(0.05)
        ends = stats.norm.cdf([new["prediction_lower"], new["prediction_upper"]], scale=sd)
        covered.append([row.lower < 0 < row.upper, ends[1] - ends[0]])
    assert np.mean(covered, axis=0).min() > 0.92


def test_a_pool_whose_studies_agree_by_chance_keeps_its_error_in_a_sum():
    parts = [pooled([1.0, 1.0], [0.5, 0.5]), pooled([0.0, 4.0], [0.1, 0.1])]
    found = combined(parts, np.array([1, -1]), np.eye(2), np.arange(2))
    assert found.variance[0] == pytest.approx(0.25 + 4)
