"""Variable selection for curved rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from itrmodels import IntLF, SepL, load_rule
from itrmodels._solver.kernels import GaussianProcess, learn_scales
from tests.benchmarks.designs import regret
from tests.benchmarks.proposals import SHAPES, selection_trial
from tests.helpers import stack, trial

COLUMNS = [f"x{k}" for k in range(1, 31)]
FORMULA = f"y ~ {' + '.join(COLUMNS)}"


def selected_terms(results):
    return set(results.importance.iloc[:, 0].loc[lambda share: share > 0].index)


def test_the_evidence_and_its_gradient_are_a_gaussian_process_s():
    rng = np.random.default_rng(0)
    z, y, precision = rng.normal(size=(40, 3)), rng.normal(size=40), rng.uniform(1, 3, 40)
    model, terms = GaussianProcess(z, y, precision, 2.0), np.arange(3)

    def exact(scales):
        kernel = np.exp(-(((z[:, None] - z) * scales) ** 2).sum(axis=2))
        return -stats.multivariate_normal(cov=2 * kernel + np.diag(1 / precision)).logpdf(y)

    first, second = np.array([0.3, 0.7, 0.1]), np.array([0.9, 0.2, 0.5])
    value, slope, _ = model.neg_log_evidence(first, terms)
    difference = value - model.neg_log_evidence(second, terms)[0]
    assert difference == pytest.approx(exact(first) - exact(second), abs=1e-3)
    assert slope == pytest.approx(optimize.approx_fprime(first, exact, 1e-6), abs=1e-2)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("shape", ["bowl", "product"])
@pytest.mark.slow
def test_only_the_moderators_are_kept_and_the_rule_is_near_the_best(preset, shape):
    model = SepL.from_formula(FORMULA, selection_trial(0, 600, shape), "arm", kernel="rbf")
    results, new = model.fit(l1_ratio=1, preset=preset), selection_trial(1, 2000, shape)
    assert selected_terms(results) == set(SHAPES[shape][1])
    assert regret(new.contrast, results.decision_function(new)) < 0.04


@pytest.mark.slow
def test_a_dropped_term_reaches_neither_the_rule_nor_its_file(tmp_path):
    data = trial(0, 400, effect=lambda f: 1.5 - 1.5 * f.a**2)
    results = SepL.from_formula("y ~ a + b + k", data, "arm", kernel="rbf").fit(l1_ratio=0.5)
    results.rules["s1"].save(tmp_path / "rule.json", allow_patient_data=True)
    rule = load_rule(tmp_path / "rule.json")
    moved = rule.decision_function(data.assign(b=50.0, k=-3))
    pd.testing.assert_series_equal(moved, results.decision_function(data), check_exact=True)
    assert not rule.decision.kernel.landmarks[:, 1:].any()
    assert "s1 a 2" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_with_nothing_to_select_everyone_gets_the_better_arm(preset):
    data = trial(1, 300, effect=lambda f: 1)
    model = SepL.from_formula("y ~ a + b + k", data, "arm", kernel="rbf")
    results = model.fit(l1_ratio=1, preset=preset)
    assert not selected_terms(results) and (results.predict() == "B").all()


def test_a_larger_share_keeps_fewer_terms_of_pure_noise():
    rng, counts = np.random.default_rng(0), np.zeros(2)
    for _ in range(8):
        x, y = rng.normal(size=(300, 10)), rng.normal(size=300)
        counts += [np.count_nonzero(learn_scales(x, y, 1 + 0 * y, 300**-0.5, s)) for s in (0.05, 1)]
    assert counts[0] >= counts[1] + 5 and counts[1] <= 8


@pytest.mark.parametrize("standardize", [True, False])
def test_units_and_signs_change_nothing(standardize):
    data = trial(0, 400, effect=lambda f: 1 - f.a**2 + f.b)
    scores = [
        SepL.from_formula("y ~ a + b + k", frame, "arm", kernel="rbf")
        .fit(l1_ratio=1, standardize=standardize)
        .decision_function()
        for frame in (data, data.assign(a=7 - 100 * data.a, y=1e-3 * data.y))
    ]
    np.testing.assert_allclose(*scores, atol=1e-3)


def test_a_moderator_that_only_the_donor_can_confirm_is_kept():
    def faint(frame):
        return 0.35 * frame.a

    data = stack(*(trial(k, 150, f"s{k}", (f"A{k}", "B"), effect=faint) for k in range(10)))
    results = IntLF.from_formula("y ~ a + b + k", data, "arm", kernel="rbf").fit(l1_ratio=1)
    assert (results.importance.loc["a"] > 0.5).all()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_moderators_are_not_lost_among_many_that_go_with_them(preset):
    data = selection_trial(1006, 600, "bowl, correlated")
    model = SepL.from_formula(FORMULA, data, "arm", kernel="rbf")
    selected = selected_terms(model.fit(l1_ratio=1, preset=preset))
    assert {"x1", "x2"} <= selected and len(selected) <= 4
