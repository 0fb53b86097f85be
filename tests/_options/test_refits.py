"""An option means the same in a refit, and a budget that can be met is met and used."""

import numpy as np
import pytest

from itrmodels import DesignWarning, SepL
from tests.helpers import trial


def fit(data, formula="y ~ a + b", model=None, **options):
    return SepL.from_formula(formula, data, "arm", **(model or {})).fit(**options)


def test_min_leaf_scales_with_a_fold():
    data = trial(0, 600, effect=lambda d: np.where(d.a > 0.3, 2.0, -2.0), noise=0.5)
    least = int(0.9 * (data.a > 0.3).sum())  # which four fifths of them do not reach
    results = fit(data, model={"kernel": "tree"}, min_leaf=least)
    gain = results.evaluate().table.loc["s1", "gain[A]"]
    assert gain.lower < 2 * (data.a > 0.3).mean() < gain.upper


def test_a_lasso_rule_uses_its_budget_on_those_who_gain_most():
    data = trial(0, 800, effect=lambda d: 4 + d.a, noise=0.5)
    treated = fit(data, preset="paper", l1_ratio=1, budget={"B": 0.3}).predict() == "B"
    assert 0.25 < treated.mean() <= 0.301
    assert data.a[treated].mean() > 0.8


@pytest.mark.slow
def test_budgets_on_many_arms_are_met():
    rng, data = np.random.default_rng(0), trial(0, 2100)
    dose = rng.integers(7, size=2100)
    data = data.assign(arm=np.char.add("d", dose.astype(str)))
    data["y"] = dose / 7 * (1 + data.a) + rng.normal(size=2100)
    budget = {f"d{k}": 0.15 for k in range(1, 7)}
    results = fit(data, model={"comparator": "d0"}, budget=budget)
    assert results.recommend().best.value_counts(normalize=True).drop("d0").max() < 0.151


def test_terms_of_very_unequal_scales_need_standardizing():
    data = trial(0).eval("b = 30000 * b")
    with pytest.warns(DesignWarning, match="standardize=False, 'b' has an SD of"):
        fit(data, standardize=False)
    fit(data, standardize=False, lam=0.01)


def test_a_cost_column_that_never_varied():
    with pytest.warns(DesignWarning, match=r"'price', is 0.2 for every patient"):
        fit(trial(0).assign(price=0.2), cost={"B": "price"})


@pytest.mark.parametrize("options", [{"screen": (["later", "k"], 1)}, {"cost": {"B": "later"}}])
def test_the_rule_cannot_read_the_second_outcome(options):
    with pytest.raises(ValueError, match=r"'later'.*known before treatment"):
        fit(trial(0).eval("later = y + b"), model={"auxiliary": "later"}, **options)
