import numpy as np
import pytest

from itrmodels import ConvergenceWarning, SepL
from itrmodels._solver import solver
from itrmodels.paper import huberized_loss
from tests._policy import reference
from tests.helpers import FORMULA, trial


def test_loss_and_slope_match_the_definition():
    rng = np.random.default_rng(0)
    margin, (up, down) = rng.normal(0, 2, (200, 3)), rng.random((2, 200, 3))

    def loss(u):
        return up * reference.phi(u) + down * reference.phi(-u)

    value, slope = huberized_loss(margin, up + down, up - down)
    np.testing.assert_allclose(value, (loss(margin) - loss(0 * margin)).sum(axis=0))
    np.testing.assert_allclose(slope, (loss(margin + 1e-6) - loss(margin - 1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_every_stacked_problem_meets_its_optimality_conditions(seed, l1_ratio):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 6)) * [1, 30, 0.1, 1, 1, 1] + 3
    signed = (x[:, :1] - 3 + rng.normal(size=(80, 4))) / 80
    lam = np.array([0.001, 0.03, 0.2, 1.0])
    rows = [solver.WeightedRows(x, np.abs(signed), signed)]
    solution = solver.solve(rows, lam, l1_ratio, solver.Preconditioner.of(x, not l1_ratio), 1e-8)
    u = np.sign(signed) * (x @ solution.coef + solution.intercept)
    slope = signed * np.clip(0.5 * (u - 1), -1, 0)
    smooth = x.T @ slope + 2 * lam * (1 - l1_ratio) * solution.coef
    excess = np.where(
        solution.coef == 0,
        np.maximum(np.abs(smooth) - lam * l1_ratio, 0),
        smooth + lam * l1_ratio * np.sign(solution.coef),
    )
    assert solution.converged
    assert np.abs(excess).max() < 2e-5 and np.abs(slope.sum(axis=0)).max() < 1e-6
    assert (solution.coef == 0).any() == (l1_ratio > 0)


def test_non_convergence_warns_and_shows(monkeypatch):
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = SepL.from_formula(FORMULA, trial(0), "arm").fit(preset="paper")
        text = " ".join(results.summary().as_text().split())
    assert not results.converged and "Converged: NO" in text and "20 of 20 refits" in text
