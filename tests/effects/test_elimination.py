"""The posterior, study by study, against one dense regression."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from itrmodels.effects.elimination import Evidence, Posterior
from itrmodels.effects.evidence import blurred

SIZE, ROWS = 4, 30
LOADS = [np.array([1.0, 0]), np.array([0.5, -1, 1]), np.array([1.0])]


@pytest.fixture(scope="module")
def problem():
    """Studies with two, three and one layers. Each map takes all layers to one study's totals."""
    rng, own = np.random.default_rng(0), np.split(np.eye(6), [2, 5])
    variance = rng.uniform(0.1, 1, (7, SIZE)) * (rng.random((7, SIZE)) < 0.7)
    maps = [np.kron(np.c_[load, part], np.eye(SIZE)) for load, part in zip(LOADS, own, strict=True)]
    terms = [rng.normal(size=(ROWS, len(m))) + rng.normal(size=(ROWS, 1)) for m in maps]
    y = rng.normal(size=(3, ROWS))
    evidence = [Evidence(t.T @ t, t.T @ own) for t, own in zip(terms, y, strict=True)]
    design = np.vstack([t @ m for t, m in zip(terms, maps, strict=True)])
    return Posterior(evidence, LOADS, variance), design, y.ravel(), variance.ravel(), maps


def dense(design, y, variance):
    marginal = (design * variance) @ design.T + np.eye(len(y))
    gain = (design * variance).T @ np.linalg.inv(marginal)
    return gain @ y, np.diag(variance) - gain @ (design * variance), marginal


def test_the_mean_the_covariance_and_the_evidence(problem):
    found, design, y, variance, maps = problem
    mean, covariance, marginal = dense(design, y, variance)
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-8)
    errors = found.errors(0 * found.variance)
    for to_totals, total, error in zip(maps, found.totals, errors, strict=True):
        np.testing.assert_allclose(total.ravel(), to_totals @ mean, atol=1e-8)
        np.testing.assert_allclose(error.T @ error, to_totals @ covariance @ to_totals.T, atol=1e-8)
    null = stats.multivariate_normal(cov=np.eye(len(y))).logpdf(y)
    expected = stats.multivariate_normal(cov=marginal).logpdf(y) - null
    assert found.log_evidence == pytest.approx(expected)


def test_a_cavity_is_generalized_least_squares_on_that_term_in_use_or_not(problem):
    found, design, y, variance, _ = problem
    for k, column in enumerate(design.T):
        marginal = dense(design, y, variance * (np.arange(len(variance)) != k))[2]
        expected = np.linalg.solve(marginal, column) @ np.c_[column, y]
        np.testing.assert_allclose([v.flat[k] for v in found.cavity], expected, rtol=1e-6)


def test_spare_variance_moves_other_terms_by_their_regression_on_it(problem):
    found, design, y, variance, maps = problem
    covariance, active = dense(design, y, variance)[1], variance > 0
    spare = np.random.default_rng(1).uniform(0, 0.1, len(variance))
    slopes = covariance[:, active] / covariance.diagonal()[active]
    covariance = covariance + (slopes * spare[active]) @ slopes.T
    # Another study's own terms reach this one only through the shared ones, so nothing is lost.
    for to_totals, error in zip(maps, found.errors(spare.reshape(-1, SIZE)), strict=True):
        np.testing.assert_allclose(error.T @ error, to_totals @ covariance @ to_totals.T, atol=1e-8)


def test_the_prior_from_others_is_the_posterior_without_that_study(problem):
    found, design, y, variance, maps = problem
    others = np.arange(len(y)) // ROWS != 1
    mean, covariance, _ = dense(design[others], y[others], variance)
    used, *got = found.prior_from_others(1)
    np.testing.assert_allclose(got[0], maps[1][used] @ mean, atol=1e-8)
    np.testing.assert_allclose(got[1], maps[1][used] @ covariance @ maps[1][used].T, atol=1e-8)


def test_blurring_keeps_the_estimates_and_adds_to_their_variances():
    rng = np.random.default_rng(2)
    terms, further = rng.normal(size=(ROWS, SIZE)), np.array([0.3, 0, 0.1, 0])
    before = Evidence(terms.T @ terms, terms.T @ rng.normal(size=ROWS))
    first, second = (linalg.inv(e.information) for e in (before, blurred(before, further)))
    np.testing.assert_allclose(second, first + np.diag(further), atol=1e-9)
    np.testing.assert_allclose(second @ blurred(before, further).score, first @ before.score)


def test_a_terms_unshrunk_layers_are_generalized_least_squares_on_them_together():
    rng = np.random.default_rng(3)
    terms, y = rng.normal(size=(ROWS, 2 * SIZE)) + rng.normal(size=(ROWS, 1)), rng.normal(size=ROWS)
    variance = rng.uniform(0.1, 1, (3, SIZE)) * [[0], [1], [1]] * (rng.random((3, SIZE)) < 0.7)
    found = Posterior([Evidence(terms.T @ terms, terms.T @ y)], [np.zeros(2)], variance).unshrunk(0)
    for k, (estimate, covariance) in enumerate(zip(*found, strict=True)):
        marginal = dense(terms, y, (variance[1:] * (np.arange(SIZE) != k)).ravel())[2]
        expected = sm.GLS(y, terms[:, k::SIZE], marginal).fit()
        np.testing.assert_allclose(estimate, expected.params, atol=1e-5)
        np.testing.assert_allclose(covariance, expected.normalized_cov_params, atol=1e-5)
