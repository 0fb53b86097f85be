import numpy as np
import pytest
import statsmodels.formula.api as smf

from itrmodels import DesignWarning, IntLF, SepL, Surv, compare
from itrmodels._policy.model_contrasts import _lack_of_fit_share
from itrmodels._regression.likelihoods import ExchangeableCorrelation
from itrmodels._validation import resampling
from tests.benchmarks import incomplete
from tests.helpers import FORMULA, trial, two_trials


def fit(data, formula="y ~ x1 + x2 + x5", method=SepL, **options):
    return method.from_formula(formula, data, "arm", groups="site", **options).fit()


@pytest.mark.parametrize("within", [False, True])
def test_standard_errors_are_statsmodels_clustered_ones(within):
    data = incomplete.clustered(0, 2000, within).eval("y = y + 2 * (arm == 'B')")
    row = fit(data, "y ~ 1").evaluate(estimator="ipw").table.loc[("study1", "benefit")]
    ols = smf.ols("y ~ arm", data).fit(cov_type="cluster", cov_kwds={"groups": data.site})
    assert row.estimate == pytest.approx(ols.params.iloc[1])
    assert row.se == pytest.approx(ols.bse.iloc[1], rel=0.02)


def test_equal_groups_get_the_t_interval_of_their_means():
    from scipy import stats

    data = trial(0, 200).assign(site=np.arange(200) // 10, arm=np.repeat(["A", "B"], 100))
    row = fit(data, "y ~ 1").evaluate(estimator="ipw").table.loc[("s1", "value[A]")]
    interval = stats.ttest_1samp(data[:100].groupby("site").y.mean(), 0).confidence_interval()
    np.testing.assert_allclose([row.lower, row.upper], interval)


@pytest.mark.slow
def test_folds_splits_and_resamples_take_whole_groups(monkeypatch):
    results, splits = fit(incomplete.clustered(0, studies=2), method=IntLF), []
    real_apply, real_model = resampling.apply_fit, resampling.model_outcomes
    monkeypatch.setattr(resampling, "apply_fit", lambda *a: splits.append(a[1:3]) or real_apply(*a))
    monkeypatch.setattr(
        resampling, "model_outcomes", lambda *a: splits.append(a[:2]) or real_model(*a)
    )
    results.bootstrap(2), compare({"m": results}, n_splits=2)
    trials = results._analysis.trials
    splits += [(trials.take([~m for m in s]), trials.take(s)) for s in results._cross_fit().splits]
    assert len(splits) == 24
    for train, test in splits:
        for inside, outside in zip(train.studies, test.studies, strict=True):
            assert not set(inside.group) & set(outside.group)


@pytest.mark.parametrize("binary, seed", [(False, 2), (True, 2), (False, 0)])
@pytest.mark.slow
def test_copies_of_a_patient_are_no_new_evidence(binary, seed):
    data = two_trials(seed).assign(site=lambda d: d.index, y=lambda d: d.y > 5 if binary else d.y)
    once, copied = (fit(d, FORMULA, IntLF) for d in (data, data.loc[data.index.repeat(5)]))
    first, second = (r.effect(data, "s1") for r in (once, copied))
    assert (first.estimate - second.estimate).abs().mean() < 0.3 * first.se.mean()
    assert second.se.mean() == pytest.approx(first.se.mean(), rel=0.2)
    np.testing.assert_allclose(copied.benefit_se, once.benefit_se, rtol=0.15)


def test_copies_do_not_make_the_outcome_model_look_wrong():
    rng, copies = np.random.default_rng(0), np.arange(1000) // 5
    x = rng.normal(size=(200, 3))
    correction = 0.4 * x[:, 0] + rng.normal(size=200)
    once = _lack_of_fit_share(x, correction, None)
    assert 0 < once < 0.8 < _lack_of_fit_share(x[copies], correction[copies], None)
    assert _lack_of_fit_share(x[copies], correction[copies], copies) == pytest.approx(once)


def test_the_working_correlation_is_recovered_and_inverted():
    rng, group, arm = np.random.default_rng(0), np.arange(8000) // 8, np.arange(8000) % 2
    level, effect = rng.normal(size=(2, 1000))[:, group]
    residual = 0.8 * level + (arm - 0.5) * effect + rng.normal(size=8000)
    correlation = ExchangeableCorrelation(group, arm)
    correlation.estimate(residual / residual.std(), 0)
    covariance = 0.64 + np.outer(arm[:8] - 0.5, arm[:8] - 0.5) + np.eye(8)
    inverse = correlation.solve(np.eye(8, 8000))[:, :8]
    np.testing.assert_allclose(inverse, 1.89 * np.linalg.inv(covariance), atol=0.06)


def test_too_few_groups_warn_and_then_are_refused():
    data = trial(0, 120).assign(arm=np.repeat(["A", "B"], 60))
    with pytest.warns(DesignWarning, match="few groups in 'site': 8, and 4"):
        results = fit(data.assign(site=data.index // 15), "y ~ a")
    with pytest.raises(ValueError, match=r"too few groups \('site'\) for 5-fold"):
        results.summary()


@pytest.mark.slow
def test_labels_are_read_within_each_study_and_long_numbers_stay_apart(data):
    restarted = data.assign(site=data.groupby("study").cumcount() // 2)
    long = data.assign(site=2**60 + data.index // 2)
    assert fit(restarted, FORMULA).evaluate().table.equals(fit(long, FORMULA).evaluate().table)


@pytest.mark.slow
def test_a_groups_outcomes_reach_nothing_that_scores_it():
    """With censoring, missing values, borrowing and a budget."""
    data = incomplete.Weibull(incomplete.proportional, n=120, studies=2).draw(0)
    data = data.assign(site=data.index // 3, x1=data.x1.mask(data.index % 7 == 0))
    in_site, held = (data.site == 4).to_numpy(), []
    for time in (data.time, data.time.mask(in_site, 0.01)):
        outcome, options = (
            Surv(time, data.event | in_site),
            {"missing": "keep", "horizon": 1},
        )
        model = IntLF(
            outcome, data[["x1", "x2"]], data.arm, study=data.study, groups=data.site, **options
        )
        held.append(model.fit(budget={"B": 0.4}, lam=0.01)._cross_fit().held_out)
    for field in ("plus", "means", "effect"):
        before, after = (getattr(h, field)[0] for h in held)
        np.testing.assert_array_equal(before[:, in_site[:120]], after[:, in_site[:120]])
        assert not np.array_equal(before, after)
