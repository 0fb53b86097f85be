import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

from itrmodels import IntLF, IntLS, SepL, load_rule
from itrmodels._arrays.settings import Category, Settings
from itrmodels._solver.tree_search import AllowedTrees, TreeSearch
from itrmodels._solver.trees import arm_positions, rows_on_path
from tests.benchmarks.designs import regret
from tests.helpers import FORMULA, stack, trial


def corner(frame):
    return 3 * ((frame.a > -0.3) & (frame.g != "v")) - 1.4


def best_objective(x, gains, penalty, depth, min_leaf=1, categories=()):
    advantage = gains[:, 1:] - gains[:, :1]
    settings = Settings(categories=tuple(categories), max_depth=depth, min_leaf=min_leaf)
    allowed = AllowedTrees.of(x, advantage, settings)
    tree = TreeSearch(
        allowed, x, len(x), advantage, penalty, lambda rows: gains[rows].sum(axis=0).argmax() - 0.5
    ).tree()
    assert min(rows_on_path(path, x).sum() for path in tree.leaves) >= min_leaf
    arm = arm_positions(tree(x), gains.shape[1])
    return gains[np.arange(len(x)), arm].sum() - penalty * (len(tree.leaves) - 1)


def brute_force(steps, gains, price, depth, least=1, rows=True):
    rows = rows & np.ones(len(gains), dtype=bool)
    options = [gains[rows].sum(axis=0).max() if rows.sum() >= least else -np.inf]
    for step in steps * (depth > 0):
        sides = (
            brute_force(steps, gains, price, depth - 1, least, rows & s) for s in (step, ~step)
        )
        options.append(sum(sides) - price)
    return max(options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("price", "least"), [(0, 1), (1.5, 1), (0, 11)])
@pytest.mark.parametrize("arms", [2, 4])
def test_the_search_matches_brute_force(seed, price, least, arms):
    rng = np.random.default_rng(seed)
    x, gains = rng.integers(0, [2, 4, 6], (50, 3)) * 1.0, rng.normal(size=(50, arms))
    steps = [x[:, column] > cut for column in range(3) for cut in np.unique(x[:, column])[:-1]]
    objectives = [best_objective(x, gains, price, depth, least) for depth in (1, 2, 3)]
    assert objectives[:2] == pytest.approx(
        [brute_force(steps, gains, price, d, least) for d in (1, 2)]
    )
    assert objectives[2] >= objectives[1] - 1e-9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("arms", [2, 3])
def test_the_best_set_of_labels_is_found_also_where_it_only_matters_with_a_cut(seed, arms):
    rng = np.random.default_rng(seed)
    label, number = rng.integers(0, [[6], [4]], (2, 300))
    x, category = np.c_[np.eye(6)[label], number], Category(0, tuple(range(6)), np.eye(6))
    steps = [np.array([False, *subset])[label] for subset in product([False, True], repeat=5)]
    steps += [number > cut for cut in range(3)]
    gains = rng.normal(size=(300, arms))
    assert best_objective(x, gains, 0, 1, 1, [category]) == pytest.approx(
        brute_force(steps, gains, 0, 1)
    )
    gains[:, 1] += np.where(np.isin(label, [0, 2, 5]) ^ (number > 1), 1, -1)
    assert best_objective(x, gains, 0, 2, 1, [category]) == pytest.approx(
        brute_force(steps, gains, 0, 2)
    )


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_a_tree_finds_the_subgroup_and_says_it_in_the_users_units(preset, tmp_path):
    data, new = (trial(seed, 1200, effect=corner).eval("age = 50 + 10 * a") for seed in (0, 1))
    results = SepL.from_formula("y ~ standardize(age) + b + g", data, "arm", kernel="tree").fit(
        preset=preset
    )
    assert regret(new.contrast, results.decision_function(new)) < 0.04
    lines = [line.strip(" >") for line in repr(results.rules["s1"]).splitlines()[1:]]
    assert len(lines) == 3 and all(line in str(results.summary()) for line in lines)
    for line in lines:  # read as written, each line picks patients who get its arm
        condition, arm = line.removeprefix("if ").split(" then ")
        picked = new.query(condition.replace("is not v", "!= 'v'").replace("is v", "== 'v'"))
        assert len(picked) and (results.predict(picked) == arm).all()
    results.rules["s1"].save(tmp_path / "rule.json")
    assert load_rule(tmp_path / "rule.json").predict(new).equals(results.predict(new))
    assert sum("of patients" in text.get_text() for text in results.plot_tree().axes[0].texts) == 3


