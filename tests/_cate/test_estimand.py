"""Small trials, in which no lack-of-fit test has the power to correct a wrongly weighted model."""

import numpy as np
import pandas as pd
import pytest

from itrmodels import IntLF, IntLS, OverlapWarning, SepL
from itrmodels._cate.model import EffectModel
from tests.benchmarks.published import PUBLISHED
from tests.helpers import FORMULA, refitted, stack, trial, two_trials


def assert_unbiased(errors):
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / np.sqrt(len(errors))


@pytest.mark.parametrize("arms", ["AB", "ABC"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.slow
def test_a_known_propensity_removes_confounding_that_the_basis_cannot_see(arms, binary):
    errors = []
    for seed in range(24):
        data, rng = trial(seed, 300), np.random.default_rng([seed, 1])
        risk = np.sin(3 * data.a * data.b)
        chance = 0.5 + 0.35 * risk
        plus, y = rng.random(300) < chance, 0.8 * risk + rng.normal(size=300)
        data["arm"] = np.where(plus, "B", rng.choice([a for a in arms if a != "B"], 300))
        data["p"] = np.where(plus, chance, (1 - chance) / (len(arms) - 1))
        data["y"] = y > 0 if binary else y
        model = SepL.from_formula("y ~ a + b", data, "arm", propensity="p", comparator="B")
        errors.append(model.fit().effect().iloc[:, 0].mean())
    assert_unbiased(errors)


@pytest.mark.filterwarnings("ignore:.*is an extrapolation")
@pytest.mark.slow
def test_the_mean_effect_is_the_targets_though_its_slope_is_shrunk():
    target, errors = trial(99, 3000).eval("a = a + 0.8"), []
    for seed in range(60):
        data = trial(seed, 200, effect=lambda f: 3 + 0.25 * f.a)
        results = SepL.from_formula("y ~ a + b + k", data, "arm", target=target).fit()
        errors.append(
            results.effect(target[:500]).estimate.mean() - 3 - 0.25 * target.a[:500].mean()
        )
    assert_unbiased(errors)


@pytest.mark.filterwarnings("ignore:.*do not meet", "ignore:.*is an extrapolation")
def test_a_difference_between_studies_is_no_moderator():
    """Each study's effect is constant, and larger where its patients' ``b`` is."""
    slopes = []
    for seed in range(8):
        studies = [
            trial(10 * seed + k, 60, f"s{k}", effect=lambda f, k=k: 0.4 * k) for k in range(8)
        ]
        data = stack(*(study.assign(b=study.b + 2 * k) for k, study in enumerate(studies)))
        results = IntLF.from_formula("y ~ a + b", data, "arm", comparator="B").fit()
        slopes.append(np.polyfit(data.b[:60], results.effect(data[:60], "s0").estimate, 1)[0])
    assert abs(np.mean(slopes)) < 0.06  # between the studies it is 0.2


@pytest.mark.parametrize("allocation", ["blocked", "simple", "unequal"])
def test_taking_out_groups_levels_keeps_the_mean_over_rows(allocation):
    """Pairs gain 2 and have a higher level, and groups of ten gain nothing."""
    data, rng = trial(0, 12_000, effect=lambda f: 0), np.random.default_rng(1)
    paired = data.index < 6000
    data["site"] = np.where(paired, data.index // 2, 3000 + data.index // 10)
    plus = {"blocked": data.index % 2 == 1, "simple": data.arm == "B", "unequal": data.k > 0}
    plus = np.asarray(plus[allocation])
    data["y"] += 3 * rng.normal(size=5000)[data.site] + paired * (4 + 2 * plus)
    data["arm"] = np.where(plus, "B", "A")
    effect = SepL.from_formula("y ~ a", data, "arm", groups="site").fit().effect()
    assert abs(effect.estimate.mean() - 1) < 3 * effect.se.mean() < 0.15


@pytest.mark.filterwarnings("ignore:The arm depends")  # by chance, for one seed
@pytest.mark.parametrize("design", ["uneven weights", "whole groups", "a few whole groups"])
@pytest.mark.slow
def test_levels_stay_in_where_taking_them_out_would_reweight_the_rows(design):
    errors = []
    for seed in range(16):
        data, rng = trial(seed, 2000, effect=lambda f: 0), np.random.default_rng([seed, 1])
        site, plus, data["w"] = data.index // 10, data.index % 2, 1
        if design == "uneven weights":
            site, gains = data.index // 2, rng.random(2000) < 0.2
            data["w"] += 8 * gains
        else:
            every = 2 if design == "whole groups" else 10
            gains = site % every == 0
            plus = np.where(gains, site // every % 2, plus)
        data["y"] += 2 * rng.normal(size=1000)[site] + 6 * gains * (plus - 0.5)
        data = data.assign(site=site, arm=np.where(plus, "B", "A"))
        results = SepL.from_formula("y ~ a", data, "arm", groups="site", weights="w").fit()
        errors.append(results.effect().estimate.mean() - np.average(6 * gains, weights=data.w))
    assert_unbiased(errors)


def test_periods_with_one_arm_tell_nothing_of_the_effect():
    errors = []
    for seed in range(8):
        data = trial(seed, 1200, effect=lambda f: 0)
        data["site"], data["period"] = data.index // 50, data.index // 10 % 5
        plus = data.period > data.site % 4
        data = data.assign(arm=np.where(plus, "B", "A"), y=data.y + 0.5 * data.period - 0.6 * plus)
        options = {"groups": "site", "outcome_model": "~ C(period)", "propensity": "~ C(period)"}
        with pytest.warns(OverlapWarning, match="480 have no counterpart in the other arm"):
            effect = SepL.from_formula("y ~ a", data, "arm", **options).fit().effect()
        errors.append(effect.estimate.mean() + 0.6)
    assert_unbiased(errors)


@pytest.mark.parametrize("rare", [0.025, 0.975])
def test_a_stratum_in_which_one_arm_is_rare_counts_in_full(rare):
    """It gains 2, and the other half lose 1."""
    data = trial(0, 20_000, effect=lambda f: 0).eval("z = b > 0")
    plus = np.random.default_rng(1).random(len(data)) < np.where(data.z, rare, 0.5)
    data = data.assign(arm=np.where(plus, "B", "A"), y=data.y + (3 * data.z - 1) * plus)
    with pytest.warns(OverlapWarning, match="of 0 and 1. Results may be unstable"):
        effect = SepL.from_formula("y ~ a", data, "arm", propensity="~ z").fit().effect()
    assert abs(effect.estimate.mean() - 0.5) < 3 * effect.se.mean() < 0.4


def test_a_small_arm_of_a_very_large_study_is_used_whole():
    data = trial(0, 200_000, share=0.005, effect=lambda f: 1)
    effect = SepL.from_formula("y ~ a", data, "arm").fit().effect(data[:100].assign(a=0))
    assert effect.se.mean() == pytest.approx((data.arm == "B").sum() ** -0.5, rel=0.25)


@pytest.mark.parametrize(
    "design", ["clusters", "uneven noise", "three arms", "a quiet comparator", "a noisy comparator"]
)
@pytest.mark.slow
def test_equal_effects_are_seldom_said_to_differ_in_a_term(design):
    named, z = [], []
    for seed in range(40):
        data, rng = two_trials(seed, (300, 300)), np.random.default_rng([seed, 1])
        data["site"], noise = data.index // 15, rng.normal(size=600)
        if design == "clusters":
            level, data["b"] = rng.normal(size=(2, 40))[:, data.site]
            data["arm"] = np.where(data.site % 2, "B", np.where(data.study == "s1", "A", "C"))
            noise += level
        elif design == "uneven noise":
            noise *= np.exp(0.7 * data.b)
        else:
            data = data.assign(study="all", arm=rng.choice(list("ABC"), 600))
            sd = {"a quiet comparator": 0.35, "a noisy comparator": 2}.get(design, 1)
            noise *= np.where(data.arm == "B", sd, 1)
        data["y"] = (data.arm == "B") * 0.5 * data.a + noise
        options = {"comparator": "B", "groups": "site" if design == "clusters" else None}
        results = IntLF.from_formula("y ~ a + b + k", data, "arm", **options).fit()
        named.append(bool(set(results.similarity.differs.iloc[0]) - {"average effect"}))
        model = EffectModel(results._analysis.complete, results._analysis.settings)
        z.append(model.similarity(model.pairs[0].plus).difference(0, 1)[1:4])
    assert np.std(z) > 0.8 and np.std(z, axis=0).max() < 1.3
    assert np.mean(named) <= 0.15


@pytest.mark.filterwarnings("ignore:.*few groups")
@pytest.mark.parametrize("n_groups", [12, 40])
@pytest.mark.slow
def test_intervals_hold_the_effect_of_a_cluster_trial(n_groups):
    covered = []
    for seed in range(40):
        data, rng = trial(seed, 480, effect=lambda f: 0), np.random.default_rng([seed, 1])
        data["site"] = data.index % n_groups
        level, data["b"] = rng.normal(size=(2, n_groups))[:, data.site]
        data = data.assign(arm=np.where(data.site % 2, "B", "A"), y=data.y + level)
        data["y"] += 3 * (data.arm == "B")
        effect = SepL.from_formula("y ~ a + b", data, "arm", groups="site").fit().effect()
        covered.append(effect.eval("lower < 3 < upper").mean())
    assert 0.9 < np.mean(covered) < 0.999


@pytest.mark.parametrize("method", [SepL, IntLS, IntLF])
@pytest.mark.slow
def test_both_presets_have_the_same_effect_model(method):
    model = method.from_formula("y ~ a + b", two_trials(), "arm")
    default, paper = model.fit(), model.fit(preset="paper")
    pd.testing.assert_frame_equal(default.effect(), paper.effect())
    pd.testing.assert_frame_equal(default.similarity, paper.similarity)
    predicted = (r.heterogeneity()._findings.rules[0].predicted for r in (default, paper))
    np.testing.assert_array_equal(*predicted)


def test_no_question_fits_a_second_effect_model(monkeypatch):
    three = trial(0, 300).assign(arm=np.resize(list("ABC"), 300))
    data = stack(three, trial(1, 200, "s2", ("D", "B")))
    fits = [method.from_formula(FORMULA, data, "arm").fit() for method in (IntLS, IntLF)]
    monkeypatch.setattr("itrmodels._cate.model.HierarchicalModel", None)
    for results in fits:
        assert np.isfinite(results.effect()).all(axis=None)
        assert results.recommend(indirect=True).best.notna().all()
        assert np.isfinite(results.expected()).all(axis=None)


def test_similarity_gives_the_probabilities_by_which_the_fit_borrowed():
    results = IntLF.from_formula(FORMULA, two_trials(4, (40, 40)), "arm").fit()
    model = EffectModel(results._analysis.complete, results._analysis.settings)
    average = model._fit([0, 1], linked=True).comparisons.average
    alike = average.probabilities[1]
    assert 0.01 < alike < 0.99
    assert results.similarity.probability.iloc[0] == pytest.approx(alike, abs=1e-3)


@pytest.mark.parametrize("unit", [1, 1.3])
def test_studies_that_were_fitted_apart_are_compared_in_one_unit(unit):
    """The effects are the same, but a prognostic term gives one outcome a far larger SD."""
    data = two_trials(1, (1500, 1500))
    data["y"] = np.where(data.study == "s2", unit * data.y + 6 * data.b, data.y)
    row = IntLS.from_formula("y ~ a + b", data, "arm").fit().similarity.iloc[0]
    assert row.correlation > 0.98 and ("a" in row.differs) == (unit > 1)


def test_a_product_that_the_estimated_propensity_lacks_is_balanced_too():
    data, rng = trial(0, 3000), np.random.default_rng(1)
    plus = rng.random(3000) < 1 / (1 + np.exp(-data.a * data.b))
    data["arm"] = np.where(plus, "B", "A")
    results = SepL.from_formula("y ~ a + b", data, "arm", propensity="~ a + b").fit()
    rows = refitted(results).regressions[0].rows
    differences = [
        np.diff(
            [np.average(rows.patients.x.prod(axis=1), weights=w * (rows.arm == k)) for k in (0, 1)]
        )
        for w in (1, rows.weight)
    ]
    assert abs(differences[0]) > 0.6 and abs(differences[1]) < 0.05


@pytest.mark.filterwarnings("ignore:.*weights do not balance")
def test_a_shape_that_is_left_unbalanced_is_offered_to_the_main_effect():
    """The basis holds only part of the wave that both the arm and the outcome follow."""
    design, new = PUBLISHED["confounded, effect SD 0.1"], PUBLISHED["three arms"].draw(0)
    truth = design.effect(new, ("arm1", "arm0"))
    fits = [design.model(design.draw(seed, 2000)).fit() for seed in range(6)]
    assert abs(np.mean([fit.effect(new).estimate - truth for fit in fits])) < 0.15  # or 0.18
    data = trial(0, 2000)
    right = SepL.from_formula("y ~ a + b", data, "arm", propensity="~ a + b").fit()
    assert all(step.in_contrast for step in right._effects.models[0].model.basis.threshold_terms)
