"""The study as a level of the model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from itrmodels import IntLF, SepL
from itrmodels._cate.between_studies import evidence_against_slopes, restricted_log_likelihood
from tests.helpers import stack, trial


def varying(seed, count, n, sds=(0.6, 0.4), means=(0.5, 0.3), noise=0.5):
    """Studies whose average effect and slope on ``a`` are drawn with these means and SDs."""
    drawn = np.random.default_rng([seed, 7]).normal(means, sds, (count, 2))
    return stack(
        *(
            trial(
                100 * seed + k, n, f"s{k:02}", effect=lambda f, b=b: b[0] + b[1] * f.a, noise=noise
            )
            for k, b in enumerate(drawn)
        )
    )


def pooled(data, formula="y ~ a + b", method=SepL):
    return method.from_formula(formula, data, "arm", pool=True, comparator="B").fit()


def test_the_restricted_likelihood_is_that_of_generalized_least_squares():
    rng, variances = np.random.default_rng(0), np.array([0, 0.2, 1.5])
    estimate, sampling = rng.normal(size=6), rng.uniform(0.1, 1, 6)
    expected = []
    for total in sampling + variances[:, None]:
        squares = sm.WLS(estimate, np.ones(6), 1 / total).fit().ssr
        expected.append(-(np.log(total).sum() + np.log((1 / total).sum()) + squares) / 2)
    log_likelihood = restricted_log_likelihood(
        1 / sampling[:, None], (estimate / sampling)[:, None], variances
    )
    np.testing.assert_allclose(np.diff(log_likelihood[:, 0]), np.diff(expected))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_the_mean_study_and_the_variances_are_those_of_a_linear_mixed_model():
    data = varying(0, 30, 150)
    data["code"] = (data.arm == "B") - 0.5
    components = {"level": "0 + code", "slope": "0 + code:a"}
    mixed = smf.mixedlm("y ~ study + code * a", data, groups="study", vc_formula=components).fit()
    new = pd.DataFrame({"a": [0.0, 1.0], "b": 0.0})
    results = pooled(data)
    effect = results.effect(new)
    expected = mixed.params["code"] + new.a * mixed.params["code:a"]
    np.testing.assert_allclose(effect.estimate, expected, atol=0.02)
    variances = results._effects.models[0].model.variance_components(new.to_numpy())
    np.testing.assert_allclose(variances[2], mixed.vcomp.cumsum(), rtol=0.15)
    np.testing.assert_allclose(variances[:2, 0].sum(), mixed.bse["code"] ** 2, rtol=0.2)


def test_a_pooled_fit_holds_each_studys_own_effects_too():
    data = varying(1, 6, 100)
    unpooled = IntLF.from_formula("y ~ a + b", data, "arm", comparator="B").fit()
    model, x = pooled(data)._effects.models[0].model, data[["a", "b"]].to_numpy()
    for k, effect in enumerate(unpooled._effects.models):
        difference = model.means(x, k) @ [-1, 1] - effect(x)
        assert np.sqrt(np.mean(difference**2)) < effect.se(x).mean()


def test_a_study_of_the_same_arms_may_have_moderators_of_its_own():
    errors = []
    for seed in range(8):
        first = trial(seed, 200, effect=lambda f: f.a)
        data = stack(first, trial(50 + seed, 200, "s2", effect=lambda f: f.b))
        fits = (
            m.from_formula("y ~ a + b + k + g", data, "arm", comparator="B").fit()
            for m in (IntLF, SepL)
        )
        errors.append(
            [np.mean((results.effect(first, "s1").estimate - first.a) ** 2) for results in fits]
        )
    assert np.divide(*np.mean(errors, axis=0)) < 1.1


def test_a_slope_that_varies_is_not_shrunk_to_nothing():
    for seed in range(4):
        data = varying(seed, 10, 200, sds=(0.3, 0.6), noise=0.2)
        slopes = [np.polyfit(study.a, study.contrast, 1)[0] for _, study in data.groupby("study")]
        slope = np.polyfit(data.a, pooled(data).effect().estimate, 1)[0]
        assert slope == pytest.approx(np.mean(slopes), abs=0.04)


@pytest.mark.slow
def test_intervals_hold_a_new_studys_effect_where_slopes_vary():
    covered = []
    for seed in range(12):
        new = varying(50 + seed, 100, 4)
        effect = pooled(varying(seed, 8, 100)).effect(new)
        covered.append(new.contrast.between(effect.lower, effect.upper).mean())
    assert 0.9 < np.mean(covered) < 0.98


def test_one_study_leaves_the_variance_between_studies_at_its_prior():
    """It is 0 half the time, and otherwise half-t with a mean square of 2 times 0.25 squared."""
    data = trial(0, 400)
    between = pooled(data)._effects.models[0].variance_components(np.zeros((1, 2)))[2]
    assert between.item() == pytest.approx(0.25**2 * data.y.var(), rel=0.05)


@pytest.mark.parametrize(("trend", "factor"), [(0, 0.05), (1, 1), (3, 1)])
def test_studies_averages_speak_against_a_slope_and_never_for_it(trend, factor):
    mean_terms, information = np.linspace(-1, 1, 8)[:, None], np.full((8, 1), 100.0)
    bayes_factor = evidence_against_slopes(
        information, information * trend * mean_terms, mean_terms, 1.0
    )
    assert bayes_factor.item() == pytest.approx(factor, abs=0.01)


@pytest.mark.filterwarnings("ignore::itrmodels.ITRWarning")
@pytest.mark.slow
def test_a_chance_slope_within_narrow_studies_is_not_carried_across_them():
    """Each study holds a narrow band of ``b``, and all have the same average effect."""
    slopes = []
    for seed in range(30):
        studies = (trial(10 * seed + k, 100, f"s{k}", effect=lambda f: 2 * f.a) for k in range(7))
        data = stack(*(study.assign(b=0.2 * study.b + k / 2) for k, study in enumerate(studies)))
        data[["c", "d", "e"]] = np.random.default_rng(seed).normal(size=(700, 3))
        effect = pooled(data, "y ~ a + b + c + d + e").effect().estimate
        slopes.append(np.polyfit(data.b, effect - data.contrast, 1)[0])
    assert np.sqrt(np.mean(np.square(slopes))) < 0.06


def test_a_pooled_risk_difference_is_the_mean_over_the_studies_baselines():
    data = stack(*(trial(k, 4000, f"s{k}").assign(level=3 * (-1) ** k - 0.5) for k in range(4)))
    data["y"] = np.random.default_rng(0).random(len(data)) < expit(data.level + (data.arm == "B"))
    results = pooled(data, "y ~ a")
    # At the mean baseline it would be 0.24.
    assert results.effect().estimate.mean() == pytest.approx(expit(-2.5) - expit(-3.5), abs=0.012)
    expected = results.expected(data, study="s1").mean()
    np.testing.assert_allclose(expected, expit([-3.5, -2.5]), atol=0.012)


def test_the_studies_with_most_events_do_not_decide_a_pooled_risk_difference():
    data = stack(*(trial(k, 4000, f"s{k}").assign(level=(-3.9, -0.4)[k % 2]) for k in range(4)))
    risk = expit(data.level + 0.7 * (data.arm == "B"))
    results = pooled(data.assign(y=np.random.default_rng(0).random(len(data)) < risk), "y ~ a")
    truth = (expit(data.level + 0.7) - expit(data.level)).mean()  # 0.10, and 0.17 in the risky ones
    assert results.effect().estimate.mean() == pytest.approx(truth, abs=0.015)


def test_a_new_studys_risk_difference_varies_as_those_at_hand_do():
    data = stack(*(trial(k, 1500, f"s{k}").assign(effect=0.1 * (-1) ** k) for k in range(16)))
    risk = 0.3 + data.effect * (data.arm == "B")
    data["y"] = np.random.default_rng([0, 1]).random(len(data)) < risk
    sd = data.groupby(["study", "arm"]).y.mean().unstack().eval("B - A").std()
    se = pooled(data, "y ~ a").effect(data[:1].assign(a=0.0)).se.item()
    assert se == pytest.approx(sd * np.sqrt(1 + 1 / 16), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("risks", "differences"),
    [
        ([0.02, 0.05, 0.1, 0.2, 0.4, 0.5], [0.1] * 6),
        ([0.03] * 3 + [0.4] * 3, [0.03] * 3 + [-0.07] * 3),
    ],
)
def test_odds_ratios_that_follow_baseline_risk_do_not_bias_the_pooled_effect(risks, differences):
    data = stack(*(trial(k, 10_000, f"s{k}").assign(k=k) for k in range(6)))
    risk = np.take(risks, data.k) + np.take(differences, data.k) * (data.arm == "B")
    data["y"] = np.random.default_rng(0).random(len(data)) < risk
    model = pooled(data, "y ~ a")._effects.models[0]
    assert model(np.zeros((1, 1))).item() == pytest.approx(np.mean(differences), abs=0.01)
    between = np.sqrt(model.variance_components(np.zeros((1, 1)))[2].item())
    assert np.std(differences) - 0.01 < between < np.std(differences) + 0.08


def test_a_moderator_whose_slope_varies_about_zero_is_seldom_named():
    tests = [
        pooled(varying(seed, 6, 60, sds=(0, 1), means=(0.3, 0)), "y ~ a").heterogeneity().moderators
        for seed in range(8)
    ]
    assert sum(test.pvalue.item() < 0.05 for test in tests) <= 1
    assert np.mean([test.se.item() for test in tests]) == pytest.approx(6**-0.5, rel=0.25)


def loop(seed, inconsistency=0.0, level=0.0):
    def study(k, arms):
        data = trial(10 * seed + k, 300, f"s{k}", arms, effect=lambda f: 0)
        by_arm = {
            "A": level + 0.3 * data.a,
            "B": 0 * data.a - level,
            "C": 0.3 * data.b + inconsistency * (k == 2),
        }
        return data.assign(y=data.y + np.where(data.arm == arms[0], *map(by_arm.get, arms)))

    return stack(study(0, "AB"), study(1, "BC"), study(2, "AC"))


@pytest.mark.parametrize("method", [SepL, IntLF])
def test_a_consistent_loop_has_hardly_any_cycle(method):
    fits = (
        method.from_formula("y ~ a + b", loop(seed), "arm", pool=True).fit() for seed in range(4)
    )
    assert np.mean([(results.recommend().status == "cycle").mean() for results in fits]) < 0.005


def test_a_loop_contributes_its_indirect_evidence_unless_that_disagrees():
    def direct(method, inconsistency):
        results = method.from_formula(
            "y ~ a + b", loop(0, inconsistency, 1), "arm", pool=True
        ).fit()
        return results._effects.models[2].variance_components(np.zeros((1, 2)))[0].item(), results

    assert direct(IntLF, 0)[0] < 0.85 * direct(SepL, 0)[0]
    effect = direct(IntLF, 2)[1].effect(study="A vs C").estimate
    assert effect.mean() == pytest.approx(1, abs=0.3)


def test_studies_that_repeat_their_arms_share_a_threshold():
    data = stack(*(trial(k, 50, f"s{k}", effect=lambda f: 3 * (f.a > 0.3) - 1) for k in range(20)))
    effect = IntLF.from_formula("y ~ a + b", data, "arm", comparator="B").fit().effect(data, "s0")
    assert np.sqrt(np.mean((effect.estimate - data.contrast) ** 2)) < 0.25
