"""Thresholds, and the allowance for shapes that the model missed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from itrmodels import IntLF, SepL
from itrmodels._cate.effect import prior_variances
from itrmodels._regression.basis import PRODUCT, THRESHOLD
from itrmodels._regression.thresholds import KNOWN_TERM_ODDS, ThresholdTerm, threshold_posterior
from tests.helpers import stack, trial


def fit(effect, seed=0, n=1000):
    results = SepL.from_formula("y ~ a + b + k", trial(seed, n, effect=effect), "arm").fit()
    new = trial(99, 2000, effect=effect)
    return results, results.effect(new), new


@pytest.mark.parametrize(
    "inside",
    [
        lambda f: f.a > 0.37,
        lambda f: (f.a > -0.3) & (f.b < 0.6),
        lambda f: (f.a > -0.6) & (f.b < 0.6) & (f.k > 0),
    ],
)
def test_a_subgroup_of_up_to_three_conditions_is_found(inside):
    _, effect, new = fit(lambda f: 2.5 * inside(f) - 1)
    assert np.mean(np.abs(effect.estimate - new.contrast) < 0.4) > 0.95


def test_a_patient_at_a_threshold_gets_the_doubt_about_its_position():
    results, effect, new = fit(lambda f: 4.0 * (f.a > 0.37), n=400)
    near = new[:200].assign(a=np.linspace(0.2, 0.55, 200))
    at = results.effect(near).eval("gap = abs(estimate - 2)").nsmallest(1, "gap")
    assert at.se.item() == pytest.approx(2, abs=0.3) and effect.se.median() < 0.4


def steps_of(results):
    return results._effects.models[0].model.basis.threshold_terms


def test_a_threshold_s_posterior_is_that_of_one_regression_for_each_place():
    rng = np.random.default_rng(0)
    x, weight, others = rng.integers(9, size=(200, 1)) * 1.0, *rng.uniform(0.5, 1, (2, 200))
    y = 0.3 * x[:, 0] + 0.8 * others * (x[:, 0] < 4.5) + rng.normal(size=200)
    known = np.array([np.ones(200), x[:, 0]])

    def squares(*terms):
        return sm.WLS(y, np.vstack([known, *terms]).T, weight).fit().ssr

    ratios = np.exp([(squares() - squares(others * (x[:, 0] <= c))) / 2 for c in range(8)])
    condition, mean, best = threshold_posterior(
        x, 0, False, np.array([weight * y, weight]), known, others
    )
    assert np.exp([mean, best]) == pytest.approx([ratios.mean(), ratios.max()])
    expected = 1 - np.r_[0, ratios.cumsum()] / ratios.sum()
    assert condition(np.arange(9.0)[:, None]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gradual_threshold_is_a_ramp_whose_middle_is_not_in_doubt(sign):
    x = np.random.default_rng(0).random((5000, 1))
    ramp = expit(sign * (x[:, 0] - 0.4) / 0.06)
    condition = threshold_posterior(
        x, 0, sign > 0, np.array([3 * ramp, 1 + 0 * ramp]), np.ones((1, 5000))
    )[0]
    assert condition(x) == pytest.approx(ramp, abs=0.06)
    assert ThresholdTerm((condition,), 1).variance(x).max() < 0.005


def test_thresholds_that_matter_together_are_offered_alone_unless_lines_do_as_well():
    def alone(effect):
        steps = steps_of(fit(effect)[0])
        return {s.conditions[0].column for s in steps if len(s.conditions) == 1 and s.odds > 0.4}

    assert alone(lambda f: 2.0 * (f.a > 0) * (f.b > 0)) == {0, 1}
    assert alone(lambda f: f.a + f.b) == set()


def test_a_jump_in_the_main_effect_shows_where_a_faint_one_in_the_effect_is():
    errors = []
    for seed in range(6):
        data = trial(seed, 1500, effect=lambda f: 0.6 * (f.a > 0.5))
        data["y"] += 2 * (data.a > 0.5)
        effect = SepL.from_formula("y ~ a + b + k", data, "arm").fit().effect()
        errors.append(np.std(effect.estimate - data.contrast))
    assert np.mean(errors) < 0.11
    data["y"] += 2 * np.sin(2 * data.a) - 2 * (data.a > 0.5)
    smooth = SepL.from_formula("y ~ a + b + k", data, "arm").fit()
    assert not any(step.odds == KNOWN_TERM_ODDS for step in steps_of(smooth))


def test_a_search_pays_for_what_it_tried():
    """Among thousands of subgroups, one always seems to improve on a line."""
    heights = []
    for seed in range(20):
        model = fit(lambda f: f.a - f.b, seed, 200)[0]._analysis.fit.rules[0].effect.model
        steps = ([-1, 1] @ model.coef)[model.basis.kind[model.terms] == THRESHOLD]
        heights.append(model.link.unit * np.abs(steps).sum())
    assert np.mean(heights) < 0.005


def test_intervals_widen_by_the_variance_of_a_missed_shape():
    def ripple(frame):
        return 2 * frame.a + np.sqrt(2) * 0.7 * np.sin(7 * frame.a)

    _, effect, new = fit(ripple, n=3000)
    missed = np.mean((effect.estimate - new.contrast) ** 2)
    assert missed > 0.1 and 0.5 < np.mean(effect.se**2) / missed < 2
    assert np.mean(fit(lambda f: 2 * f.a, n=3000)[1].se ** 2) < 0.02


def test_intervals_widen_most_where_the_shape_was_missed():
    def ripple(frame):
        return 2 * frame.a + 1.5 * np.sin(9 * frame.a) * (frame.a > 0)

    _, effect, new = fit(ripple, n=6000)
    missed, stated = (
        values.groupby(new.a > 0).mean()
        for values in ((effect.estimate - new.contrast) ** 2, effect.se**2)
    )
    assert missed[True] > 3 * missed[False]
    assert stated.diff()[True] == pytest.approx(missed.diff()[True], rel=0.4)


def test_curves_that_the_data_cannot_rule_out_allow_for_a_missed_shape():
    results, _, new = fit(lambda f: 0, n=200)
    model, x = results._effects.models[0].model, new[["a", "b", "k"]].to_numpy()
    doubted = np.where(model.basis.kind == PRODUCT, 0.03, model.unused_variance)
    sure, unsure = (
        prior_variances(replace(model, unused_variance=spare), x, np.ones(len(x))).mean()
        for spare in (model.unused_variance * (model.basis.kind != PRODUCT), doubted)
    )
    assert unsure - sure == pytest.approx(3 * 0.03 / 3, rel=0.25)  # three products; a uniform SD


def test_levels_that_cancel_in_pairs_are_no_missed_shape():
    data = trial(0, 14_000, effect=lambda f: 0).eval("site = index // 2")
    plus, level = data.index % 2, np.random.default_rng(1).normal(size=7000)[data.site]
    data = data.assign(arm=np.where(plus, "B", "A"), y=data.y + 0.5 * data.a * plus)
    se = [
        SepL.from_formula("y ~ a", frame, "arm", groups="site").fit().effect(data[:500]).se.mean()
        for frame in (data, data.assign(y=data.y + 5 * level))
    ]
    assert se[1] < 1.8 * se[0]


def test_a_threshold_is_sought_in_linked_studies_whichever_side_their_shared_arm_is_on():
    def corner(frame):
        return 1.6 * ((frame.a > -0.3) & (frame.b < 0.6)) - 0.8

    data = stack(*(trial(k, 150, f"s{k}", (f"A{k}", "B"), effect=corner) for k in range(4)))
    effects = [
        IntLF.from_formula("y ~ a + b", data, "arm", comparator=arm)
        .fit()
        .effect(study="s3")
        .estimate
        for arm in ("B", "A3")
    ]
    np.testing.assert_allclose(effects[0], -effects[1], atol=1e-6)
    assert np.mean(np.abs(effects[0] - data.contrast) < 0.4) > 0.9


@pytest.mark.parametrize("share", [0, 0.3])
def test_an_effect_that_follows_the_main_effect_takes_its_shape(share):
    """Prognosis is far better determined than the effect, whose twelve slopes are all faint."""
    errors, columns = [], [f"x{k}" for k in range(12)]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(500, 12)), columns=columns)
        outlook, plus = data.to_numpy() @ np.resize([0.8, -0.5, 0.3], 12), rng.random(500) < 0.5
        data["arm"] = np.where(plus, "B", "A")
        data["y"] = outlook * (1 + share * plus) + rng.normal(size=500)
        effect = SepL.from_formula(f"y ~ {' + '.join(columns)}", data, "arm").fit().effect()
        assert np.mean(np.abs(effect.estimate - share * outlook) < 2 * effect.se) > 0.85
        errors.append([np.std(effect.estimate - share * outlook), effect.se.mean()])
    assert np.mean(errors, axis=0)[0] < 0.22 and np.mean(errors, axis=0)[1] < 0.35


def test_noise_that_differs_by_arm_is_not_taken_for_the_main_effect():
    data = trial(0, 400, effect=lambda f: 0)
    data["y"] = np.random.default_rng(5).normal(size=400) * np.where(data.arm == "B", 3, 0.3)
    model = SepL.from_formula("y ~ a + b + k + g", data, "arm").fit()._effects.models[0].model
    assert all(step.conditions for step in model.basis.threshold_terms)


def test_no_threshold_sets_a_handful_of_patients_apart():
    x = np.arange(200.0)[:, None]
    evidence = threshold_posterior(
        x, 0, True, np.array([8.0 * (x[:, 0] > 198), np.ones(200)]), np.ones((1, 200))
    )
    assert evidence[2] == pytest.approx((8 * 0.97) ** 2 / (200 * 0.03 * 0.97) / 2, rel=0.2)


def test_two_of_many_covariates_that_moderate_only_together_are_found():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, plus = rng.normal(size=(600, 40)), rng.random(600) < 0.5
        contrast = x[:, 7] * x[:, 31]
        y = (plus - 0.5) * contrast + rng.normal(size=600)
        assert np.std(SepL(y, x, plus * 1).fit().effect().estimate - contrast) < 0.4
