"""Ridge regression in which every term learns its own penalty.

Each coefficient has a spike-and-slab prior. A group of terms shares the slab's
probability and variance, which are averaged over a grid, so a group may turn out
sparse (like a lasso), dense (like ridge) or empty. Each sweep gives a term the
Gaussian prior that reproduces its spike-and-slab posterior mean given the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.special import expit

from itrmodels.learning.basis import BOX, INTERCEPT, LINE, N_KINDS

_SLAB_PROBABILITY = np.array([0.002, 0.015, 0.08, 0.3, 0.9999])
# Prior over those probabilities, for each kind of main effect and then of contrast term.
_GROUP_PRIOR = np.log(
    np.array(
        [
            [0, 0, 0, 0, 1],
            [0, 0.02, 0.1, 0.23, 0.65],
            [0.3, 0.3, 0.25, 0.1, 0.05],
            [0.5, 0.3, 0.15, 0.04, 0.01],
            [0.55, 0.35, 0.08, 0.015, 0.005],
            [1, 0, 0, 0, 0],
            [0, 0, 0, 0, 1],
            [0, 0.02, 0.1, 0.23, 0.65],
            [0.6, 0.25, 0.1, 0.04, 0.01],
            [0.85, 0.12, 0.025, 0.004, 0.001],
            [0.85, 0.13, 0.018, 0.0015, 0.0005],
            [1, 0, 0, 0, 0],
        ]
    )
    + 1e-12
)
# Slab variances run geometrically from a coefficient's sampling variance up to 1.
_SLAB_POWERS = np.linspace(1, 0, 7)
_BOX_ODDS = 0.1  # a box was the best of thousands tried, and must pay for that
_SWEEPS = 7
_DAMPING = 0.6
_MIN_SHRINKAGE = 0.02
_MAX_OPTIONAL_TERMS = 60


@dataclass(frozen=True)
class AdaptiveFit:
    """Posterior of the terms in use: mean ``coef``, covariance ``root.T @ root``."""

    active: NDArray
    coef: NDArray
    root: NDArray


def fit_adaptive(
    terms: NDArray, group: NDArray, parents: NDArray, y: NDArray, weight: NDArray, binary: bool
) -> AdaptiveFit:
    """Fit ``y`` (0/1, or of unit variance) on ``terms``, a (term, row) array.

    ``weight`` sums to the effective sample size. The first term is the intercept.
    """
    n = weight.sum()
    kind = group % N_KINDS
    required = kind <= LINE
    membership = (group == np.arange(len(_GROUP_PRIOR))[:, None]).astype(float)
    # Only a logistic fit changes its weights between sweeps.
    gram = None if binary else _gram(terms, weight)
    variance = np.where(required, 0.5 / required.sum(), 0.0)
    shrinkage = np.zeros(len(terms))
    noise, working, precision = (1.0, 4 * y - 2, weight / 4) if binary else (0.5, y, weight)
    for sweep in range(_SWEEPS + 1):
        variance[0] = 25.0
        active = _terms_in_use(required, shrinkage)
        used = terms[active]
        if gram is None:
            cross, own = (used * precision) @ terms.T, (terms * terms) @ precision
        else:
            cross, own = gram[active] / noise, gram.diagonal() / noise
        root = _inverse_root(cross[:, active] + np.diag(1 / variance[active]))
        coef = root.T @ (root @ (used @ (precision / noise * working)))
        if sweep == _SWEEPS:
            break
        fitted = coef @ used
        # What the data say about each term when its own prior is taken out.
        explained = root @ cross
        information = own - np.einsum("kj,kj->j", explained, explained)
        score = terms @ (precision * (working - fitted)) / noise
        posterior = np.einsum("kj,kj->j", root, root)
        information[active] = 1 / posterior - 1 / variance[active]
        score[active] = coef / posterior
        information = np.maximum(information, 1e-6)
        slabs = (noise / precision.sum()) ** _SLAB_POWERS
        odds = _heredity(shrinkage, group, parents, membership)
        odds[kind == BOX] = _BOX_ODDS
        target, freedom = _expected_shrinkage(information, score, slabs, odds, group, membership)
        shrinkage += _DAMPING * (target - shrinkage) if sweep else target
        variance = np.clip(shrinkage / (1 - shrinkage) / information, 1e-12, 25.0)
        if binary:
            risk = np.clip(expit(fitted), 0.002, 0.998)
            precision = weight * risk * (1 - risk)
            working = fitted + (y - risk) / (risk * (1 - risk))
        else:
            residual = _winsorize(y - fitted, weight)
            working = fitted + residual
            spent = min(freedom[active].sum(), 0.7 * n)
            noise = min(max(weight @ residual**2 / (n - spent), 1e-8), 1.5)
    return AdaptiveFit(active, coef, root)


def _gram(terms: NDArray, weight: NDArray) -> NDArray:
    scaled = terms if np.ptp(weight) == 0 else terms * np.sqrt(weight / weight[0])
    return weight[0] * (scaled @ scaled.T)


def _terms_in_use(required: NDArray, shrinkage: NDArray) -> NDArray:
    optional = np.flatnonzero(~required & (shrinkage > _MIN_SHRINKAGE))
    strongest = optional[np.argsort(-shrinkage[optional], kind="stable")[:_MAX_OPTIONAL_TERMS]]
    return np.concatenate([np.flatnonzero(required), strongest])


def _inverse_root(precision: NDArray) -> NDArray:
    """R with ``R.T @ R`` the inverse of ``precision``."""
    precision.flat[:: len(precision) + 1] *= 1 + 1e-11  # keeps duplicate terms solvable
    return lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0]


def _winsorize(residual: NDArray, weight: NDArray) -> NDArray:
    """Huber's pseudo-residuals. The cut-off grows with n, so the target stays the mean."""
    n = weight.sum()
    size = np.abs(residual)
    cutoff = max(2.0, 0.6 * n**0.25) * 1.2533 * (weight @ size) / n
    return np.clip(residual, -cutoff, cutoff) * n / (weight @ (size <= cutoff))


