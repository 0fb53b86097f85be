from itertools import product

import numpy as np
import pytest

from itrmodels import IntLF, IntLS, SepL, load_rule
from itrmodels.solving.trees import grow, tree_cuts
from tests.benchmarks.designs import regret
from tests.helpers import FORMULA, stack, trial


def corner(frame):
    return 3 * ((frame.a > -0.3) & (frame.g != "v")) - 1.4


def worth(tree, x, signed, price):
    splits = sum(not node.is_leaf for _, node in tree.nodes())
    return signed @ np.where(tree(x) >= 0, 1, -1) - price * splits


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("price", [0, 1.5])
def test_the_search_matches_brute_force(seed, price):
    rng = np.random.default_rng(seed)
    x, signed = rng.integers(0, [2, 4, 6], (50, 3)) * 1.0, rng.normal(size=50)
    steps = [x[:, column] > cut for column in range(3) for cut in np.unique(x[:, column])[:-1]]

    def leaves(rows, step):
        if step is None:
            return abs(signed[rows].sum())
        return abs(signed[rows & step].sum()) + abs(signed[rows & ~step].sum()) - price

    deep = [
        leaves(root, a) + leaves(~root, b) - price
        for root, a, b in product(steps, *[[None, *steps]] * 2)
    ]
    shallow = [leaves(np.ones(50, dtype=bool), step) for step in [None, *steps]]
    found = [
        worth(grow(tree_cuts(x, signed), x, signed, np.abs(signed), price, d), x, signed, price)
        for d in (1, 2, 3)
    ]
    assert (
        found[:2] == pytest.approx([max(shallow), max(*shallow, *deep)])
        and found[2] >= found[1] - 1e-9
    )


@pytest.mark.parametrize("preset", ["default", "paper"])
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


def test_trees_borrow():
    new, losses = trial(9, 3000, effect=corner), {SepL: [], IntLS: [], IntLF: []}
    for seed in range(6):
        data = stack(
            trial(seed, 70, effect=corner, noise=2),
            trial(seed + 20, 600, "s2", ("C", "B"), effect=corner),
        )
        for method, found in losses.items():
            results = method.from_formula(FORMULA, data, "arm", kernel="tree").fit()
            found.append(regret(new.contrast, results.decision_function(new, "s1")))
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