@pytest.mark.parametrize(("effect", "leaves"), [(lambda f: 1.0, 1), (lambda f: np.sign(f.a), 2)])
def test_splits_that_earn_nothing_are_pruned(effect, leaves):
    for seed in range(5):
        rule = (
            SepL.from_formula(FORMULA, trial(seed, 400, effect=effect), "arm", kernel="tree")
            .fit(max_depth=3)
            .rules["s1"]
        )
        assert len(repr(rule).splitlines()) == 1 + leaves


@pytest.mark.slow
def test_trees_borrow():
    new, losses = trial(9, 3000, effect=corner), {SepL: [], IntLS: [], IntLF: []}
    for seed in range(6):
        data = stack(
            trial(seed, 70, effect=corner, noise=2),
            trial(seed + 20, 600, "s2", ("C", "B"), effect=corner),
        )
        for method, regrets in losses.items():
            results = method.from_formula(FORMULA, data, "arm", kernel="tree").fit()
            regrets.append(regret(new.contrast, results.decision_function(new, "s1")))
    assert np.mean(losses[IntLF]) < 0.5 * np.mean(losses[SepL]) > 0.6 * np.mean(losses[IntLS])


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    ("effect", "kernel"), [(lambda f: f.a - f.b, "linear"), (lambda f: 2 - 2 * f.a**2, "rbf")]
)
def test_auto_gives_the_rule_of_the_kernel_that_suits(effect, kernel, preset):
    auto, fixed = (
        SepL.from_formula("y ~ a + b", trial(0, 300, effect=effect), "arm", kernel=k).fit(
            preset=preset
        )
        for k in ("auto", kernel)
    )
    assert auto.decision_function().equals(fixed.decision_function())
    assert hasattr(auto, "params") == (kernel == "linear")


def test_a_line_leaves_out_a_condition_that_a_tighter_one_implies():
    data = trial(0, 600, effect=lambda frame: np.where(frame.a.abs() < 0.7, 3, -3))
    rule = SepL.from_formula("y ~ a", data, "arm", kernel="tree").fit().rules["s1"]
    assert sorted(line.count(" and ") for line in repr(rule).splitlines()[1:]) == [0, 0, 1]


def labelled(seed, helped, n=1500):
    data, rng = trial(seed, n, effect=lambda f: 0), np.random.default_rng([seed, 1])
    data["site"] = rng.choice(list("abcdefgh"), n)
    data["grade"] = pd.Categorical.from_codes(rng.integers(5, size=n), list("vzwyx"), ordered=True)
    return data.assign(helped=helped, y=lambda d: d.y + (2 * d.helped - 1) * (d.arm == "B"))


@pytest.mark.parametrize("site", ["site", "C(site, Sum)"])
@pytest.mark.parametrize(
    ("helped", "line"),
    [
        (lambda d: d.site == "a", "if site is a then B"),
        (lambda d: d.site.isin(list("aceg")), "if site is one of (a, c, e, g) then B"),
        (lambda d: ~d.site.isin(list("bh")), "if site is none of (b, h) then B"),
        (lambda d: d.grade >= "y", "if grade is one of (y, x) then B"),
    ],
)
def test_a_tree_asks_about_a_set_of_labels_or_an_order(site, helped, line, tmp_path):
    data = labelled(0, helped)
    results = SepL.from_formula(f"y ~ {site} + grade + a", data, "arm", kernel="tree").fit(
        max_depth=1
    )
    assert ((results.predict() == "B") == data.helped).all()
    results.rules["s1"].save(tmp_path / "rule.json")
    loaded = load_rule(tmp_path / "rule.json")
    assert line in repr(loaded) and loaded.predict(data).equals(results.predict())