def _heredity(shrinkage: NDArray, group: NDArray, parents: NDArray, membership: NDArray) -> NDArray:
    """Relative prior odds: higher for a term whose covariates matter through other terms."""
    strength = shrinkage**2
    size = parents.max() + 1
    distinct = parents[0] != parents[1]
    total = np.bincount(parents[0], strength, size)
    total += np.bincount(parents[1], strength * distinct, size)
    first, second = 0.2 + np.minimum(total[parents] - strength, 1)
    odds = np.where(distinct, first * second, first)
    odds **= np.where(group % N_KINDS == LINE, 0.3, 1.0)  # a line needs no such support
    return odds * membership.sum(axis=1)[group] / (membership @ odds)[group]


def _expected_shrinkage(
    information: NDArray,
    score: NDArray,
    slabs: NDArray,
    odds: NDArray,
    group: NDArray,
    membership: NDArray,
) -> tuple[NDArray, NDArray]:
    """Each term's posterior mean over its unpenalized estimate, and its degrees of freedom."""
    z_squared = score**2 / information
    signal = slabs[:, None] * information
    kept = signal / (1 + signal)
    log_factor = 0.5 * (z_squared * kept - np.log1p(signal))
    peak = np.maximum(log_factor.max(axis=0), 0)
    prior_odds = (_SLAB_PROBABILITY / (1 - _SLAB_PROBABILITY))[:, None] * odds
    spike = np.exp(np.maximum(-peak, -200)) / (1 + prior_odds)
    factor = np.exp(np.maximum(log_factor - peak, -200))
    slab = (prior_odds / (1 + prior_odds))[:, None, :] * factor
    marginal = slab + spike[:, None, :]
    log_posterior = np.log(marginal) @ membership.T + _GROUP_PRIOR.T[:, None, :]
    posterior = np.exp(np.maximum(log_posterior - log_posterior.max(axis=(0, 1)), -200))
    posterior /= posterior.sum(axis=(0, 1))
    in_slab = ((posterior @ membership) * slab / marginal).sum(axis=0) * kept
    mean = in_slab.sum(axis=0)
    freedom = mean + z_squared * ((in_slab * kept).sum(axis=0) - mean**2)
    mean[group == INTERCEPT] = 0
    return np.minimum(mean, 1 - 1e-12), freedom
