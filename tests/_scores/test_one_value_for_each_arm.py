from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from itrmodels import DesignWarning, ITRResults, MissingDataWarning, SepL, compare
from tests.helpers import trial

ARMS = ["A", "B", "ctrl"]


def three_arms(seed, n=300):
    rng, data = np.random.default_rng([seed, 1]), trial(seed, n)
    data["site"], data["w"] = np.arange(n) // 5, rng.uniform(0.5, 2, n)
    data["arm"] = rng.permutation(np.resize(ARMS, n // 5))[data.site]
    data["y"] = data.b + data.a * (data.arm == "A") + rng.normal(size=n)
    data["rare"] = rng.random(n) < 0.3 * (data.site % 4 == 0)
    time, end = rng.exponential(np.exp(0.5 * data.b)), rng.uniform(0.5, 4, n)
    return data.assign(time=np.minimum(time, end), died=time <= end)


def fit(data, outcome="y", fitting=None, **options):
    model = SepL.from_formula(f"{outcome} ~ a + b", data, "arm", comparator="ctrl", **options)
    return model.fit(lam=0.1, **(fitting or {}))


def assert_one_value(*tables):
    rows = pd.concat(tables).droplevel("study")
    rows = rows[rows.index.get_level_values("quantity").isin([f"value[{arm}]" for arm in ARMS])]
    same = rows.groupby(rows.index.names)
    assert same.size().max() >= 2 and rows.notna().all(axis=None)
    assert (same.max() - same.min()).max(axis=None) < 1e-9


@pytest.mark.parametrize(
    "outcome, options, fitting",
    [
        ("y", {"weights": "w", "target": trial(9, 200).query("a > -1")}, {"preset": "paper"}),
        ("rare", {"groups": "site", "larger_is_better": False}, {}),
        ("rare", {}, {"cost": {"A": 0.02}}),
        ("Surv(time, died)", {"horizon": 1, "propensity": "~ a"}, {}),
    ],
)
@pytest.mark.slow
def test_an_arm_has_one_value_in_every_table(outcome, options, fitting):
    results = fit(three_arms(0), outcome, fitting, **options)
    questions = (
        {},
        {"estimator": "ipw", "by": "g"},
        {"outcome": "w"},
        {"data": three_arms(1).eval("site = site + 100")},
    )
    for asked in questions:
        assert_one_value(*(results.evaluate(joint=j, **asked).table for j in (False, True)))
    assert_one_value(results.bootstrap(3).table)
    everyone = compare({"m": results}, n_splits=2).table.value.xs("All ctrl", level="model")
    assert np.ptp(everyone) < 1e-9


@pytest.mark.slow
def test_the_comparators_survival_curve_is_the_same_in_each_panel():
    panels = fit(three_arms(0), "Surv(time, died)", horizon=1).plot_survival().axes
    np.testing.assert_allclose(*(ax.lines[2].get_ydata() for ax in panels))
    np.testing.assert_allclose(*(ax.collections[2].get_paths()[0].vertices for ax in panels))


def direct_scores(train, new):
    means = {
        arm: smf.ols("y ~ a + b", patients).fit().predict(new)
        for arm, patients in train.groupby("arm")
    }
    got = pd.get_dummies(new.arm)
    return pd.DataFrame({a: means[a] + got[a] / got[a].mean() * (new.y - means[a]) for a in ARMS})


def test_a_rule_is_scored_on_the_whole_study_and_counts_its_two_arms():
    train, new = three_arms(0), three_arms(1)
    results, scores = fit(train, outcome_model="linear"), direct_scores(train, new)
    result, gets_a = results.evaluate(new), results.predict(new, "s1: A") == "A"
    table = result.table.estimate["s1: A"]
    assert table["value"] == pytest.approx(scores.A.where(gets_a, scores.ctrl).mean())
    assert table["value[ctrl]"] == pytest.approx(scores.ctrl.mean())
    assert list(result.nobs) == [200, 200]
    by_arm = results.evaluate(new, by="recommended")
    assert by_arm.table.estimate["s1: A", "A", "value[A]"] == pytest.approx(scores.A[gets_a].mean())
    assert by_arm.nobs["s1: A", "A"] == (gets_a & (new.arm != "B")).sum()


def test_a_fit_of_an_early_release_is_still_scored_on_its_two_arms():
    train, new = three_arms(0), three_arms(1)
    results = fit(train, outcome_model="linear")
    analysis = results._analysis
    early = ITRResults(
        results.model, replace(analysis, settings=replace(analysis.settings, version="0.2.0"))
    )
    expected = direct_scores(
        train, new[new.arm != "B"].assign(arm=lambda d: pd.Categorical(d.arm, ARMS))
    )
    assert early.evaluate(new).table.estimate["s1: A", "value[ctrl]"] == pytest.approx(
        expected.ctrl.mean()
    )


def test_an_arm_without_a_secondary_outcome_leaves_the_other_rules_their_rows():
    data = three_arms(0)
    with pytest.warns(MissingDataWarning, match="not evaluated"):
        table = fit(data).evaluate(outcome=(data.w + 10).mask(data.arm == "A")).table
    assert list(table.index.unique("study")) == ["s1: B"]
    assert table.estimate["s1: B", "value[ctrl]"] == pytest.approx(11.25, abs=0.15)


@pytest.mark.filterwarnings("ignore:.*differ between the arms")
def test_a_subgroup_from_another_arm_alone_has_no_rows():
    data = three_arms(0)
    with pytest.warns(MissingDataWarning, match="Not estimated"):
        result = fit(data).evaluate(by=(data.arm == "A") & (data.a > 1))
    assert list(result.nobs["s1: B"].index) == [False]


def test_a_reference_is_scored_as_an_arm_is():
    with pytest.warns(DesignWarning, match="cannot be scored"):
        table = fit(three_arms(0)).evaluate(reference="A").table.loc["s1: A"]
    np.testing.assert_allclose(table.loc["value[reference]"], table.loc["value[A]"])


def test_a_cost_of_another_arm_leaves_a_risk_its_exact_interval():
    data = three_arms(0)
    table = fit(data, "rare", {"cost": {"A": 0.02}}).evaluate().table
    row = table.loc[("s1: A", "value[ctrl]")]
    exact = proportion_confint(100 * row.estimate, 100, method="beta")
    np.testing.assert_allclose([row.lower, row.upper], exact)


@pytest.mark.parametrize("groups, most_freedom", [(None, 197), ("site", 39)])
@pytest.mark.slow
def test_heterogeneity_agrees_with_the_values_and_counts_two_arms(groups, most_freedom):
    results = fit(three_arms(0), groups=groups)
    result, values = results.heterogeneity(), results.evaluate().table.estimate["s1: A"]
    effects = result.table.loc["s1: A"].iloc[2:]
    assert effects.estimate.mean() == pytest.approx(values["value[ctrl]"] - values["value[A]"])
    slope = result.moderators.loc[("s1: A", "a")]
    assert slope.lower < -1 < slope.upper
    for row in [slope, *([result.table.loc[("s1: A", "autoc")]] if groups else [])]:
        assert (row.upper - row.estimate) / row.se > stats.t.ppf(0.975, most_freedom) - 1e-9


def test_models_agreement_is_among_the_rules_two_arms():
    data = three_arms(0)
    models = {t: SepL.from_formula(f"y ~ {t}", data, "arm").fit(preset="paper") for t in "ab"}
    result = compare(models, n_splits=3, test_size=0.23).agreement.agreement * 3 * 46
    np.testing.assert_allclose(result, result.round())


def test_a_cross_fit_stored_by_an_early_release_also_serves_the_joint_table(monkeypatch):
    results = fit(three_arms(0))
    expected, analysis = results.evaluate(joint=True).table, results._analysis
    settings = replace(analysis.settings, version="0.2.0")
    early = ITRResults(results.model, replace(analysis, settings=settings))
    early._evaluator._done = {(s, "0.2.0"): d for (s, _), d in results._evaluator._done.items()}
    monkeypatch.setattr("itrmodels._scores.crossfit.learn", None)
    assert early.evaluate(joint=True).table.equals(expected)
