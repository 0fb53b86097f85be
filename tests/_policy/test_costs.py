import re

import numpy as np
import pytest
from scipy import stats

from itrmodels import DesignWarning, SepL, compare, load_rule
from tests.benchmarks.designs import regret
from tests.helpers import finding, trial

DATA, NEW = trial(0, 2000), trial(1, 20_000)


def model(data=DATA, **options):
    return SepL.from_formula("y ~ a + b", data, "arm", **options)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_cost_counts_against_its_arm_whichever_way_is_better(preset, sign):
    results = model(DATA.assign(y=sign * DATA.y), larger_is_better=sign > 0).fit(
        cost={"B": 1.5, "A": 0.3}, preset=preset
    )
    assert regret(NEW.contrast - 1.2, results.decision_function(NEW)) < 0.01
    table = results.evaluate(estimator="ipw").table.loc["s1"]
    assert table.estimate["value[B]"] == pytest.approx(
        sign * (DATA.y[DATA.arm == "B"].mean() - 1.5)
    )
    best = 5 + (NEW.contrast / 2 - 1.5).clip(-NEW.contrast / 2 - 0.3).mean()
    assert sign * results.value.item() == pytest.approx(best, abs=0.1)
    assert (results.effect(NEW[:300]).estimate - NEW.contrast[:300]).mean() == pytest.approx(
        -1.2, abs=0.1
    )
    gross = results.evaluate(outcome="y", estimator="ipw").table.estimate["s1", "value[B]"]
    assert gross == pytest.approx(sign * DATA.y[DATA.arm == "B"].mean())


@pytest.mark.parametrize(
    ("kernel", "preset"),
    [("linear", "default"), ("linear", "paper"), ("rbf", "default"), ("tree", "default")],
)
@pytest.mark.parametrize(("arm", "share"), [("B", 0.2), ("A", 0.1)])
def test_a_budget_goes_to_those_who_gain_most_and_holds_on_new_patients(kernel, preset, arm, share):
    results = model(DATA[:1000], kernel=kernel).fit(budget={arm: share}, preset=preset)
    assert (
        share - (0.05 if kernel == "tree" else 0.002) < (results.predict() == arm).mean() <= share
    )
    assert (results.predict(NEW) == arm).mean() < share + 3 * np.sqrt(share * (1 - share) / 1000)
    price = NEW.contrast.quantile(1 - share if arm == "B" else share)
    assert regret(NEW.contrast - price, results.decision_function(NEW)) < (
        0.08 if kernel == "tree" else 0.015
    )


def test_the_budget_is_that_of_the_weighted_population_and_holds_in_every_fold():
    weights = np.exp(DATA.a / 2)
    results = model(weights=weights).fit(budget={"B": 0.3})
    assert np.average(results.predict() == "B", weights=weights) == pytest.approx(0.3, abs=0.005)
    assert np.average(
        results._cross_fit().held_out.plus[0].mean(axis=0), weights=weights
    ) == pytest.approx(0.3, abs=0.015)


