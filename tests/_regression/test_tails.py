"""The default targets the mean, and still resists symmetric outliers."""

import numpy as np
import pytest

from itrmodels import IntLF, SepL
from itrmodels._regression.likelihoods import tail_signal_share
from tests.helpers import stack, trial


def rare(seed, n, size, study="s1", other_arm="A"):
    """B has a small steady effect one way, and a larger mean effect the other in rare values."""
    rng, data = (
        np.random.default_rng([seed, 1]),
        trial(seed, n, study, (other_arm, "B"), effect=lambda f: 0),
    )
    data["y"] += (data.arm == "B") * size * (40 * (rng.random(n) < 0.05) - 0.5)
    return data


@pytest.mark.parametrize("size", [1, -1])
@pytest.mark.parametrize("n", [150, 600])
@pytest.mark.slow
def test_rare_large_values_decide_the_better_arm(n, size):
    right = []
    for seed in range(8):
        data = stack(rare(seed, n, size), rare(seed + 20, n, size, "s2", "C"))
        for method in (SepL, IntLF):
            chosen = method.from_formula("y ~ a + b", data, "arm").fit().predict()
            right.append(np.mean(chosen == "B") if size > 0 else np.mean(chosen != "B"))
    assert np.mean(right) > (0.75 if n == 150 else 0.93)


def test_the_average_effect_is_the_plain_one_even_where_tails_are_winsorized():
    rng, data = np.random.default_rng(0), trial(0, 2000, effect=lambda f: 1.0)
    data["y"] += rng.standard_t(3, 2000)
    data.loc[data.index[data.arm == "B"][:2], "y"] += 80
    plain = (data.y - data.a).groupby(data.arm).mean().diff()["B"]
    estimate = SepL.from_formula("y ~ a", data, "arm").fit().effect().estimate.mean()
    assert estimate == pytest.approx(plain, abs=0.04)


def test_rare_values_in_a_subgroup_shape_the_rule():
    rng, data = np.random.default_rng(1), trial(0, 2000, effect=lambda f: -0.5 * np.sign(f.b))
    data["y"] += (data.arm == "B") * 25 * np.sign(data.b) * (rng.random(2000) < 0.08)
    chosen = SepL.from_formula("y ~ a + b", data, "arm").fit().predict()
    assert np.mean((chosen == "B") == (data.b > 0)) > 0.85


def test_the_model_of_a_mostly_zero_outcome_has_the_means_slopes():
    rng, data = np.random.default_rng(0), trial(0, 3000)
    mean = 2 + (data.arm == "B") * np.clip(data.a, -2, 2) * 0.8
    data["y"] = (rng.random(3000) < 0.05) * 20 * mean
    effect = SepL.from_formula("y ~ a", data, "arm").fit().effect()
    assert np.polyfit(data.a, effect.estimate, 1)[0] > 0.4


def test_symmetric_tails_are_winsorized_and_skewed_ones_are_not():
    rng = np.random.default_rng(0)

    def share(draw):
        arm, x = np.arange(300) % 2, rng.normal(size=(300, 4))
        return np.mean([tail_signal_share(draw(300), np.ones(300), arm, x) for _ in range(30)])

    assert share(lambda n: rng.standard_t(2.5, n)) < 0.1
    assert share(lambda n: (rng.random(n) < 0.2) * rng.exponential(size=n)) > 0.95


def test_outliers_in_both_directions_do_not_move_the_slopes():
    data = trial(0, 400)
    clean = SepL.from_formula("y ~ a + b", data, "arm").fit().effect(data).estimate
    for arm in "AB":
        data.loc[data.index[data.arm == arm][:4], "y"] += np.array([30, -30, 30, -30])
    noisy = SepL.from_formula("y ~ a + b", data, "arm").fit().effect(data).estimate
    assert (noisy - clean).std() < 0.2 * clean.std()
