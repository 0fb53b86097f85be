"""The tables and figures of the PATH statement."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, stdtr, stdtridf
from scipy.stats import multivariate_normal, norm
from statsmodels.stats.meta_analysis import combine_effects

from itrmodels import MissingDataWarning, SepL, Surv
from tests.helpers import stack, trial

DATA = trial(0, 900).assign(high=lambda d: d.a > 0)


def fit(data=DATA, formula="y ~ a + b", **options):
    return SepL.from_formula(formula, data, "arm", **options).fit(lam=0.1)


@pytest.fixture(scope="module")
def results():
    return fit()


def test_the_baseline_risk_is_the_mean_over_the_arms_in_each_study():
    data = stack(DATA, trial(1, 600, "s2", ("C", "B")).eval("y = y + 3"))
    risk = fit(data).baseline_risk()
    assert (risk - (5 + data.a + 3 * (data.study == "s2"))).std() < 0.15


def test_it_reads_neither_the_patients_own_outcome_nor_the_arm():
    large = DATA.assign(y=DATA.y + 10 * (DATA.arm == "B"))
    risk = fit(large).baseline_risk()
    assert abs((risk - large.a).groupby(large.arm).mean().diff().iloc[1]) < 0.1
    changed = fit(large.assign(y=large.y + 3 * (large.index == 7))).baseline_risk()
    assert changed[7] == risk[7] and (changed != risk).mean() > 0.7


def test_a_constant_risk_ratio_gives_more_benefit_at_higher_risk():
    rng, data = np.random.default_rng(0), trial(0, 20000)
    risk = expit(data.a - 1.5)
    data["dead"] = rng.random(20000) < risk * np.where(data.arm == "A", 0.6, 1)
    results = fit(data.assign(a=data.a.mask(data.index == 0)), "dead ~ a", missing="keep")
    assert (results.baseline_risk() - 0.8 * risk).abs().mean() < 0.01
    quarter = pd.qcut(results.baseline_risk(), 4)
    absolute = results.average_effects(by=quarter)
    relative = results.average_effects(by=quarter, measure="risk_ratio")
    truth = -0.4 * risk.groupby(quarter, observed=True).mean().to_numpy()
    assert (np.abs(absolute.table.estimate - truth) < 3 * absolute.table.se).all()
    assert absolute.interaction.joint_pvalue.max() < 1e-6 < 0.01 < relative.interaction.pvalue.min()


def test_a_list_of_variables_gives_what_each_gives_alone(results):
    for ask in (results.average_effects, results.evaluate):
        both, each = ask(by=["g", DATA.high]), [ask(by="g"), ask(by="high")]
        assert list(both.table.index.unique("group"))[2:4] == ["g: w", "high: False"]
        np.testing.assert_allclose(both.table, pd.concat([part.table for part in each]))
        np.testing.assert_allclose(both.interaction, pd.concat([part.interaction for part in each]))
    with pytest.raises(ValueError, match="two variables named 'g'"):
        results.evaluate(by=["g", "g"])


def test_the_forest_of_average_effects_has_a_line_for_each_subgroup_and_each_test(results):
    averages = results.average_effects(by=["g", "high"], adjust=False)
    (axes,) = averages.plot().axes
    labels = [tick.get_text() for tick in axes.get_yticklabels() if tick.get_text()]
    assert labels == ["A vs B", "g: u", "g: v", "g: w", "high: False", "high: True"]
    wald = smf.ols("y ~ arm * g", DATA).fit(cov_type="HC2").wald_test_terms(scalar=True)
    tests = [text.get_text() for text in axes.texts if "Interaction" in text.get_text()]
    assert tests == [f"Interaction: p = {wald.table.pvalue['arm:g']:.3f}", "Interaction: p < 0.001"]
    assert "differs between the subgroups of high" in averages.summary().findings[0]


def test_the_gains_are_drawn_with_cochrans_test(results):
    evaluation = results.evaluate(by=["g", "high"])
    gains = evaluation.table.xs("gain[A]", level="quantity")
    q = combine_effects(
        gains.estimate.to_numpy()[:3], gains.se.to_numpy()[:3] ** 2
    ).test_homogeneity()
    row = evaluation.interaction.loc["s1", "g", "gain[A]"]
    assert row.tolist() == pytest.approx([q.statistic, 2, q.pvalue], rel=1e-4)
    first = evaluation.plot().axes[0]
    np.testing.assert_allclose(first.lines[0].get_xdata().astype(float), gains.estimate)
    assert first.texts[0].get_text().endswith(f"interaction p = {q.pvalue:.3f}")
    assert f"{q.pvalue:.3f}" in str(evaluation.summary().tables[-1])
    assert len(results.evaluate().plot().axes) == 1 and results.evaluate().interaction.empty


def test_a_pooled_rules_subgroups_are_not_tested_across_studies():
    evaluation = fit(stack(trial(0), trial(1, study="s2")), pool=True).evaluate(by="g")
    assert evaluation.interaction.empty and "no test of interaction" in " ".join(
        evaluation.summary().notes
    )


def test_with_few_groups_the_test_of_two_subgroups_is_a_t_test():
    evaluation = fit(groups=np.arange(900) // 36).evaluate(by="high")
    q, _, pvalue = evaluation.interaction.loc["s1", "high", "benefit"]
    rows = evaluation.table.xs("benefit", level="quantity")
    df = stdtridf(0.975, ((rows.upper - rows.estimate) / rows.se).max())
    assert pvalue == pytest.approx(2 * stdtr(df, -np.sqrt(q)))


def test_the_risk_table_takes_a_fit_to_a_subset():
    results = fit(subset=DATA.k > 0)
    assert results.baseline_risk().isna().equals((DATA.k == 0).rename("baseline_risk"))
    assert len(results.average_effects(by=pd.qcut(results.baseline_risk(), 4)).table) == 4


@pytest.mark.parametrize("measure", ["difference", "risk_ratio", "hazard_ratio"])
def test_a_second_outcome_has_the_average_effects_of_a_fit_to_it(measure):
    data = DATA.assign(harm=DATA.k + DATA.b > 3, time=np.exp(DATA.y - 5), event=DATA.k > 0)
    formula, outcome, options = "harm ~ a + b", "harm", {"larger_is_better": False}
    if measure == "hazard_ratio":
        formula, outcome, options = (
            "Surv(time, event) ~ a + b",
            Surv("time", "event"),
            {"horizon": 1},
        )
    second = fit(data).average_effects(outcome=outcome, measure=measure, **options)
    assert str(second) == str(fit(data, formula, **options).average_effects(measure=measure))


def test_a_second_outcome_may_have_missing_values(results):
    gappy = DATA.y.mask(DATA.k == 0).rename("later")
    with pytest.warns(MissingDataWarning, match=r"'later' is missing for \d+ of 900"):
        raw = results.average_effects(outcome=gappy, adjust=False).table.iloc[0]
        adjusted = results.average_effects(outcome=gappy).table.iloc[0]
    assert raw.estimate == pytest.approx(-gappy.groupby(DATA.arm).mean().diff().iloc[1])
    assert adjusted.lower < -0.3 < adjusted.upper and adjusted.se < 0.9 * raw.se


def test_table_one_by_arm(results):
    table = results.baseline(by="arm").covariates.loc["a"]
    np.testing.assert_allclose(table[["mean", "sd"]], DATA.groupby("arm").a.agg(["mean", "std"]))
    assert f"B (n = {(DATA.arm == 'B').sum()})" in str(results.baseline("arm"))


def test_a_recommendation_between_two_arms_is_as_sure_as_its_effect(results):
    new = trial(1, 40).assign(a=lambda d: d.a.mask(d.index == 0))
    table, effect = results.recommend(new, details=True), results.effect(new)
    lead = effect.estimate * np.where(table.best == "B", 1, -1)
    np.testing.assert_allclose(table.margin, lead)
    np.testing.assert_allclose(table.probability, norm.cdf(lead / effect.se))
    pd.testing.assert_frame_equal(table.iloc[:, :3], results.recommend(new))


def test_among_three_arms_it_is_the_probability_of_beating_both():
    data = stack(
        trial(0, 150, effect=lambda d: 0.3 * d.a),
        trial(1, 60, arms=("C", "C"), effect=lambda d: 0 * d.a),
    )
    results, new = fit(data, comparator="B", larger_is_better=False), trial(2, 12)
    for k, row in results.recommend(new, details=True).iterrows():
        others = sorted({"A", "B", "C"} - {row.best})
        first, second, between = (
            results.effect(new, arms=arms).loc[k]
            for arms in [(row.best, others[0]), (row.best, others[1]), others]
        )
        shared = (first.se**2 + second.se**2 - between.se**2) / 2
        covariance = [[first.se**2, shared], [shared, second.se**2]]
        expected = multivariate_normal.cdf([first.estimate, second.estimate], cov=covariance)
        assert row.probability == pytest.approx(expected, abs=0.004)
        assert row.margin == pytest.approx(min(first.estimate, second.estimate))