def test_slack_zero_and_tied_budgets():
    assert model().fit(budget={"B": 0.9}).params.equals(model().fit().params)
    assert (model().fit(budget={"B": 0}).predict(NEW.eval("a = 100 * a")) == "A").all()
    tied = SepL.from_formula("y ~ k", trial(0, 1000, effect=lambda f: 1 + f.k), "arm")
    with pytest.raises(ValueError, match=r"budgets for 'A', 'B' cannot all be met in 's1'"):
        tied.fit(budget={"A": 0.7, "B": 0.3})
    with pytest.warns(
        DesignWarning, match=r"'s1', \d\d.\d% get 'B', though the budget allows 30.0%"
    ):
        coarse = tied.fit(budget={"B": 0.3})
    assert list(coarse.predict({"k": range(5)})) == list("AAAAB")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": {"b": 1}}, "'b', which is no arm. Did you mean 'B'"),
        ({"cost": {"B": np.nan}}, "must be a number, a column name or values"),
        ({"cost": {"B": "fee"}}, "'fee'"),
        ({"cost": {"B": "g"}}, "'g'"),
        ({"cost": {"B": "y"}}, "known before treatment"),
        ({"cost": {"B": [1, 2]}}, "has 2 values but the data have 2000 rows"),
        ({"cost": {"B": DATA.k.mask(DATA.index < 3)}}, "'B', 'k', is missing for 3 patients"),
        ({"cost": 1}, "must map arms"),
        ({"budget": {"B": 30}}, "from 0 to 1"),
        ({"budget": {"A": 0.3, "B": 0.6}}, "impossible.*0.9"),
        ({"max_depth": 3}, "kernel='tree'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model().fit(**options)


@pytest.mark.parametrize("scarce", ["A", "B"])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_tree_spends_a_budget_that_is_smaller_than_the_subgroup_that_gains(scarce, depth):
    """No price separates that subgroup's patients, so its threshold has to move."""
    side = 1 if scarce == "B" else -1
    data = trial(0, 2000, effect=lambda f: side * np.where(f.a > 0.5, 2, -1))
    model = SepL.from_formula("y ~ a + b", data, "arm", kernel="tree")
    gets_arm = model.fit(budget={scarce: 0.2}, max_depth=depth).predict() == scarce
    assert 0.199 < gets_arm.mean() <= 0.2 and (data.a[gets_arm] > 0.45).all()


def priced(data, seed):
    return data.assign(fee=np.random.default_rng(seed).normal(0.5, 2, len(data)))


@pytest.mark.parametrize(
    ("kernel", "preset", "most"),
    [
        ("linear", "default", 0.005),
        ("linear", "paper", 0.02),
        ("rbf", "default", 0.01),
        ("tree", "default", 0.16),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_each_patients_own_cost_counts_in_fitting_and_in_prediction(
    kernel, preset, most, sign, tmp_path
):
    data, new = priced(DATA, 0).eval(f"y = {sign} * y"), priced(NEW[:3000], 1)
    costed = model(data, kernel=kernel, larger_is_better=sign > 0)
    results = costed.fit(cost={"B": "fee", "A": -0.2}, preset=preset)
    assert regret(new.contrast - new.fee - 0.2, results.decision_function(new)) < most
    net, gross = results.effect(new[:50]), costed.fit(preset=preset).effect(new[:50])
    np.testing.assert_allclose(net.estimate, gross.estimate - new.fee[:50] - 0.2, atol=1e-9)
    np.testing.assert_allclose(results.expected(new[:50]) @ [-sign, sign], net.estimate, atol=1e-9)
    results.rules["s1"].save(tmp_path / "rule.json", allow_patient_data=True)
    assert load_rule(tmp_path / "rule.json").predict(new).equals(results.predict(new))
    with pytest.raises((KeyError, ValueError), match="'fee'"):
        results.predict(NEW)


def test_each_patients_own_cost_counts_in_evaluation():
    data, new = priced(DATA, 0), priced(NEW, 1)
    results = model(data).fit(cost={"B": "fee"})
    paid = new.fee * (results.predict(new) == "B")
    net, gross = (results.evaluate(new, outcome=y, n_boot=50).table.loc["s1"] for y in (None, "y"))
    assert net.estimate["value"] == pytest.approx(gross.estimate["value"] - paid.mean(), abs=0.01)
    assert net.estimate["value[B]"] == pytest.approx(
        gross.estimate["value[B]"] - new.fee.mean(), abs=0.01
    )
    assert abs(results.value.item() - net.estimate["value"]) < 3 * results.value_se.item()
    assert "fee for B" in str(results.summary())


def test_a_cost_may_be_values_or_a_term_of_the_rule():
    data = priced(DATA, 0)
    named, by_array = (model(data).fit(cost={"B": cost}) for cost in ("fee", data.fee.to_numpy()))
    assert named.predict().equals(by_array.predict()) and by_array.params.index[-1] == "cost[B]"
    assert "cost[B]" not in data and model(data).fit(cost={"B": data.fee}).params.equals(
        named.params
    )
    results = model().fit(cost={"B": "a"})
    assert list(results.params.index) == ["Intercept", "a", "b"]
    assert regret(NEW.contrast - NEW.a, results.decision_function(NEW)) < 0.005
    wider = SepL.from_formula("y ~ a + b + k", data, "arm")
    assert compare({"two": named, "three": wider.fit(cost={"B": "fee"})}, n_splits=2)
    with pytest.raises(ValueError, match="differ in their cost"):
        compare({"two": named, "three": wider.fit(cost={"B": "k"})}, n_splits=2)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_the_kernel_is_chosen_under_the_budget(preset):
    """Everyone gains, so only a budget makes the curve matter."""
    data = trial(0, 1000, effect=lambda f: 1 + f.a**2, noise=0.5)
    auto = model(data, kernel="auto")
    assert hasattr(auto.fit(preset=preset), "params")
    gets_b = auto.fit(budget={"B": 0.3}, preset=preset).predict() == "B"
    assert data.contrast[gets_b].sum() > 0.9 * data.contrast.nlargest(300).sum()
    assert hasattr(model(kernel="auto").fit(budget={"B": 0.3}), "params")


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_the_penalty_is_tuned_as_it_would_be_at_the_cost_that_spends_the_budget(kernel):
    data = trial(0, 800, effect=lambda f: 8 + f.a + 0.4 * f.b**2)
    specified = model(data, kernel=kernel)
    budgeted, unconstrained = specified.fit(budget={"B": 0.3}), specified.fit()
    costly = specified.fit(cost={"B": unconstrained.effect().estimate.quantile(0.7)})
    grids = [results.cv_results.value.to_numpy() for results in (budgeted, costly, unconstrained)]
    np.testing.assert_allclose(grids[0], grids[1], rtol=0.1)
    assert budgeted.tuning.lam.item() == pytest.approx(costly.tuning.lam.item(), rel=0.1)
    assert grids[0][0] < grids[2][0] / 4 and budgeted.effect().equals(unconstrained.effect())
    assert np.corrcoef(budgeted.decision_function(), costly.decision_function())[0, 1] > 0.999


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("kernel", ["linear", "tree"])
def test_budgets_on_both_arms_both_hold(kernel, preset):
    data = trial(0, 600, effect=lambda f: 2)
    results = model(data, kernel=kernel).fit(budget={"A": 0.45, "B": 0.6}, preset=preset)
    assert 0.55 <= (results.predict() == "B").mean() <= 0.6


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.slow
def test_under_a_budget_the_finding_is_against_a_lottery(slope, sign):
    data = trial(0, 1500, effect=lambda f: 2 + slope * f.a).eval(f"y = {sign} * y")
    results = model(data, larger_is_better=sign > 0).fit(budget={"B": 0.4})
    said = finding(results, "lottery")
    assert ("is better than any lottery within the budget" in said) == bool(slope)
    numbers = said.split("B to 40% and A to 60% at random is ")[1].replace("95%", "")
    estimate, lower, upper = map(float, re.findall(r"-?\d+\.\d+", numbers))
    gains = results.evaluate().table.estimate["s1"]
    assert estimate == pytest.approx(0.4 * gains["gain[B]"] + 0.6 * gains["gain[A]"], abs=0.006)
    assert lower < slope * stats.norm.pdf(stats.norm.ppf(0.6)) < upper
    # Given the rule, that is the covariance of the effect with being treated.
    assert 1 <= (upper - lower) / 3.92 / (2 * (0.24 / 1500) ** 0.5) < 2
