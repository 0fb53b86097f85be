from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn.tree import DecisionTreeRegressor

from itrmodels import IntLF, ITRResults, SepL
from itrmodels._scores.recalibration import BlockRegression
from itrmodels._validation import tabulation
from tests.helpers import stack, trial

TRAIN, NEW = trial(0, 600), trial(1, 600)


def fit(data=TRAIN, preset="default", **options):
    return SepL.from_formula("y ~ a + b", data, "arm", **options).fit(preset=preset, lam=0.1)


def as_fitted(results):
    """The same fit, scored by its outcome model as it stands."""
    settings = replace(results._analysis.settings, version="0.2.0")
    return ITRResults(results.model, replace(results._analysis, settings=settings))


def benefit(results, new):
    return results.evaluate(new).table.xs("benefit", level="quantity").iloc[-1]


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    "outcome, unit",
    [
        ("y + 3", 1),
        ("y - 2 * a + 2 * b", 1),
        ("y + b * b - 1", 1),
        ("10 * y", 10),
        ("y / 99", 1 / 99),
    ],
)
def test_another_intercept_scale_or_main_effect_costs_no_precision(outcome, unit, preset):
    results = fit(preset=preset)
    right, result = benefit(results, NEW), benefit(results, NEW.assign(y=NEW.eval(outcome)))
    assert result.se / unit == pytest.approx(right.se, rel=0.06)
    assert result.estimate / unit == pytest.approx(right.estimate, abs=0.5 * right.se)


def test_the_scale_of_a_prognosis_that_no_square_follows_is_mended():
    train, new = (d.eval("y = y + 3 * sin(3 * b)") for d in (trial(0, 2000), NEW))
    results = fit(train)
    result = benefit(results, new.eval("y = y / 10"))
    assert 10 * result.se < 1.1 * benefit(results, new).se


def test_another_base_rate_costs_no_precision():
    train, new = (
        d.assign(y=np.random.default_rng(5).random(600) < expit(level + d.y - 5))
        for d, level in ((TRAIN, -2.5), (NEW, 2.5))
    )
    assert benefit(fit(train), new).se < 1.1 * 2 * new.y.std() / np.sqrt(600)


def test_only_the_study_that_differs_is_recalibrated_and_its_arms_keep_one_value():
    def trials(seed):
        three = trial(seed + 1, 450, "s2", ("C", "B"))
        return stack(trial(seed, 300), three.assign(arm=three.arm.mask(three.index < 150, "D")))

    results, new = IntLF.from_formula("y ~ a", trials(0), "arm").fit(lam=0.1), trials(2)
    right = results.evaluate(new).table
    result = results.evaluate(new.assign(y=new.y + 5 * (new.study == "s2")))
    assert result.table.loc["s1"].equals(right.loc["s1"]) and "In 's2', these" in str(result)
    np.testing.assert_allclose(result.table.se, right.se, rtol=0.2, atol=0.01)
    assert np.ptp(result.table.estimate.xs("value[B]", level="quantity")[1:]) < 1e-9


