"""Average effects by study, pooled and through shared arms."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from itrmodels import SepL
from itrmodels.questions.averages import Direct, Evidence, pool
from itrmodels.scoring.events import Events
from itrmodels.scoring.variance import Precise
from tests.helpers import stack, trial

LEVELS = {"A": 0.0, "B": 1.0, "C": 1.5, "D": -1.0}


def study(seed, arms, n=300, shift=None):
    """Each arm's mean is its level, and its effect rises with ``a``."""
    data = trial(seed, n, f"s{seed}", effect=lambda f: 0)
    arm = pd.Series(np.resize(list(arms), n))
    level = arm.map(LEVELS | (shift or {}))
    return data.assign(arm=arm, y=data.y + level * (1 + 0.5 * data.a))


def fit(*studies, fitting=None, **options):
    options = {"comparator": "B"} | options
    return SepL.from_formula("y ~ a + b", stack(*studies), "arm", **options).fit(**fitting or {})


@cache
def bridge():
    return fit(study(0, "AB"), study(1, "AB", shift={"A": -0.6}), study(2, "AB"), study(3, "CB"))


def test_a_studys_row_is_the_difference_of_its_values_and_of_least_squares():
    results = bridge()
    table, values = results.average_effects().table, results.evaluate().table.estimate
    assert list(table.columns) == list(results.evaluate().table.columns)
    sources = [("A vs B", name) for name in ("s0", "s1", "s2", "pooled")]
    assert list(table.index) == [*sources, ("C vs B", "s3"), ("A vs C", "indirect")]
    row = table.loc["A vs B", "s0"]
    assert row.estimate == pytest.approx(values["s0", "value[A]"] - values["s0", "value[B]"])
    ols = smf.ols("y ~ arm * (center(a) + center(b))", study(0, "AB")).fit()
    assert abs(row.estimate + ols.params["arm[T.B]"]) < 0.2 * row.se
    assert row.se == pytest.approx(np.hypot(ols.bse["arm[T.B]"], 0.5 / 300**0.5), rel=0.06)


def test_the_pooled_row_is_statsmodels_and_the_indirect_one_a_difference():
    found = bridge().average_effects()
    own, table = found.table.loc["A vs B"].drop("pooled"), found.table
    theirs = combine_effects(
        own.estimate.to_numpy(), own.se.to_numpy() ** 2, "iterated", use_t=True
    )
    pooled, other, indirect = (
        table.loc["A vs B", "pooled"],
        table.loc["C vs B", "s3"],
        table.iloc[-1],
    )
    np.testing.assert_allclose(
        pooled[["estimate", "se"]], [theirs.mean_effect_re, theirs.sd_eff_w_re_hksj], rtol=0.01
    )
    np.testing.assert_allclose(
        found.between[["sd", "q"]].iloc[0], [theirs.tau2**0.5, theirs.q], rtol=0.02
    )
    np.testing.assert_allclose(
        indirect[["estimate", "se"]],
        [pooled.estimate - other.estimate, np.hypot(pooled.se, other.se)],
    )
    text = " ".join(str(found).split())
    assert (
        "little is known of the variation" in text
        and "differs between the studies of A vs B" in text
    )


def test_the_scale_is_the_outcomes_own():
    studies = study(0, "AB"), study(3, "CB")
    plain = fit(*studies).average_effects()
    turned = fit(*studies, larger_is_better=False, fitting={"cost": {"A": 5}}).average_effects()
    np.testing.assert_allclose(turned.table, plain.table, atol=1e-6)
    assert "B is better than A" in plain.summary().findings[0]
    assert "A is better than B" in turned.summary().findings[0]


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.slow
def test_direct_and_indirect_evidence_are_tested_against_each_other(gap):
    found = fit(
        study(0, "AB"), study(1, "CB"), study(2, "AC", shift={"C": 1.5 + gap})
    ).average_effects()
    direct, indirect = found.table.loc["A vs C", "s2"], found.table.loc["A vs C", "indirect"]
    row = found.consistency.loc["A vs C"]
    np.testing.assert_allclose(
        row[["estimate", "se"]],
        [direct.estimate - indirect.estimate, np.hypot(direct.se, indirect.se)],
    )
    assert (row.pvalue < 0.001) if gap else (row.pvalue > 0.05)
    assert any("disagree" in finding for finding in found.summary().findings) == gap


def test_a_study_of_three_arms_counts_once():
    found = fit(study(0, "ABD", 450), study(1, "CB")).average_effects()
    table = found.table
    assert ("A vs D", "s0") in table.index and ("A vs B", "indirect") not in table.index
    parts = table.loc[[("A vs B", "s0"), ("C vs B", "s1")]]
    expected = [parts.estimate @ [1, -1], np.hypot(*parts.se)]
    np.testing.assert_allclose(table.loc["A vs C", "indirect"][["estimate", "se"]], expected)
    assert found.consistency.empty and found.between.empty


@pytest.mark.filterwarnings("ignore:Fitted alone")
def test_arms_with_no_connection_have_no_row():
    table = fit(study(0, "AB"), study(1, "CD")).average_effects().table
    assert list(table.index) == [("A vs B", "s0"), ("C vs D", "s1")]


@pytest.mark.parametrize("differs", ["nothing", "results", "patients"])
@pytest.mark.slow
def test_bridged_studies_that_differ_are_said_to(differs):
    other = (
        study(3, "CB")
        .eval(f"y = y + {int(differs == 'results')}")
        .eval(f"b = b + {int(differs == 'patients')}")
    )
    results = fit(study(0, "AB"), other)
    text = " ".join(results.average_effects().summary().findings)
    assert text.endswith(" ".join(by_group := results.average_effects(by="g").summary().findings))
    assert bool(by_group) == (differs != "nothing")
    assert ("results on the shared arm B differ" in text) == (differs == "results")
    assert ("share B differ. On average b is" in text) == (differs == "patients")


