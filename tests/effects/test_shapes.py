"""Thresholds, and the allowance for shapes that the model missed."""

import numpy as np
import pytest

from itrmodels import IntLF, SepL
from tests.helpers import stack, trial


def fit(effect, seed=0, n=1000):
    results = SepL.from_formula("y ~ a + b + k", trial(seed, n, effect=effect), "arm").fit()
    new = trial(99, 2000, effect=effect)
    return results, results.effect(new), new


@pytest.mark.parametrize(
    "inside",
    [
        lambda f: f.a > 0.37,
        lambda f: (f.a > -0.3) & (f.b < 0.6),
        lambda f: (f.a > -0.6) & (f.b < 0.6) & (f.k > 0),
    ],
)
def test_a_subgroup_of_up_to_three_conditions_is_found(inside):
    _, effect, new = fit(lambda f: 2.5 * inside(f) - 1)
    assert np.mean(np.abs(effect.estimate - new.contrast) < 0.4) > 0.95


def test_a_patient_at_a_threshold_gets_the_doubt_about_its_position():
    results, effect, new = fit(lambda f: 2.0 * (f.a > 0.37), n=400)
    near = new[:200].assign(a=np.linspace(0.2, 0.55, 200))
    at = results.effect(near).eval("gap = abs(estimate - 1)").nsmallest(1, "gap")
    assert at.se.item() == pytest.approx(1, abs=0.2) and effect.se.median() < 0.4


def test_a_search_pays_for_what_it_tried():
    """Among thousands of subgroups, one always seems to improve on a line."""
    heights = []
    for seed in range(20):
        model = fit(lambda f: f.a - f.b, seed, 200)[0]._analysis.fit.rules[0].effect.model
        steps = model.contrast_coefficients[len(model.basis.kind) - len(model.basis.steps) :]
        heights.append(model.unit * np.abs(steps).sum())
    assert np.mean(heights) < 0.005


def test_intervals_widen_by_the_variance_of_a_missed_shape():
    def ripple(frame):
        return 2 * frame.a + np.sqrt(2) * 0.7 * np.sin(7 * frame.a)

    _, effect, new = fit(ripple, n=3000)
    missed = np.mean((effect.estimate - new.contrast) ** 2)
    assert missed > 0.1 and 0.5 < np.mean(effect.se**2) / missed < 2
    assert np.mean(fit(lambda f: 2 * f.a, n=3000)[1].se ** 2) < 0.02


def test_a_threshold_is_sought_in_linked_studies_whichever_side_their_shared_arm_is_on():
    def corner(frame):
        return 1.6 * ((frame.a > -0.3) & (frame.b < 0.6)) - 0.8

    data = stack(*(trial(k, 150, f"s{k}", (f"A{k}", "B"), effect=corner) for k in range(4)))
    effects = [
        IntLF.from_formula("y ~ a + b", data, "arm", comparator=arm)
        .fit()
        .effect(study="s3")
        .estimate
        for arm in ("B", "A3")
    ]
    np.testing.assert_allclose(effects[0], -effects[1], atol=1e-6)
    assert np.mean(np.abs(effects[0] - data.contrast) < 0.4) > 0.9
