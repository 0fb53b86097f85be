"""Ridge regression in which every term learns its own penalty.

Each coefficient has a spike-and-slab prior. Each sweep gives a term the Gaussian prior
that reproduces its spike-and-slab posterior mean given the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from itrmodels.regression.basis import LINE
from itrmodels.regression.likelihoods import Likelihood
from itrmodels.regression.noise import Noise
from itrmodels.regression.prior import Prior

ADAPTIVE_ROWS = 40_000  # bounds time and memory; the AIPW correction still uses every row
SWEEPS = 7  # further ones change the fit far less than sampling does
FIRST_VARIANCE = 0.5  # the lines start out explaining half of the outcome's variance
FLAT_VARIANCE = 25.0  # in effect no penalty, for an outcome of unit variance or a logit
MIN_INFORMATION = 1e-6  # a term that the others determine has none
_DAMPING = 0.6  # correlated terms, all updated at once, would otherwise oscillate
# A curve or product enters the regression once this share of it survives; the cap bounds the cost.
_MIN_SHRINKAGE, MAX_OPTIONAL_TERMS = 0.02, 60


@dataclass(frozen=True)
class AdaptiveFit:
    """Posterior of the terms in use: mean ``coef``, covariance ``root.T @ root``."""

    active: NDArray
    coef: NDArray
    root: NDArray


def fit_adaptive(
    terms: NDArray, prior: Prior, likelihood: Likelihood, groups: Noise | None = None
) -> AdaptiveFit:
    """Fit ``terms``, a (term, row) array whose first term is the intercept.

    Where rows are in ``groups``, a term's evidence is discounted by its design effect.
    """
    required = prior.kind <= LINE
    variance = np.where(required, FIRST_VARIANCE / required.sum(), 0.0)
    shrinkage, freedom = np.zeros((2, len(terms)))
    residual, inflation = likelihood.first_residual, np.ones(1)
    for sweep in range(SWEEPS + 1):
        variance[0] = FLAT_VARIANCE
        active = terms_in_use(required, shrinkage)
        used, noise = terms[active], likelihood.noise
        cross, own = likelihood.information(terms, active)
        root = inverse_root(cross[:, active] + np.diag(1 / variance[active]))
        coef = root.T @ (root @ (used @ likelihood.weigh(likelihood.working, noise)))
        if sweep == SWEEPS:
            break
        fitted = coef @ used
        # What the data say about each term when its own prior is taken out.
        explained = root @ cross
        information = own - np.einsum("kj,kj->j", explained, explained)
        score = terms @ likelihood.weigh(likelihood.working - fitted) / noise
        posterior = np.einsum("kj,kj->j", root, root)
        information[active] = 1 / posterior - 1 / variance[active]
        score[active] = coef / posterior
        information = np.maximum(information, MIN_INFORMATION)
        if groups is not None:
            inflation = groups.modelled(residual, freedom, not likelihood.fixed_precision).ravel()
        cavity = (information / inflation)[None], (score / inflation)[None]
        odds, sampling = prior.odds(shrinkage[None]), likelihood.sampling * inflation.mean()
        found = prior.shrink(*cavity, odds, sampling)
        shrinkage = shrinkage + (_DAMPING * (found.mean[0] - shrinkage) if sweep else found.mean[0])
        variance, freedom = prior_variance(shrinkage, information), np.zeros(len(terms))
        freedom[active] = found.freedom[0, active]
        likelihood.update(fitted, freedom[active].sum())
        residual = likelihood.residual(fitted)
    return AdaptiveFit(active, coef, root)


def prior_variance(shrinkage: NDArray, information: NDArray) -> NDArray:
    """That of the normal prior under which each estimate keeps this share of itself."""
    return (shrinkage / (1 - shrinkage) / information).clip(1e-12, FLAT_VARIANCE)


def terms_in_use(required: NDArray, shrinkage: NDArray) -> NDArray:
    """The required terms, then the strongest of the others."""
    optional = np.flatnonzero(~required & (shrinkage > _MIN_SHRINKAGE))
    strongest = optional[np.argsort(-shrinkage[optional], kind="stable")[:MAX_OPTIONAL_TERMS]]
    return np.concatenate([np.flatnonzero(required), strongest])


def inverse_root(precision: NDArray) -> NDArray:
    """R with ``R.T @ R`` the inverse of ``precision``."""
    if not len(precision):
        return precision
    precision.flat[:: len(precision) + 1] *= 1 + 1e-11  # keeps duplicate terms solvable
    factor, failed = lapack.dpotrf(precision, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
