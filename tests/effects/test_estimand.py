"""Small trials, in which no test of misfit has the power to mend a wrongly weighted model."""

import numpy as np
import pandas as pd
import pytest

from itrmodels import IntLF, IntLS, SepL
from tests.helpers import FORMULA, stack, trial, two_trials


def assert_unbiased(errors):
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / np.sqrt(len(errors))


@pytest.mark.parametrize("arms", ["AB", "ABC"])
@pytest.mark.parametrize("binary", [False, True])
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


def test_the_mean_effect_is_the_targets_though_its_slope_is_shrunk():
    target, errors = trial(99, 3000).eval("a = a + 0.8"), []
    for seed in range(60):
        data = trial(seed, 200, effect=lambda f: 3 + 0.25 * f.a)
        results = SepL.from_formula("y ~ a + b + k", data, "arm", target=target).fit()
        errors.append(
            results.effect(target[:500]).estimate.mean() - 3 - 0.25 * target.a[:500].mean()
        )
    assert_unbiased(errors)


def test_a_difference_between_studies_is_no_moderator():
    """Each study's effect is constant, and larger where the patients are older."""
    slopes = []
    for seed in range(12):
        data = stack(
            trial(seed, 100, effect=lambda f: 0),
            trial(50 + seed, 100, "s2", ("C", "B"), effect=lambda f: 1.5),
        )
        data["b"] += 6 * (data.study == "s2")
        effect = IntLF.from_formula("y ~ a + b", data, "arm").fit().effect(data[:100], "s1")
        slopes.append(np.polyfit(data.b[:100], effect.estimate, 1)[0])
    assert_unbiased(slopes)


@pytest.mark.filterwarnings("ignore:.*few groups")
@pytest.mark.parametrize("n_groups", [12, 40])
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
    monkeypatch.setattr("itrmodels.effects.joint.fit_prognosis", None)
    for results in fits:
        assert np.isfinite(results.effect()).all(axis=None)
        assert results.recommend(indirect=True).best.notna().all()
        assert results.similarity.probability.between(0, 1).all()


@pytest.mark.parametrize("unit", [1, 1.3])
def test_studies_that_were_fitted_apart_are_compared_in_one_unit(unit):
    """The effects are the same, but a prognostic term gives one outcome a far larger SD."""
    data = two_trials(1, (1500, 1500))
    data["y"] = np.where(data.study == "s2", unit * data.y + 6 * data.b, data.y)
    row = IntLS.from_formula("y ~ a + b", data, "arm").fit().similarity.iloc[0]
    assert row.correlation > 0.98 and ("a" in row.differs) == (unit > 1)
