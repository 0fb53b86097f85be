"""Any two connected arms: ``effect(arms=)``, ``expected`` and ``recommend`` agree."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from itrmodels import DesignWarning, IntLF, OverlapWarning, SepL
from itrmodels._diagnostics.extrapolation import check_extrapolation
from itrmodels._diagnostics.harmonization import check_harmonization
from tests._meta.test_average_effects import LEVELS, fit, study
from tests.helpers import stack, trial

NEW = trial(99, 200)[["a", "b"]]


def truth(first, second):
    return (LEVELS[first] - LEVELS[second]) * (1 + 0.5 * NEW.a)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("pool", [False, True])
def test_effects_expected_outcomes_and_recommendations_agree(pool, sign):
    studies = study(0, "AB"), study(1, "AB"), study(2, "CB").eval("y = y + 9"), study(3, "CD")
    results = fit(*studies, pool=pool, larger_is_better=sign > 0, fitting={"cost": {"C": 0.4}})
    expected = results.expected(NEW)
    for first, second in ("AB", "BA", "AC", "DA"):
        effect = results.effect(NEW, arms=(first, second))
        assert list(effect) == ["estimate", "se", "lower", "upper"]
        np.testing.assert_allclose(
            effect.estimate, sign * (expected[first] - expected[second]), atol=1e-9
        )
        net = sign * truth(first, second) + 0.4 * (second == "C")
        assert np.mean((effect.lower < net) & (net < effect.upper)) > 0.85
        # Under pool=True a lone study adds the prior SD between studies, a quarter of its own.
        assert effect.se.mean() < np.hypot(0.5, pool * studies[3].y.std() / 4)
    chosen = results.recommend(NEW, indirect=True)
    agrees = chosen.best == (sign * expected).idxmax(axis=1)
    assert agrees.mean() > 0.95 and agrees[chosen.status == "indirect"].mean() > 0.99


def test_two_arms_of_one_rule_have_that_rules_effect_and_an_indirect_one_adds_variances():
    results = fit(study(0, "AB"), study(2, "CB"))
    by_study, indirect = results.effect(NEW), results.effect(NEW, arms=("A", "C"))
    np.testing.assert_allclose(results.effect(NEW, arms=("B", "A")), by_study["s0"])
    np.testing.assert_allclose(indirect.se, np.hypot(by_study["s0"].se, by_study["s2"].se))


def test_the_shared_arms_noise_cancels_within_a_study():
    """With equal arms, any two are compared as precisely."""
    results = fit(study(0, "ABC", 3000, {"B": 3}))
    network, centre = results._effects.network(), np.zeros((1, 2))
    through, direct = (network._posterior_variance(network.path(0, arm), centre) for arm in (2, 1))
    assert through == pytest.approx(direct, rel=0.1)


@pytest.mark.parametrize("outcome_model", [None, "~ k"])
@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.filterwarnings("ignore:Fitted alone")
def test_expected_outcomes_are_at_the_level_of_their_study(pool, outcome_model):
    studies = (
        study(0, "AB", 900),
        study(1, "AB").eval("y = y + 8"),
        study(2, "CD").eval("y = y - 3"),
    )
    results = fit(*studies, pool=pool, outcome_model=outcome_model)
    mean = 5 + NEW.a + truth("B", "A")
    for name, level in (("s0", 0), ("s1", 8)):
        assert np.sqrt(np.mean((results.expected(NEW, name).B - mean - level) ** 2)) < 0.25
    with pytest.raises(ValueError, match=r"No chain of studies connects 'A' with 'C'.*study="):
        results.expected(NEW)
    overall = fit(*studies[:2], pool=pool, outcome_model=outcome_model).expected(NEW)
    assert np.sqrt(np.mean((overall.B - mean - 2) ** 2)) < 0.25
    by_study = results.expected().groupby(stack(*studies).study).mean()
    np.testing.assert_allclose(by_study.B, [6, 14, np.nan], atol=0.3)
    np.testing.assert_allclose(by_study.C, [np.nan, np.nan, 3.5], atol=0.3)


def test_a_named_study_decides_between_its_own_arms():
    results = fit(study(0, "AB", 1200), study(1, "AB", 400, {"A": 3}))
    by_study = results.effect(NEW)
    for name in ("s0", "s1"):
        np.testing.assert_allclose(
            results.effect(NEW, name, arms=("B", "A")), by_study[name], atol=1e-6
        )
        np.testing.assert_allclose(
            results.expected(NEW, name) @ [-1, 1], by_study[name].estimate, atol=1e-6
        )
    both = results.effect(NEW, arms=("B", "A"))
    np.testing.assert_allclose(
        both[["estimate", "se"]], (0.75 * by_study.s0 + 0.25 * by_study.s1)[["estimate", "se"]]
    )
    assert (results.recommend(NEW[NEW.a > -0.5]).status == "cycle").all()


def test_probabilities_stay_in_range_and_keep_their_differences():
    studies = [
        patients.assign(y=patients.y > 4)
        for patients in (study(0, "AB"), study(2, "CB").eval("y = y - 3"))
    ]
    results = fit(*studies)
    with pytest.warns(OverlapWarning, match="level of 's0', the effects are larger"):
        expected = results.expected(NEW, "s0")
    assert expected.min(axis=None) >= 0 and expected.max(axis=None) == 1
    np.testing.assert_allclose(
        expected.C - expected.A, results.effect(NEW, arms=("C", "A")).estimate, atol=1e-9
    )


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        (("A", "C"), "No chain of studies connects 'A' with 'C'.*Choose among 'A', 'B'"),
        (("A", "b"), "'b', which is no arm. Did you mean 'B'"),
        (("A", "A"), "'A' twice"),
        ("AB", "two arms in order"),
        ({"A", "B"}, "two arms in order"),
    ],
)
@pytest.mark.filterwarnings("ignore:Fitted alone")
def test_a_comparison_that_does_not_exist(arms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(study(0, "AB", 60), study(1, "CD", 60)).effect(arms=arms)


def test_a_patient_unlike_those_given_an_arm_is_warned_of_by_column():
    young = study(1, "CB").assign(b=lambda d: d.b.clip(-3, -0.5), g="u")
    with pytest.warns(DesignWarning, match="Constant in study 's1'"):
        results = IntLF.from_formula(
            "y ~ a + b + C(g, Sum)", stack(study(0, "AB"), young), "arm"
        ).fit()
    typical = pd.DataFrame({"a": [0.0], "b": -1.0, "g": "u"})
    for ask in (
        results.recommend,
        results.expected,
        lambda data: results.effect(data, arms=("A", "C")),
    ):
        ask(typical)
        with pytest.warns(
            OverlapWarning, match=r"'b' ran from -\d.* to -0.5 in those given 'C' \(1\)"
        ):
            ask(typical.assign(b=1.0))
        with pytest.warns(OverlapWarning, match="'g' was never 'v', 'w' in those given 'C'"):
            ask(typical.assign(g="v"))
    results.effect(typical.assign(b=1.0), arms=("A", "B"))
    with pytest.warns(OverlapWarning, match="'a' ran from .* given 'A'"):
        results.effect(typical.assign(a=12.0), "s0")


def test_ranges_that_do_not_meet_are_warned_of_despite_a_stray_value():
    years, months = (
        study(0, "AB").eval("b = 50 + 8 * b"),
        study(1, "CB").eval("b = 12 * (50 + 8 * b)"),
    )
    years.loc[0, "b"] = 2001
    with pytest.warns(
        DesignWarning, match="ranges of 'b' do not meet.* in 's0', and from .* in 's1'"
    ):
        assert "do not meet" in " ".join(fit(years, months)._analysis.notes)


@pytest.mark.parametrize("n", [16, 400])
@pytest.mark.slow
def test_like_patients_get_no_warning(n):
    def patients(rng, size):
        columns = [rng.normal(size=size), rng.lognormal(size=size), rng.poisson(1, size)]
        columns += [
            rng.random(size) < 0.03,
            rng.random(size),
            rng.gamma(0.5, size=size) * (rng.random(size) < 0.3),
        ]
        return pd.DataFrame(dict(zip("abcdef", columns, strict=True)))

    alarms = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        data = patients(rng, 3 * n).assign(y=rng.normal(size=3 * n), study=np.arange(3 * n) // n)
        data["arm"] = np.where(data.index % 2, "B", data.study.map("A{}".format))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            dataset = SepL.from_formula("y ~ a + b + c + d + e + f", data, "arm")._dataset
            for frame in (data, patients(rng, 500)):
                check_extrapolation(dataset, frame, list("abcdef"), range(4))
        alarms += bool(check_harmonization(dataset)) or any(
            w.category is OverlapWarning for w in caught
        )
    assert alarms <= 1


@pytest.mark.parametrize("effect", [0.05, 1.5])
def test_a_pooled_risk_keeps_the_level_of_a_study_with_few_events_or_says_why_not(effect):
    rng, studies = np.random.default_rng(0), []
    for k, level in enumerate([-3.5, 0, 0]):
        patients = study(k, "AB", 3000)
        risk = expit(level + 1.2 * patients.a + effect * (patients.arm == "B"))
        studies.append(patients.assign(y=rng.random(3000) < risk))
    results, rare = fit(*studies, pool=True), studies[0]
    if effect > 1:
        with pytest.warns(OverlapWarning, match="level of 's0', the effects are larger"):
            results.expected(rare)
    else:
        expected = results.expected(rare).mean(axis=1)
        assert expected.mean() == pytest.approx(rare.y.mean(), abs=0.004)
        risk = expit(-3.5 + 1.2 * rare.a)
        assert (expected - risk).abs().mean() < (risk.mean() - risk).abs().mean() / 2


@pytest.mark.parametrize("inconsistency", [0, 2])
@pytest.mark.slow
def test_a_loop_that_conflicts_is_warned_of(inconsistency):
    loop = [("AB", {}), ("CB", {}), ("AC", {"C": 1.5 + inconsistency})] * 2
    results = fit(
        *(study(k, arms, 400, by_study) for k, (arms, by_study) in enumerate(loop)), pool=True
    )
    for ask in results.expected, lambda data: results.effect(data, arms=("A", "C")):
        with (
            pytest.warns(DesignWarning, match="disagree")
            if inconsistency
            else contextlib.nullcontext()
        ):
            ask(NEW)
    assert any("disagree" in finding for finding in results.summary().findings) == bool(
        inconsistency
    )
    with pytest.raises(ValueError, match="'s0' has no effects of its own"):
        results.effect(NEW, "s0", arms=("A", "B"))
