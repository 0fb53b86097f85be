"""How much, for whom, against what, and in which subgroups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from itrmodels import DesignWarning, IntLF, IntLS, SepL
from itrmodels._estimands.heterogeneity import _one_repeat, best_linear_projection
from itrmodels._scores import crossfit
from tests.helpers import FORMULA, stack, trial

NEW = trial(99, 500)


@pytest.fixture(scope="module")
def large():
    return SepL.from_formula("y ~ a + b + k", trial(0, 3000), "arm").fit()


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("sign", [1, -1])
def test_effects_are_in_the_outcomes_units_and_positive_where_better(preset, sign):
    data = trial(0, 1500).eval(f"y = {10 * sign} * y")
    results = SepL.from_formula(FORMULA, data, "arm", larger_is_better=sign > 0).fit(preset=preset)
    result = results.effect(NEW, alpha=0.1)
    assert (result.estimate - 10 * NEW.contrast).abs().mean() < 1.5  # an SD of the outcome is 10
    np.testing.assert_allclose(result.upper - result.estimate, 1.644854 * result.se, rtol=1e-5)


def test_effect_intervals_hold_their_level_without_being_vague():
    z = []
    for seed in range(25):
        result = SepL.from_formula(FORMULA, trial(seed, 200), "arm").fit().effect(NEW)
        z.append((result.estimate - NEW.contrast).abs() / result.se)
    assert np.mean(np.array(z) < 1.96) > 0.93 and np.mean(np.array(z) < 1) < 0.9


def test_effect_intervals_widen_for_a_shape_that_the_model_lacks():
    def step(frame):
        return 1.5 * np.sign(frame.a + frame.b)

    fits = (
        SepL.from_formula(FORMULA, trial(seed, 300, effect=step), "arm").fit() for seed in range(6)
    )
    assert (
        np.mean([step(NEW).between(e.lower, e.upper) for e in (f.effect(NEW) for f in fits)]) > 0.9
    )


@pytest.mark.slow
def test_effects_borrow_as_the_method_does():
    errors = {SepL: [], IntLS: [], IntLF: []}
    for seed in range(8):
        data = stack(trial(seed, 70, noise=1.5), trial(seed + 30, 600, "s2", ("C", "B")))
        for method, result in errors.items():
            effect = method.from_formula(FORMULA, data, "arm").fit().effect(NEW)["s1"].estimate
            result.append((effect - NEW.contrast).std())
    assert np.mean(errors[IntLF]) < np.mean(errors[IntLS]) < 0.9 * np.mean(errors[SepL])


def test_an_effect_is_a_risk_difference_and_survives_confounding():
    rng, data = np.random.default_rng(0), trial(0, 20_000)
    probability = 0.15 + 0.175 * data.k
    treated = rng.random(len(data)) < probability
    data["y"] = rng.random(len(data)) < 0.2 + 0.1 * data.k + treated * 0.15 * np.tanh(data.a)
    data = data.assign(
        arm=np.where(treated, "B", "A"), p=np.where(treated, probability, 1 - probability)
    )
    result = SepL.from_formula("y ~ a", data, "arm", propensity="p").fit().effect(NEW)
    assert (result.estimate - 0.15 * np.tanh(NEW.a)).abs().mean() < 0.025


def test_heterogeneity_recovers_the_known_quantities(large):
    result, sd = large.heterogeneity(), np.hypot(1.2, 0.8)
    # For a normal effect: the mean of the top share u is pdf / u, whose integral is 0.9032.
    quartiles = 0.3 + sd * np.array([-1.271, -0.325, 0.325, 1.271])
    table, slopes = result.table.loc["s1"], result.moderators.loc["s1"]
    assert (np.abs(table.estimate - [0.9032 * sd, 1, *quartiles]) < 3 * table.se).all()
    assert (np.abs(slopes.estimate - [1.2, -0.8, 0]) < 3 * slopes.se).all() and table.se.max() < 0.1
    assert "changes with a and b," in " ".join(str(result).split())
    curve = result.plot().axes[1].lines[0].get_ydata()
    assert curve[10] == pytest.approx(0.15 + sd * 0.3989, abs=0.08)


def test_heterogeneity_follows_the_outcomes_direction_and_the_weights():
    data = trial(0, 2000, effect=lambda f: f.a**2 / 2).eval("w = exp(a / 2)")
    up, down = (
        SepL.from_formula(
            "y ~ a", data.assign(y=s * data.y), "arm", weights="w", larger_is_better=s > 0
        )
        .fit()
        .heterogeneity()
        for s in (1, -1)
    )
    np.testing.assert_allclose(up.table, down.table, atol=1e-8)
    # The weights move a's mean to 0.5, where the effect's slope is 0.5 and its mean 0.625.
    assert down.moderators.estimate.item() == pytest.approx(0.5, abs=0.2)
    assert down.table.estimate.iloc[2:].mean() == pytest.approx(0.625, abs=0.12)


def test_the_area_is_the_integral_of_the_targeting_curve_and_its_error_the_sd():
    rng, n, result = np.random.default_rng(0), 400, []
    effect, even = rng.normal(size=n), np.full(n, 1 / n)
    for _ in range(400):
        score = 0.2 * effect + rng.normal(size=n)
        estimates, errors, *_ = _one_repeat(score, effect, even, np.zeros(n), 3)
        result.append([estimates[:5], np.linalg.norm(errors[:, :5], axis=0)])
    ordered = score[np.argsort(-effect)]
    assert estimates[0] == pytest.approx(
        np.mean(ordered.cumsum() / np.arange(1, n + 1) - score.mean()), abs=0.005
    )
    assert estimates[1] == pytest.approx(np.polyfit(effect, score, 1)[0])
    np.testing.assert_allclose(np.mean(result, axis=0)[1], np.std(result, axis=0)[0], rtol=0.12)


def test_moderators_are_weighted_least_squares_with_jackknife_errors():
    rng = np.random.default_rng(0)
    x, weight, group = (
        rng.normal(size=(90, 2)) * [1, 30],
        rng.uniform(0.5, 2, 90),
        rng.integers(0, 15, 90),
    )
    score, design = x[:, 0] + rng.normal(size=90), sm.add_constant(x)
    wls, result = (
        sm.WLS(score, design, weight).fit(cov_type="HC3"),
        best_linear_projection(score, x, weight, None),
    )
    np.testing.assert_allclose(
        [result.estimate, np.sqrt(result.variance)], [wls.params[1:], wls.bse[1:]]
    )
    left_out = [
        sm.WLS(score[m], design[m], weight[m]).fit().params for m in group != np.arange(15)[:, None]
    ]
    expected = ((left_out - wls.params) ** 2).sum(axis=0)[1:]
    np.testing.assert_allclose(
        best_linear_projection(score, x, weight, group).variance, expected, rtol=1e-5
    )


@pytest.mark.slow
def test_every_result_uses_the_summarys_refits(monkeypatch, tmp_path):
    results = SepL.from_formula("y ~ a + b", trial(0, 200), "arm").fit()
    results.summary()
    monkeypatch.setattr(crossfit, "learn", None)
    results.heterogeneity(n_groups=3), results.evaluate(reference="B", by="recommended", joint=True)
    assert results.report(tmp_path / "report.html").exists()


@pytest.mark.parametrize("kernel", ["linear", "rbf", "tree"])
def test_importance_ranks_the_terms(kernel):
    result = (
        SepL.from_formula("y ~ k + b + a", trial(0, 1500), "arm", kernel=kernel)
        .fit()
        .importance["s1"]
    )
    assert result[["a", "b"]].min() > 0.3 > 0.1 > result["k"] and result.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_reference_may_be_given_in_any_form_and_is_paired(large):
    data = trial(0, 3000)
    data["usual"] = np.where(data.a > 0, "B", "A")
    results = SepL.from_formula("y ~ a + b + k", data, "arm").fit()
    forms = "usual", data.usual, list(data.usual), lambda frame: np.where(frame.a > 0, "B", "A")
    first, *others = (results.evaluate(reference=form).table.loc["s1"] for form in forms)
    assert all(first.equals(other) for other in others)
    truth = (data.contrast.clip(0) - data.contrast * (data.a > 0)).mean()
    assert first.lower["gain[reference]"] < truth < first.upper["gain[reference]"]
    assert first.se["gain[reference]"] < 0.7 * first.se["value[reference]"]
    one_arm = large.evaluate(reference="A").table.loc["s1"]
    np.testing.assert_allclose(one_arm.loc["gain[reference]"], one_arm.loc["gain[A]"])
    assert (
        large.evaluate(NEW, reference=large.rules["s1"]).table.estimate["s1", "gain[reference]"]
        == 0
    )


def test_references_that_cannot_be_scored_fairly(fitted, data):
    for reference, message in [
        ("Z", "neither an arm nor a column"),
        ("g", "no arm"),
        ("arm", "received"),
        (data.arm.mask(data.k == 0), "gives no arm"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.evaluate(reference=reference)
    with pytest.warns(DesignWarning, match=r"not compared: 's2' \('A'\)"):
        assert len(fitted.evaluate(reference="A").table) == 14
    with pytest.warns(DesignWarning) as caught:
        fitted.evaluate(reference=fitted.rules["s1"])
    assert "same patients" in str(caught[0].message)


def test_groups_by_held_out_recommendation(large):
    table, contrast = large.evaluate(by="recommended").table.loc["s1"], trial(0, 3000).contrast
    for arm, members in (("A", contrast < 0), ("B", contrast > 0)):
        assert table.estimate[arm, f"gain[{arm}]"] == 0
        assert (
            abs(table.estimate[arm, "benefit"] - contrast[members].abs().mean())
            < 3 * table.se[arm, "benefit"]
        )
    named = SepL.from_formula("y ~ a", trial(0).rename(columns={"g": "recommended"}), "arm").fit()
    assert list(named.evaluate(by="recommended").nobs["s1"].index) == ["u", "v", "w"]


def test_groups_from_the_fitted_rule_are_pointed_out(large):
    f = large.decision_function()
    for by in (large.predict(), f > 0, pd.qcut(f, 3), pd.qcut(large.effect().estimate, 2)):
        with pytest.warns(DesignWarning, match="by='recommended'"):
            large.evaluate(by=by, n_boot=2)
    single = SepL.from_formula("y ~ a", trial(0, 300), "arm").fit()
    assert not single.evaluate(by=trial(0, 300).a > 1)._estimates.notes


def test_the_summary_says_when_a_curve_would_do_better(large):
    bent = SepL.from_formula(
        "y ~ a + b", trial(0, 500, effect=lambda f: 1.5 - 2 * f.a**2), "arm"
    ).fit()
    assert "curved rule" in str(bent.summary()) and "curved rule" not in str(large.summary())