@pytest.mark.slow
def test_subgroups_and_a_target_give_their_own_means():
    studies = [study(k, "AB", 1500).eval("high = a > 0") for k in range(2)]
    table = fit(*studies, pool=True).average_effects(by="high").table
    assert table.index.names == ["comparison", "group", "source"]
    for high, mean in ((False, -0.8), (True, 0.8)):
        row = table.loc["A vs B", high, "pooled"]
        assert abs(row.estimate + 1 + 0.5 * mean) < 3 * row.se < 0.25
    large, small = (
        fit(*studies, pool=True, target=trial(9, 3000).eval("a = a + 0.7")[:n]) for n in (3000, 20)
    )
    row, rough = (r.average_effects().table.loc["A vs B", "pooled"] for r in (large, small))
    assert abs(row.estimate + 1.35) < 3 * row.se < 0.25
    assert rough.se > 0.5 / 20**0.5 * 0.7  # the target is a sample too, and the same for each study


def test_a_subgroup_that_a_study_cannot_estimate_is_named():
    studies = [
        study(k, "AB", 100).assign(rare=lambda d, k=k: d.index < (2, 40)[k]) for k in range(2)
    ]
    found = fit(*studies).average_effects(by="rare")
    assert list(found.table.loc["A vs B", True].index) == ["s1"]
    assert "left out: True in 's0'." in " ".join(found.summary().notes)


def test_the_plot_shows_the_tables_numbers_and_the_result_pickles():
    found = bridge().average_effects(alpha=0.1)
    (ax,) = found.plot().axes
    labels = [tick.get_text() for tick in ax.get_yticklabels()]
    assert labels[:6] == ["A vs B", "s0", "s1", "s2", "pooled", "a new study"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), found.table.iloc[0][["lower", "upper"]])
    np.testing.assert_allclose(
        ax.patches[0].get_xy()[:3, 0], found.table.iloc[3][["lower", "estimate", "upper"]]
    )
    plt.close(ax.figure)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_study_named_as_the_pooled_row_keeps_its_own():
    plain, named = (
        fit(study(0, "AB"), study(1, "AB").assign(study=name)).average_effects().table
        for name in ("pool", "pooled")
    )
    assert {"pooled", "pooled (study)"} < set(named.index.unique("source"))
    np.testing.assert_allclose(named.estimate, plain.estimate)


def test_a_target_adds_the_variance_of_its_mean_effect():
    """The target is the study's own patients, so only its being a sample of 30 differs."""
    data = study(0, "AB", 3000, {"A": -3})
    many = pd.concat([data[:30]] * 1000)
    few, exact = (fit(data, target=t).average_effects().table.iloc[0] for t in (data[:30], many))
    assert few.se**2 - exact.se**2 == pytest.approx(2**2 * data.a[:30].var() / 30, rel=0.3)


def test_a_small_studys_interval_has_welchs_freedom():
    row = fit(study(0, "ABBB", 32)).average_effects().table.iloc[0]
    freedom = (1 / 8 + 1 / 24) ** 2 / (1 / 8**2 / 7 + 1 / 24**2 / 23)
    assert (row.upper - row.estimate) / row.se == pytest.approx(stats.t.ppf(0.975, freedom))


def direct(estimate, variance, errors=None, size=25):
    errors = np.full(100, (variance / 100) ** 0.5) if errors is None else errors
    precise = Precise(*np.array([[estimate], [variance], [np.inf]]))
    return Direct(precise, Events.none(1), size, len(errors), errors, 0.0)


def test_two_paths_count_by_their_precision():
    edges = {(0, 1): (1, 0.1), (1, 3): (1, 0.1), (0, 2): (3, 0.4), (2, 3): (2, 0.4)}
    evidence = Evidence({}, {e: {k: direct(*own)} for k, (e, own) in enumerate(edges.items())})
    found = evidence.indirect((0, 3), 4)[0]
    np.testing.assert_allclose([found.estimate, found.variance], [[0.8 * 2 + 0.2 * 5], [0.16]])


def test_the_shared_arms_variation_between_studies_cancels_on_a_path_through_it():
    """Studies of arms 0, 1 and 2 give one step of the path, as well as two."""
    means = np.linalg.qr(np.c_[np.ones(12), np.eye(12)[:, :3]])[0][:, 1:] * 11**0.5
    effects = {
        (a, b): {
            k: direct(own[a] - own[b], 0.02 if b == 2 else 0.001) for k, own in enumerate(means)
        }
        for a, b in [(0, 1), (0, 2), (1, 2)]
    }
    found = Evidence({}, effects | {(2, 3): {12: direct(0, 0.05)}}).indirect((0, 3), 4)[0]
    assert found.variance[0] == pytest.approx(2 / 12 + 0.05, rel=0.01)


def test_a_rare_outcomes_pool_is_not_drawn_to_the_studies_with_fewest_events():
    rng, studies = np.random.default_rng(0), []
    for treated, control in rng.random((2000, 2, 30)) < [[0.15], [0.03]]:
        errors = np.r_[treated - treated.mean(), control - control.mean()] / 30
        studies.append(direct(treated.mean() - control.mean(), errors @ errors, errors, 15))
    assert pool(studies).precise.estimate[0] == pytest.approx(0.12, abs=0.006)
