import numpy as np
import pytest
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from itrmodels import OverlapWarning, SepL
from tests.helpers import trial


def fit(events, larger_is_better=True, n=100):
    data = trial(0, 2 * n).assign(arm=np.repeat(["A", "B"], n))
    data["y"] = np.concatenate([np.arange(n) < count for count in events])
    return SepL.from_formula("y ~ 1", data, "arm", larger_is_better=larger_is_better).fit()


@pytest.mark.parametrize("events", [(4, 0), (0, 9), (100, 95), (2, 60)])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.slow
def test_an_arms_risk_gets_the_exact_interval(events, alpha):
    table = fit(events).evaluate(estimator="ipw", alpha=alpha).table.loc["s1"]
    for arm, count in zip("AB", events, strict=True):
        if min(count, 100 - count) < 15:
            exact = proportion_confint(count, 100, alpha, "beta")
            np.testing.assert_allclose(
                table.loc[f"value[{arm}]", ["lower", "upper"]], exact, atol=1e-9
            )


@pytest.mark.parametrize("larger_is_better", [True, False])
def test_a_risk_difference_gets_at_least_newcombes_interval(larger_is_better):
    results = fit((12, 0), larger_is_better)
    row = results.evaluate(estimator="ipw").table.loc[("s1", "benefit")]
    lower, upper = confint_proportions_2indep(12, 100, 0, 100, method="newcomb")
    assert row.upper == pytest.approx(upper) and lower - 0.01 < row.lower <= lower + 1e-9
    at_its_level = results.evaluate(estimator="ipw", alpha=row.pvalue).table.lower["s1", "benefit"]
    assert at_its_level == pytest.approx(0, abs=1e-6)


def test_no_events_in_a_subgroup_leave_room_for_a_difference():
    results = fit((10, 3))
    table = results.evaluate(by=np.arange(200) % 100 >= 50).table.loc[("s1", True)]
    assert table.lower["benefit"] < -0.05 and table.upper["benefit"] > 0.05
    assert table.lower["value"] == pytest.approx(0, abs=1e-3) and table.upper["value"] > 0.06


def test_the_summary_and_the_bootstrap_allow_for_few_events():
    results = fit((4, 0))
    assert "few events" in str(results.summary()) and "few events" not in str(
        fit((40, 60)).summary()
    )
    row = results.bootstrap(5).table.loc[("s1", "value[B]")]
    assert row.lower >= 0 and row.upper > 0.03


def test_groups_of_predicted_effect_allow_for_few_events():
    data = trial(0, 200).assign(arm=np.resize(["A", "B"], 200), y=np.arange(200) < 3)
    results = SepL.from_formula("y ~ a", data, "arm").fit()
    groups = results.heterogeneity().table.iloc[2:]
    assert (groups.lower < -0.08).all() and (groups.upper > 0.08).all()
    with pytest.warns(OverlapWarning, match="extrapolation"):
        assert results.effect({"a": [-300, 300]})[["lower", "upper"]].abs().max(axis=None) <= 1


def test_copies_of_patients_add_no_events():
    data = trial(0, 200).assign(arm=np.repeat(["A", "B"], 100), y=np.arange(200) % 100 < 5)
    copies = data.assign(person=data.index).loc[data.index.repeat(4)]
    results = SepL.from_formula("y ~ 1", copies, "arm", groups="person").fit()
    row = results.evaluate(estimator="ipw").table.loc[("s1", "value[A]")]
    np.testing.assert_allclose(
        [row.lower, row.upper], proportion_confint(5, 100, method="beta"), atol=0.003
    )


def timed(days, n=100):
    """Arm A has events on these days and arm B has none. Follow-up ends on day 400."""
    data = trial(0, 2 * n).assign(arm=np.repeat(["A", "B"], n), days=400.0, died=0)
    data.loc[: len(days) - 1, ["days", "died"]] = np.column_stack([days, np.ones(len(days), int)])
    return SepL.from_formula("Surv(days, died) ~ 1", data, "arm", horizon=200).fit()


def test_a_restricted_mean_with_no_events_stays_within_the_horizon_and_leaves_room():
    results = timed([0, 0, 0, 0])
    table = results.evaluate(estimator="ipw").table.loc["s1"]
    for arm, alive in {"A": 96, "B": 100}.items():  # time is then the horizon or nothing
        exact = 200 * np.array(proportion_confint(alive, 100, method="beta"))
        np.testing.assert_allclose(table.loc[f"value[{arm}]", ["lower", "upper"]], exact, atol=0.05)
    lower, _ = confint_proportions_2indep(100, 100, 96, 100, method="newcomb")
    assert table.lower["benefit"] <= 200 * lower + 0.05
    text = " ".join(str(results.summary()).split())
    assert "few events" in text and "is a probability" not in text


@pytest.mark.parametrize("count, n, few", [(14, 100, True), (16, 100, False), (14, 26, False)])
def test_a_restricted_mean_counts_events_and_not_the_time_lost(count, n, few):
    row = timed(np.linspace(150, 190, count), n).evaluate().table.loc[("s1", "value[A]")]
    assert (row.estimate - row.lower > 2.2 * row.se) == few
