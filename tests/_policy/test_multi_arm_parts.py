"""Each weight, sign and correction of a decision among three arms, against a hand calculation."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from itrmodels import SepL
from itrmodels._policy import multi_arm
from itrmodels._policy.multi_arm import MultiArmRule, best_arm, clearing_prices
from itrmodels._policy.presets import PRESETS
from tests._policy.test_multi_arm import fit, slopes, three
from tests.helpers import stack

X = np.zeros((1, 1))


def rule(decision, effect):
    """Its f(x), and the comparator's advantage, are the same for everyone."""
    return SimpleNamespace(
        decision=lambda x: np.full(len(x), decision), effect=lambda x: np.full(len(x), effect)
    )


def among(rules, weights, **fields):
    """Arms 0 and 1 against the comparator, 2."""
    minus = tuple(np.argmax(weights, axis=0))
    numbers = tuple(range(len(rules)))
    return MultiArmRule((0,), numbers, (0, 1, 2), minus, np.array(weights), tuple(rules), **fields)


def test_the_best_arm_is_the_strongest_of_those_that_beat_the_comparator():
    picks_comparator = np.array([[False, True, True], [False, False, True]])
    advantage_of_comparator = np.array([[-1.0, -9.0, -1.0], [-2.0, -1.0, -1.0]])
    assert best_arm(picks_comparator, advantage_of_comparator).tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ([rule(-1, -1), rule(-1, -2)], 1),  # both beat the comparator, and the effect decides
        ([rule(-1, 0.5), rule(1, -2)], 0),  # the rules decide against the effects
        ([rule(1, -1), rule(1, -2)], 2),
    ],
)
def test_without_prices_the_rules_decide(rules, expected):
    assert among(rules, [[1, 0], [0, 1], [0, 0]])(X) == [expected]


@pytest.mark.parametrize(("weight", "expected"), [(0.8, 0), (0.2, 2)])
def test_where_two_rules_of_an_arm_disagree_their_weighted_effect_decides(weight, expected):
    choice = among(
        [rule(-1, -1), rule(1, 1), rule(1, 1)], [[weight, 1 - weight, 0], [0, 0, 1], [0, 0, 0]]
    )
    assert choice.advantages(X)[0] == pytest.approx([2 * weight - 1, -1, 0])
    assert choice(X) == [expected]


def test_a_price_counts_against_its_arm():
    prices = np.array([0, 1.5, 0])
    choice = among([rule(-1, -1), rule(-1, -2)], [[1, 0], [0, 1], [0, 0]], prices=prices)
    assert choice(X) == [0]
    assert {k: plus.item() for k, plus in choice.as_rules(X).items()} == {0: False, 1: True}


def test_the_clearing_price_is_the_least_that_keeps_to_the_limit():
    advantages = np.array([[4.0, 1, 0], [3, 1, 0], [2, 1, 0], [1.5, 1, 0]])
    prices = clearing_prices(advantages, np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.5, 1, 1]))
    assert 2 <= prices[0] < 3 and not prices[1:].any()


def test_repeated_comparisons_count_by_their_precision():
    data = stack(three(0, slopes, 600), three(1, slopes, 150, "s2"))
    *_, together = fit(data, {"budget": {"A": 0.2}}, SepL)._analysis.fit.choices
    np.testing.assert_allclose(together.weights, [[0.8, 0, 0.2, 0], [0, 0.8, 0, 0.2], [0] * 4])


def test_shares_are_of_the_population_under_both_kinds_of_weight():
    data = three(0, slopes, 300).eval("w = exp(0.3 * a)")
    analysis = fit(data, {"budget": {"A": 0.2}}, SepL, weights="w")._analysis
    (choice,), patients = analysis.fit.choices, analysis.trials.studies[0]
    patients = replace(patients, target_weight=np.exp(data.b.to_numpy()))
    expected = np.bincount(choice(patients.x), data.w * np.exp(data.b), 3)
    np.testing.assert_allclose(choice.shares(patients), expected / expected.sum())


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_tree_maximizes_the_effects_plus_a_third_of_the_aipw_corrections(groups, monkeypatch):
    data = three(0, slopes, 300).assign(site=np.arange(300) // 6).eval("w = exp(0.3 * b)")
    calls, search = [], multi_arm.BudgetTreeSearch
    monkeypatch.setattr(multi_arm, "BudgetTreeSearch", lambda *a: calls.append(a) or search(*a))
    results = fit(data, kernel="tree", weights="w", groups=groups)
    ((_, _, _, gains, _, penalty),) = calls

    weight, expected = (data.w / data.w.sum()).to_numpy(), results.expected()
    received = data.arm.to_numpy()[:, None] == expected.columns.to_numpy()
    residual = data.y.to_numpy()[:, None] - expected.to_numpy()
    corrections = weight[:, None] * received * residual / (weight @ received)
    effects = weight[:, None] * expected.sub(expected.ctrl, axis=0).to_numpy()
    np.testing.assert_allclose(gains, effects + corrections / 3, atol=1e-9)

    by_unit = corrections if groups is None else corrections.reshape(-1, 6, 3).sum(axis=1)
    se_of_difference = np.sqrt(2 * (by_unit**2).sum(axis=0).mean())
    in_ses = PRESETS["default"].lam["tree"][0] + 1 / 3
    assert 2 * penalty == pytest.approx(in_ses * se_of_difference)
    fit(data, {"lam": 0.07}, kernel="tree")
    assert 2 * calls[-1][-1] == pytest.approx(0.07)
