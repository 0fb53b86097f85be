"""Ridge regression in which every term learns its own penalty.

Each coefficient has a spike-and-slab prior. Each sweep gives a term the Gaussian prior
that reproduces its spike-and-slab posterior mean given the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.special import expit

from itrmodels.nuisance.basis import LINE
from itrmodels.nuisance.prior import Prior

_SWEEPS = 7  # further ones change the fit far less than sampling does
_DAMPING = 0.6  # correlated terms, all updated at once, would otherwise oscillate
# A curve or product enters the regression once this share of it survives; the cap bounds the cost.
_MIN_SHRINKAGE, _MAX_OPTIONAL_TERMS = 0.02, 60
_FLAT_VARIANCE = 25.0  # in effect no penalty, for an outcome of unit variance or a logit


@dataclass(frozen=True)
class AdaptiveFit:
    """Posterior of the terms in use: mean ``coef``, covariance ``root.T @ root``."""

    active: NDArray
    coef: NDArray
    root: NDArray


def fit_adaptive(
    terms: NDArray, prior: Prior, y: NDArray, weight: NDArray, binary: bool
) -> AdaptiveFit:
    """Fit ``y`` (0/1, or of unit variance) on ``terms``, a (term, row) array.

    ``weight`` sums to the effective sample size. The first term is the intercept.
    """
    n = weight.sum()
    required = prior.kind <= LINE
    # Only a logistic fit changes its weights between sweeps.
    gram = None if binary else _gram(terms, weight)
    variance = np.where(required, 0.5 / required.sum(), 0.0)
    shrinkage = np.zeros(len(terms))
    noise, working, precision = (1.0, 4 * y - 2, weight / 4) if binary else (0.5, y, weight)
    for sweep in range(_SWEEPS + 1):
        variance[0] = _FLAT_VARIANCE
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
        target, freedom = prior.expected_shrinkage(
            information, score, noise / precision.sum(), prior.odds(shrinkage)
        )
        shrinkage += _DAMPING * (target - shrinkage) if sweep else target
        variance = np.clip(shrinkage / (1 - shrinkage) / information, 1e-12, _FLAT_VARIANCE)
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
