"""The size of a confirmatory trial."""

import numpy as np
import pytest
from statsmodels.stats.power import TTestIndPower

from itrmodels import DesignWarning, SepL
from tests.helpers import stack, trial


def fit(data, fitting=(), **options):
    return SepL.from_formula("y ~ a + b", data, "arm", **options).fit(lam=0.1, **dict(fitting))


@pytest.mark.parametrize(("power", "alpha"), [(0.8, 0.05), (0.95, 0.01)])
def test_the_sizes_are_those_of_a_t_test_for_the_smaller_gain(power, alpha):
    results = fit(trial(0, 400))
    table, gain = results.sample_size(power, alpha), results.evaluate().table.loc["s1", "gain[B]"]
    share = (results.held_out().recommended == "A").mean()
    for (_, row), enrolled in zip(table.iterrows(), (1, share), strict=True):
        assert row.effect == pytest.approx(gain.estimate / enrolled)
        assert row.screened == np.ceil(row.randomized / enrolled)
        for size, effect in (
            (row.randomized, gain.estimate),
            (row.randomized_at_lower, gain.lower),
        ):
            each = TTestIndPower().solve_power(effect / enrolled / row.sd, None, alpha, power)
            assert size / 2 == pytest.approx(each + 0.5, abs=0.7)
    assert "giving everyone B." in str(table) and "cross-fitted estimate" in str(table)
    assert "..." not in str(table)


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.slow
def test_the_effect_and_the_sd_are_those_of_the_patients_who_would_be_enrolled(pool):
    def draw(seed, study="s1"):
        data = trial(seed, 20000, study, share=0.75, noise=0)
        noise = np.where(data.arm == "A", 2, 1) * np.random.default_rng(9).normal(size=len(data))
        return data.assign(y=-(data.y + noise) + 10 * (study == "s2"))

    data = stack(draw(0), draw(1, "s2")) if pool else draw(0)
    results = fit(data, {"cost": {"A": 1.5}}, larger_is_better=False, pool=pool)
    new = trial(3, 100_000)
    is_changed = new.contrast + 1.5 < 0
    under_b = new.a + new.contrast / 2
    under_rule = under_b - is_changed * (new.contrast + 1.5)
    for (_, row), rows in zip(
        results.sample_size().iterrows(), (new.k >= 0, is_changed), strict=True
    ):
        variances = (
            under_b[rows].var() + 1,
            under_rule[rows].var() + 1 + 3 * is_changed[rows].mean(),
        )
        assert row.sd == pytest.approx(np.sqrt(np.mean(variances)), rel=0.04)
        assert row.effect == pytest.approx((under_rule - under_b)[rows].mean(), rel=0.3)


def test_no_gain_needs_infinitely_many():
    table = fit(trial(0, 300, effect=lambda d: 3 + 0 * d.a)).sample_size()
    assert np.isinf(table[["randomized", "screened", "randomized_at_lower"]]).all(axis=None)


def test_groups_are_warned_of_and_a_budget_is_refused():
    with pytest.warns(DesignWarning, match="design effect"):
        fit(trial(0, 200), groups=np.arange(200) // 4).sample_size()
    with pytest.raises(ValueError, match="a budget may rule out"):
        fit(trial(0), {"budget": {"B": 0.2}}).sample_size()


def test_missing_outcomes_ask_for_as_many_more_patients():
    data = trial(0, 3000)
    whole, half = (
        fit(frame, missing="keep").sample_size().sd for frame in (data, data.assign(y=data.y[::2]))
    )
    np.testing.assert_allclose(half**2, 2 * whole**2, 0.12)


def test_weights_count_in_the_share_and_costs_in_the_sd():
    data = trial(0, 3000, noise=0.1).assign(w=lambda d: 1 + 4 * (d.a < 0))
    results = fit(data, {"cost": {"B": 1.0}}, weights="w")
    held_out, table = results.held_out().join(data), results.sample_size().loc["s1"]
    share = np.average(held_out.recommended == "B", weights=held_out.w)
    assert table.effect["strategy"] / table.effect["enrichment"] == pytest.approx(share)
    under_a = held_out.a - held_out.contrast / 2
    under_rule = under_a + (held_out.recommended == "B") * (held_out.contrast - 1)
    variance = np.mean([np.cov(y, aweights=held_out.w) for y in (under_a, under_rule)])
    assert table.sd["strategy"] == pytest.approx(np.sqrt(variance + 0.01), rel=0.04)
