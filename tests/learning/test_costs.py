import numpy as np
import pytest

from itrmodels import SepL
from tests.benchmarks.designs import regret
from tests.helpers import trial

DATA, NEW = trial(0, 2000), trial(1, 20_000)


def model(data=DATA, **options):
    return SepL.from_formula("y ~ a + b", data, "arm", **options)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("sign", [1, -1])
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
        results._cross_fit().held.plus[0].mean(axis=0), weights=weights
    ) == pytest.approx(0.3, abs=0.015)


def test_slack_zero_and_tied_budgets():
    assert model().fit(budget={"B": 0.9}).params.equals(model().fit().params)
    assert (model().fit(budget={"B": 0}).predict(NEW.eval("a = 100 * a")) == "A").all()
    coarse = SepL.from_formula("y ~ k", trial(0, 1000, effect=lambda f: 1 + f.k), "arm").fit(
        budget={"B": 0.3}
    )
    assert list(coarse.predict({"k": range(5)})) == list("AAAAB")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": {"b": 1}}, "'b', which is no arm. Did you mean 'B'"),
        ({"cost": {"B": -1}}, "at least 0"),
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
    given = model.fit(budget={scarce: 0.2}, max_depth=depth).predict() == scarce
    assert 0.199 < given.mean() <= 0.2 and (data.a[given] > 0.45).all()