def clinics(seed, n):
    data, level = trial(seed, n), np.random.default_rng([seed, 1]).normal(size=n // 20)
    site = np.arange(n) // 20
    return data.assign(site=site + 100 * seed, y=data.y + level[site])


def rare(seed, n):
    return trial(seed, n).assign(y=np.random.default_rng([seed, 1]).random(n) < 0.01)


def sampled(seed, n):
    """Outcomes are higher where weights are tiny, and so are many in one set alone."""
    data = trial(seed, n).assign(w=1.0)
    return data if seed % 2 else stack(data, trial(seed + 50, n).assign(w=1e-6).eval("y = y + 3"))


@pytest.mark.parametrize(
    "draw, sizes, options",
    [
        (trial, (60, 2000), {}),
        (trial, (200, 600), {"outcome_model": DecisionTreeRegressor()}),
        (trial, (300, 600), {"outcome_model": "~ 1"}),
        (clinics, (400, 400), {"groups": "site"}),
        (rare, (4000, 60), {}),
        (sampled, (200, 200), {"weights": "w"}),
    ],
)
def test_patients_like_the_training_ones_are_scored_by_the_model_as_fitted(draw, sizes, options):
    results = fit(draw(2, sizes[0]), **options)
    for seed in (1, 3, 5):
        new = draw(seed, sizes[1])
        assert results.evaluate(new).table.equals(as_fitted(results).evaluate(new).table)


def held_out_means(monkeypatch, results, new):
    captured = []
    monkeypatch.setattr(
        tabulation.Tabulation, "estimates", lambda _, held_out: captured.append(held_out)
    )
    monkeypatch.setattr("itrmodels.results.Evaluation", lambda *_: None)
    results.evaluate(new)
    return captured[0].means[0][0]


def test_the_correction_comes_in_gradually_beyond_chance(monkeypatch):
    results, shifts = fit(), np.arange(0, 0.7, 0.02)
    means = [held_out_means(monkeypatch, results, NEW.assign(y=NEW.y + s)).mean() for s in shifts]
    moved = np.array(means) - means[0]
    assert moved[2] == 0 and np.diff(moved).max() < 0.09
    assert moved[-1] == pytest.approx(shifts[-1], abs=0.1)


@pytest.mark.parametrize("shift", [1.3, 5])
def test_a_groups_outcomes_do_not_reach_its_own_correction(monkeypatch, shift):
    results, new = fit(clinics(0, 600), groups="site"), clinics(1, 600)
    in_site = (new.site == 104).to_numpy()
    before, after = (
        held_out_means(monkeypatch, results, new.assign(y=new.y + shift + change * in_site))
        for change in (0, 2)
    )
    np.testing.assert_array_equal(before[in_site], after[in_site])
    assert not np.array_equal(before, after)


def test_an_outlying_patient_gets_a_bounded_correction(monkeypatch):
    results = fit(outcome_model="~ a")
    new = NEW.assign(y=NEW.y + np.minimum(NEW.b**2, 4), b=NEW.b.mask(NEW.index == 0, 100))
    assert np.abs(held_out_means(monkeypatch, results, new)[0]).max() < 30


def test_the_training_patients_dropout_does_not_reweight_complete_new_ones():
    results = fit(TRAIN.assign(y=TRAIN.y.mask(TRAIN.index % 3 == 0)), missing="keep")
    table = results.evaluate(NEW.eval("y = y + 3"), estimator="ipw").table
    assert table.estimate["s1", "value[A]"] == pytest.approx(NEW.y[NEW.arm == "A"].mean() + 3)


def test_a_block_is_tested_and_shrunk_by_its_hc3_statistic():
    rng = np.random.default_rng(0)
    x, weight = rng.exponential(size=(60, 1)), rng.uniform(0.5, 2, 60)
    y = x[:, 0] * (2 + rng.normal(size=60))
    wls = sm.WLS(y, sm.add_constant(x), weight).fit(cov_type="HC3", use_t=True)
    result = BlockRegression.fit([np.ones((60, 1)), x], y, weight, None)
    assert result.pvalue(1) == pytest.approx(wls.pvalues[1])
    shrunk = wls.params[1] * (1 - wls.tvalues[1] ** -2)
    assert 0 < result.shrunk_coefficients()[1] == pytest.approx(shrunk)


def test_an_intercept_among_few_groups_gets_the_t_test_of_their_means():
    y = np.random.default_rng(0).normal(1, size=6).repeat(200)
    result = BlockRegression.fit([np.ones((1200, 1))], y, np.ones(1200), np.arange(1200) // 200)
    assert result.pvalue(0) == pytest.approx(stats.ttest_1samp(y[::200], 0).pvalue, rel=0.01)


@pytest.mark.parametrize("pvalue, n_studies, is_clear", [(5e-5, 1, 1), (2e-4, 1, 0), (5e-5, 4, 0)])
def test_chance_allows_for_five_blocks_five_folds_and_the_studies(
    monkeypatch, pvalue, n_studies, is_clear
):
    train, new = (d.assign(study=d.index % n_studies) for d in (TRAIN, NEW.eval("y = y + 1")))
    monkeypatch.setattr(BlockRegression, "pvalue", lambda *_: pvalue)
    assert ("recalibrated" in str(fit(train, comparator="B").evaluate(new))) == is_clear


@pytest.mark.filterwarnings("ignore::itrmodels.OverlapWarning")
def test_a_difference_outside_the_target_population_is_left_alone():
    results = fit(target=trial(2, 4000).query("a > 0.5"))
    new = NEW.assign(y=NEW.y + 4 * (NEW.a < -1))
    assert results.evaluate(new).table.equals(as_fitted(results).evaluate(new).table)