@pytest.mark.parametrize(
    "term", ["grade", "ordered(grade)", "ordered(factor(grade))", "factor(grade, ordered=TRUE)"]
)
def test_an_ordered_category_is_cut_only_along_its_order(term):
    data = labelled(0, lambda d: d.grade == "w")
    if term != "grade":
        data["grade"] = data.grade.cat.as_unordered()
    model = SepL.from_formula(f"y ~ {term}", data, "arm", kernel="tree")
    assert ((model.fit().predict() == "B") == data.helped).all()
    assert "\n  if grade is w then B" in repr(model.fit().rules["s1"])
    share_given_b = (
        (model.fit(max_depth=1).predict() == "B").groupby(data.grade, observed=True).mean()
    )
    assert share_given_b.is_monotonic_increasing or share_given_b.is_monotonic_decreasing


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("budget", [None, {"B": 0.12}])
@pytest.mark.filterwarnings("ignore:.*though the budget allows")
def test_no_leaf_is_smaller_than_min_leaf(preset, budget):
    data = trial(0, 1000, effect=lambda f: np.where(f.a > 1.3, 6, -1) + 1.5 * (f.b > 1))
    model = SepL.from_formula("y ~ a + b", data, "arm", kernel="tree")
    free, limited = (
        model.fit(min_leaf=least, preset=preset, budget=budget) for least in (None, 110)
    )
    sizes = [r.decision_function().value_counts().min() for r in (free, limited)]
    assert sizes[0] < 110 <= sizes[1]
    assert (limited.predict()[data.a > 1.3] == "B").all() or (budget and preset == "paper")
    with pytest.raises(ValueError, match="min_leaf=1001 is more than the 1000 patients"):
        model.fit(min_leaf=1001)
    with pytest.raises(ValueError, match="min_leaf needs kernel='tree'"):
        SepL.from_formula("y ~ a", data, "arm").fit(min_leaf=5)


def test_a_budget_takes_whole_labels_in_the_order_of_their_gain():
    data = labelled(
        0, lambda d: 1 + d.site.map(dict(zip("abcdefgh", [0, 2, 0, 1, 0, 0, 2, 0], strict=True)))
    )
    model = SepL.from_formula("y ~ site", data, "arm", kernel="tree")
    assert set(data.site[model.fit(budget={"B": 0.39}).predict() == "B"]) == set("bdg")


@pytest.mark.parametrize("term", ["v", "standardize(v)", "np.log(v)", "I((v - 3) / 7)"])
@pytest.mark.parametrize(
    ("values", "longest"),
    [
        (lambda a: 20200114 + 2 * np.round(3 * a), 8),
        (lambda a: np.exp(a), 8),
        (lambda a: 1e-9 * (50 + np.round(10 * a)), 9),
        (lambda a: np.round(7 + a, 1), 5),
    ],
)
def test_a_printed_cut_gives_the_rules_decisions_even_at_the_cut(term, values, longest):
    data = trial(0, 300, effect=lambda f: 4 * np.sign(f.a)).assign(v=lambda d: values(d.a))
    rule = SepL.from_formula(f"y ~ {term}", data, "arm", kernel="tree").fit(max_depth=1).rules["s1"]
    (text,) = re.findall(r"if v > (\S+) then B", repr(rule))
    tried = np.r_[data.v, float(text) * (1 + np.array([-1e-7, 0, 1e-7]))]
    assert ((rule.predict({"v": tried}) == "B") == (tried > float(text))).all()
    assert len(text) <= longest
