"""One decision among three arms, against the truth and against a linear program."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from itrmodels import DesignWarning, IntLF, IntLS, SepL, load_rule
from itrmodels._policy.multi_arm import clearing_prices
from tests.helpers import finding, stack, trial

ARMS = ["A", "B", "ctrl"]


def slopes(f):
    return [1.5 + 0.5 * f.a, 0.8 + 1.1 * f.a, 0 * f.a]


def boxes(f):
    return [2.0 * ((f.a > 0) & (f.b > 0)), 2.0 * ((f.a > 0) & (f.b <= 0)), 2.0 * (f.a <= 0)]


def three(seed, means, n=1200, name="s1"):
    data = trial(seed, n, name, effect=lambda f: 0).assign(arm=np.resize(ARMS, n))
    data[ARMS] = np.transpose(means(data))
    return data.assign(y=data.y + value(data, data.arm))


def value(data, recommended):
    return data[ARMS].to_numpy()[np.arange(len(data)), pd.Index(ARMS).get_indexer(recommended)]


def fit(data, fitting=None, method=IntLF, **options):
    options = {"comparator": "ctrl"} | options
    return method.from_formula("y ~ a + b", data, "arm", **options).fit(**fitting or {})


def most(advantages, weight, limits):
    """The best value within the limits, if patients could be divided between arms."""
    n, arms = advantages.shape
    each, used = np.kron(np.eye(n), np.ones(arms)), np.kron(weight, np.eye(arms))
    return -linprog(-(weight[:, None] * advantages).ravel(), used, limits, each, np.ones(n)).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("limits", [[0.1, 1, 1, 1], [0.1, 0.15, 1, 0.3], [0.3, 0.3, 0.41, 0]])
def test_prices_give_the_linear_programs_optimum(seed, limits):
    rng = np.random.default_rng(seed)
    advantages, weight = rng.normal([1, 0.5, 0, 0], size=(300, 4)), rng.uniform(1, 2, 300)
    weight /= weight.sum()
    chosen = (advantages - clearing_prices(advantages, weight, np.array(limits))).argmax(axis=1)
    assert (np.bincount(chosen, weight, 4) <= np.add(limits, 1e-9)).all()
    assert weight @ advantages[np.arange(300), chosen] == pytest.approx(
        most(advantages, weight, limits), abs=0.015
    )


@pytest.mark.parametrize(("kernel", "loss"), [("linear", 0.02), ("auto", 0.02), ("tree", 0.04)])
@pytest.mark.parametrize(
    "budget", [{"A": 0.3}, {"A": 0.3, "B": 0.2}, {"A": 0.3, "ctrl": 0.02}, {"A": 0}]
)
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.filterwarnings("ignore:.*though the budget allows 2.0%")
@pytest.mark.slow
def test_a_budgeted_arm_goes_to_those_who_gain_most_over_their_next_best(
    kernel, loss, budget, preset
):
    data = three(0, slopes)
    best = fit(data, {"budget": budget, "preset": preset}, kernel=kernel).recommend().best
    assert all((best == arm).mean() <= share + 1e-9 for arm, share in budget.items())
    limits = [budget.get(arm, 1) for arm in ARMS]
    ideal = most(data[ARMS].to_numpy(), np.full(len(data), 1 / len(data)), limits)
    assert value(data, best).mean() > ideal - loss


@pytest.mark.parametrize("kernel", ["linear", "auto", "tree"])
def test_a_budget_that_only_a_rule_of_two_arms_would_pass_changes_no_recommendation(kernel):
    data = three(0, slopes)
    unconstrained, budgeted = (fit(data, {"budget": b}, kernel=kernel) for b in (None, {"B": 0.4}))
    assert (unconstrained.predict(study="s1: B") == "B").mean() > 0.6
    assert budgeted.recommend().equals(unconstrained.recommend())


@pytest.mark.parametrize(("sign", "preset"), [(1, "default"), (-1, "default"), (1, "paper")])
@pytest.mark.slow
def test_one_tree_decides_and_can_be_printed_drawn_and_saved(sign, preset, tmp_path):
    data, new = three(0, boxes).eval(f"y = {sign} * y"), three(1, boxes)
    results = fit(data, {"preset": preset}, kernel="tree", larger_is_better=sign > 0)
    rule, best = results.joint_rules["s1"], results.recommend(new).best
    assert value(new, best).mean() > 1.93 and list(results.rules) == ["s1: A", "s1: B"]
    rule.save(tmp_path / "rule.json")
    for version in rule, load_rule(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule)):
        assert (version.predict(new) == best).all()
    lines = [line.strip(" >") for line in repr(rule).splitlines()[1:]]
    for line in lines:
        condition, arm = line.removeprefix("if ").split(" then ")
        assert (best[new.eval(condition)] == arm).all()
        assert (sign, preset) != (1, "default") or line in str(results.summary())
    (ax,) = results.plot_tree().axes
    assert sorted(t.get_text().split()[0] for t in ax.texts if "%" in t.get_text()) == ARMS
    assert len(results.plot_tree("s1: A").axes) == 1
    with pytest.raises(ValueError, match="3 arms has no one score"):
        rule.decision_function(new)
    with pytest.raises(ValueError, match="between two arms, and 's1' has more"):
        IntLS.from_formula("y ~ a + b", new, "arm", external=rule)


@pytest.mark.parametrize(("kernel", "pool"), [("linear", True), ("tree", False)])
@pytest.mark.slow
def test_the_joint_evaluation_scores_that_decision(kernel, pool):
    data = stack(*(three(k, slopes, 600, f"s{k}") for k in range(1 + 2 * pool)))
    results = fit(data, {"budget": {"A": 0.1, "B": 0.1}}, SepL, kernel=kernel, pool=pool)
    new = three(9, slopes, 6000, "s0")
    gain = (value(new, results.recommend(new).best) - new.ctrl).mean()
    for options in [{}, {"data": new}, *[{"holdout": "study"}] * pool]:
        row = results.evaluate(joint=True, n_boot=100, **options).table.iloc[-1]
        assert abs(row.estimate - gain) < 3 * row.se < 0.25 and row.name[-1] == "gain[ctrl]"


def test_a_cost_for_each_patient_and_min_leaf_apply_to_the_one_tree():
    data = three(0, lambda f: [2 + 0 * f.a, 1 + 0 * f.a, 0 * f.a]).eval("fee = 2 * k")
    results = fit(data, {"cost": {"A": "fee", "B": "k"}}, kernel="tree")
    best = results.recommend().best
    assert set(best[data.k == 0]) == {"A"} and set(best[data.k > 1]) == {"ctrl"}
    coarse = fit(data, {"cost": {"A": "fee", "B": "k"}, "min_leaf": 350}, kernel="tree")
    assert coarse.recommend().best.value_counts().min() >= 350 > (best == "A").sum()


def test_shares_that_leave_some_patient_without_an_arm_are_refused():
    with pytest.raises(ValueError, match=r"impossible.*'s1'.*'A', 'B', 'ctrl'.*0.9"):
        fit(three(0, slopes), {"budget": dict.fromkeys(ARMS, 0.3)})


@pytest.mark.parametrize("kernel", ["linear", "tree"])
def test_ties_that_leave_a_budget_unspent_or_unmet_are_named(kernel):
    data = three(0, lambda f: [2 + (f.a > 0), 1 + 0 * f.a, 0 * f.a]).eval("high = a > 0")
    model = SepL.from_formula("y ~ high", data, "arm", kernel=kernel)
    with pytest.warns(DesignWarning, match="0.0% get 'A', though the budget allows 30.0%"):
        model.fit(budget={"A": 0.3})
    with pytest.raises(ValueError, match="'A', 'B', 'ctrl' cannot all be met in 's1'"):
        model.fit(budget=dict.fromkeys(ARMS, 0.4))


@pytest.mark.slow
def test_the_lottery_gives_the_best_arms_first():
    results = fit(three(0, slopes), {"budget": {"A": 0.2, "B": 0.3}}, SepL)
    assert "giving A to 20%, B to 30% and ctrl to 50% at random" in finding(results, "lottery")


@pytest.mark.parametrize("method", [SepL, IntLF])
@pytest.mark.parametrize(
    ("kernel", "budget"), [("tree", None), ("tree", {"A": 0.2}), ("linear", {"A": 0.1})]
)
@pytest.mark.slow
def test_the_comparator_does_not_matter(method, kernel, budget):
    data = three(0, lambda f: np.add(boxes(f), slopes(f)) / 2, 500)
    first, *others = (
        fit(data, {"budget": budget}, method, kernel=kernel, comparator=c) for c in ARMS
    )
    for variant in others:
        assert variant.recommend().equals(first.recommend())
        np.testing.assert_allclose(variant.expected(), first.expected(), atol=1e-6)


@pytest.mark.slow
def test_the_tree_finds_corners_that_the_model_smooths_over_and_ignores_noise():
    new, values, leaves = three(99, boxes), [], []
    for seed in range(10):
        faint = three(seed, lambda f: np.array(boxes(f)) / 4, 700)
        values.append(value(new, fit(faint, kernel="tree").recommend(new).best).mean())
        flat = fit(three(seed, lambda f: [0.5 + 0 * f.a, 0 * f.a, 0 * f.a], 700), kernel="tree")
        leaves.append(len(flat.joint_rules["s1"].decision.tree.leaves))
    assert np.mean(values) > 1.45 and np.mean(leaves) < 1.3


@pytest.mark.parametrize("kernel", ["linear", "tree"])
@pytest.mark.parametrize("arms", [[ARMS] * 2, [ARMS, ["A", "ctrl"]], [["A", "ctrl"]] * 3])
@pytest.mark.slow
def test_unpooled_studies_of_the_same_arms_make_one_decision_within_the_budget(arms, kernel):
    studies = [
        three(k, lambda f, k=k: np.roll(slopes(f), k == 1, 0), 300, f"s{k}") for k in range(3)
    ]
    data = stack(
        *(
            study[study.arm.isin(study_arms)]
            for study, study_arms in zip(studies, arms, strict=False)
        )
    )
    results = fit(
        data,
        {"budget": {"ctrl": 0.05, "B": 0.2} if len(arms) == 2 else {"A": 0.3}},
        SepL,
        kernel=kernel,
    )
    best = results.recommend().best
    assert all(
        (best == a).mean() <= b + 1e-9
        for a, b in ([("ctrl", 0.05), ("B", 0.2)] if len(arms) == 2 else [("A", 0.3)])
    )
    if kernel == "tree" and len(arms) == 2:
        assert (results.joint_rules["A vs B vs ctrl"].predict(data) == best).all()
        assert results.plot_tree("A vs B vs ctrl").axes[0].get_title() == "A vs B vs ctrl"
    free, slack = (fit(data, {"budget": b}, SepL, kernel=kernel) for b in (None, {"ctrl": 0.9}))
    assert slack.recommend().equals(free.recommend())


@pytest.mark.parametrize("rest", [1, 0.4])
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_spends_two_budgets_though_everyone_gains_alike(seed, rest):
    data = three(seed, lambda f: [2 + 0 * f.a, 1 + 0 * f.a, 0 * f.a], 600)
    results = fit(data, {"budget": {"A": 0.3, "B": 0.3, "ctrl": rest}}, SepL, kernel="tree")
    shares = results.recommend().best.value_counts(normalize=True)
    np.testing.assert_allclose(shares[ARMS], [0.3, 0.3, 0.4], atol=0.02)
    with pytest.warns(DesignWarning, match="0.0% get 'A'.*min_leaf=70"):
        fit(data, {"budget": {"A": 0.1}, "min_leaf": 70}, SepL, kernel="tree")


@pytest.mark.parametrize("kernel", ["linear", "tree"])
def test_unpooled_studies_impute_in_one_way_for_their_one_decision(kernel):
    data = stack(*(three(k, slopes, 300, f"s{k}").eval(f"a = a + {2 * k}") for k in range(2)))
    data["a"] = data.a.mask(data.index % 4 == 0)
    first, second = (
        fit(frame, {"budget": {"A": 0.2}}, SepL, kernel=kernel, missing="keep").recommend().best
        for frame in (data, data.replace({"study": {"s0": "z"}}))
    )
    assert 0.18 < (first == "A").mean() <= 0.2 and (first != second).mean() < 0.01


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("arms", [{"B": "C"}, {"ctrl": None}])
def test_a_budget_on_an_arm_that_is_decided_twice_is_said_not_to_hold(arms, pool):
    data = stack(three(0, slopes, 300), three(1, slopes, 300, "s2").replace({"arm": arms}).dropna())
    with pytest.warns(DesignWarning, match="budget for 'A' holds within each study's arms"):
        fit(data, {"budget": {"A": 0.2}}, SepL, pool=pool)


@pytest.mark.filterwarnings("ignore:.*though the budget allows")
@pytest.mark.slow
def test_budgets_that_two_cuts_could_meet_are_met_whatever_the_best_tree_asks():
    for seed in range(6):
        by_label = np.random.default_rng(seed).normal(0, 1.5, (3, 2, 5))
        data = three(
            seed,
            lambda f, m=by_label: m[:, 0, f.k] + m[:, 1, (f.g == "u") * 1] * (f.a > 0).values,
            400,
        )
        model = SepL.from_formula("y ~ a + C(k) + g", data, "arm", kernel="tree")
        best = model.fit(budget=dict.fromkeys(ARMS, 0.35)).recommend().best
        assert best.value_counts(normalize=True).max() <= 0.35 + 2 / 400


@pytest.mark.parametrize("weighting", ["weights", "target"])
@pytest.mark.slow
def test_a_budget_and_its_lottery_are_for_the_weighted_population(weighting):
    data = three(0, slopes, 3000).eval("w = exp(0.5 * a)")
    argument = "w" if weighting == "weights" else data.sample(6000, None, True, "w", 0)
    results = fit(data, {"budget": {"A": 0.2, "B": 0.3}}, SepL, **{weighting: argument})
    best = results.recommend().best
    assert np.average(best == "A", weights=data.w) == pytest.approx(0.2, abs=0.015)
    gain = np.average(value(data, best) - data[ARMS] @ [0.2, 0.3, 0.5], weights=data.w)
    row = results._overview.lotteries.table("s1", 0.05).nsmallest(1, "estimate").iloc[0]
    unweighted = np.mean(value(data, best) - data[ARMS] @ [0.2, 0.3, 0.5])
    assert abs(row.estimate - gain) < min(3 * row.se, abs(row.estimate - unweighted))


def test_a_large_study_outweighs_a_small_one_in_their_one_decision():
    large, small = three(0, slopes, 3000), three(1, lambda f: -3 * np.array(slopes(f)), 150, "s2")
    best = fit(stack(large, small), {"budget": {"A": 0.3}}, SepL).recommend(large).best
    assert (best == "A").mean() > 0.25 and value(large, best).mean() > 1.1
