"""Regression under a spike-and-slab prior, in which every term learns its own penalty.

A group of terms shares the slab's probability and variance, which are averaged over a
grid, so a group may turn out sparse (like a lasso), dense (like ridge) or empty.

``preset="paper"`` evaluates rules with this prior, so the entries for main effects and
contrasts cannot change without changing its numbers.

Each coefficient has a spike-and-slab prior. Each sweep gives a term the Gaussian prior
that reproduces its spike-and-slab posterior mean given the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from itrmodels._arrays.folds import at_most, row_blocks
from itrmodels._arrays.sample import counting_weights
from itrmodels._arrays.study import Study
from itrmodels._regression.basis import (
    CURVE,
    INTERCEPT,
    LINE,
    N_KINDS,
    PRODUCT,
    SQUARE,
    STEP,
    Basis,
)
from itrmodels._regression.design_effects import Cells, Noise
from itrmodels._regression.likelihoods import Likelihood

# From "almost surely empty" to "every term matters".
SLAB_PROBABILITY = np.array([0.002, 0.015, 0.08, 0.3, 0.9999])
_ALWAYS, _ALMOST_NEVER = [0, 0, 0, 0, 1], [1, 0, 0, 0, 0]
_MOSTLY_DENSE = [0, 0.02, 0.1, 0.23, 0.65]
# Prior over those probabilities, by the part of the model and the kind of term. Curvature is
# rarer than slope, and rarer in a treatment contrast than in prognosis.
MAIN, CONTRAST, OWN_MAIN, OWN_CONTRAST, ARM = range(5)
_PRIORS: dict[int, dict[int, Any]] = {
    MAIN: {
        INTERCEPT: _ALWAYS,
        LINE: _MOSTLY_DENSE,
        SQUARE: [0.3, 0.3, 0.25, 0.1, 0.05],
        CURVE: [0.5, 0.3, 0.15, 0.04, 0.01],
        PRODUCT: [0.55, 0.35, 0.08, 0.015, 0.005],
        STEP: _ALMOST_NEVER,
    },
    CONTRAST: {
        INTERCEPT: _ALWAYS,
        LINE: _MOSTLY_DENSE,
        SQUARE: [0.6, 0.25, 0.1, 0.04, 0.01],
        CURVE: [0.85, 0.12, 0.025, 0.004, 0.001],
        PRODUCT: [0.85, 0.13, 0.018, 0.0015, 0.0005],
        STEP: _ALMOST_NEVER,
    },
    # In a joint model, what a study adds to the shared parts: often nothing, or a few terms.
    OWN_MAIN: {
        INTERCEPT: _ALWAYS,
        LINE: [0.4, 0.1, 0.1, 0.1, 0.3],
        SQUARE: [0.6, 0.2, 0.12, 0.05, 0.03],
        CURVE: [0.7, 0.2, 0.08, 0.015, 0.005],
        PRODUCT: [0.7, 0.25, 0.04, 0.008, 0.002],
        STEP: _ALMOST_NEVER,
    },
    OWN_CONTRAST: {
        INTERCEPT: [0.5, 0, 0, 0, 0.5],
        LINE: [0.6, 0.13, 0.12, 0.07, 0.08],
        SQUARE: [0.9, 0.07, 0.02, 0.007, 0.003],
        CURVE: _ALMOST_NEVER,
        PRODUCT: _ALMOST_NEVER,
        STEP: _ALMOST_NEVER,
    },
}
# An arm's layer is a contrast, unless that arm is like the others.
_PRIORS[ARM] = _PRIORS[CONTRAST] | {LINE: np.add(_MOSTLY_DENSE, _PRIORS[OWN_CONTRAST][LINE]) / 2}
_LOG_PRIOR = np.log(
    np.array([[part[kind] for kind in range(N_KINDS)] for part in _PRIORS.values()]) + 1e-12
)
# Slab variances run geometrically from a coefficient's sampling variance up to the outcome's.
_SLAB_POWERS = np.linspace(1, 0, 7)
_ORPHAN_SUPPORT = 0.2  # a covariate that matters nowhere else has a sixth of the best one's odds
_LINE_HEREDITY = 0.3  # a line needs little support from other terms
_LOG_FLOOR = -200  # keeps exp() clear of slow denormal numbers


@dataclass(frozen=True)
class Shrunk:
    """By layer and term, the posterior mean over the unpenalized estimate, and its freedom."""

    mean: NDArray
    freedom: NDArray
    log_evidence: float


@dataclass(frozen=True)
class Prior:
    """The prior of one or more layers of coefficients on the same terms.

    A term has a ``kind``, one or two ``parents`` among the covariates, and a ``group``.
    ``log_prior`` is (layer, group, slab probability), and ``flat`` marks the terms left free.
    Layers with one number in ``families`` learn their slabs' probabilities and variances together.
    """

    kind: NDArray
    parents: NDArray
    group: NDArray
    membership: NDArray
    log_prior: NDArray
    flat: NDArray
    step_odds: tuple[float, ...] = ()
    families: NDArray | None = None

    @classmethod
    def of(cls, is_contrast: NDArray, kind: NDArray, parents: NDArray) -> "Prior":
        """One layer that holds main effects and contrasts."""
        group = kind + N_KINDS * is_contrast
        log_prior = np.vstack(_LOG_PRIOR[[MAIN, CONTRAST]])
        membership = np.eye(len(log_prior))[group].T.copy()
        return cls(kind, parents, group, membership, log_prior[None], (group == INTERCEPT)[None])

    @classmethod
    def layered(cls, parts: NDArray, basis: Basis) -> "Prior":
        """A layer for each of ``parts``."""
        kind, odds = basis.kind, tuple(step.odds for step in basis.steps)
        flat = ((parts == MAIN) | (parts == OWN_MAIN))[:, None] & (kind == INTERCEPT)
        membership = np.eye(N_KINDS)[kind].T.copy()
        return cls(kind, basis.parents, kind, membership, _LOG_PRIOR[parts], flat, odds)

    def take(self, layers: NDArray) -> "Prior":
        """Some of the layers."""
        families = None if self.families is None else self.families[layers]
        return replace(
            self, log_prior=self.log_prior[layers], flat=self.flat[layers], families=families
        )

    @cached_property
    def _layout(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Which terms have two parents, which are lines and steps, and each group's size."""
        lines, steps = (np.flatnonzero(self.kind == kind) for kind in (LINE, STEP))
        return self.parents[0] != self.parents[1], lines, steps, self.membership.sum(axis=1)

    def odds(self, shrinkage: NDArray) -> NDArray:
        """Relative prior odds: higher for a term whose covariates matter through other terms."""
        strength, parents, (distinct, lines, steps, count) = (
            shrinkage**2,
            self.parents,
            self._layout,
        )
        size, summed = parents.max() + 1, strength.sum(axis=0)
        total = np.bincount(parents[0], summed, size)
        total += np.bincount(parents[1], summed * distinct, size)
        first, second = _ORPHAN_SUPPORT + np.minimum(total[parents][:, None] - strength, 1)
        odds = np.where(distinct, first * second, first)
        odds[:, lines] **= _LINE_HEREDITY
        odds /= (odds @ self.membership.T / np.maximum(count, 1))[:, self.group]
        odds[:, steps] = np.divide(self.step_odds, SLAB_PROBABILITY[0])
        return odds

    def shrink(
        self,
        information: NDArray,
        score: NDArray,
        odds: NDArray,
        sampling: NDArray | float,
        largest: NDArray | float = 1.0,
    ) -> Shrunk:
        """Each term's posterior given what the data say of it. The arrays are (layer, term).

        ``sampling`` and ``largest`` bound each layer's slab variances.
        """
        z_squared, membership = score**2 / information, self.membership
        # From here the axes are layer, slab probability, slab variance and term.
        slabs = np.reshape(largest * (sampling / largest) ** _SLAB_POWERS, (len(score), -1, 1))
        signal = slabs * information[:, None]
        kept = signal / (1 + signal)
        log_factor = 0.5 * (z_squared[:, None] * kept - np.log1p(signal))
        peak = np.maximum(log_factor.max(axis=1, keepdims=True), 0)
        prior_odds = (SLAB_PROBABILITY / (1 - SLAB_PROBABILITY))[:, None] * odds[:, None]
        spike = np.exp(np.maximum(-peak, _LOG_FLOOR)) / prior_odds
        factor = np.exp(np.maximum(log_factor - peak, _LOG_FLOOR))
        marginal = factor[:, None] + spike[:, :, None]  # over the prior chance of the slab
        log_prior, members = self.log_prior.swapaxes(1, 2)[:, :, None], 1
        log_likelihood = np.log(marginal) @ membership.T
        log_likelihood -= (np.log1p(1 / prior_odds) @ membership.T)[:, :, None]
        if self.families is not None:
            together = self.families[:, None] == self.families
            log_likelihood, members = (
                np.tensordot(together, log_likelihood, 1),
                together.sum(axis=1),
            )
        log_posterior = log_likelihood + log_prior
        best = log_posterior.max(axis=(1, 2), keepdims=True)
        posterior = np.exp(np.maximum(log_posterior - best, _LOG_FLOOR))
        total = posterior.sum(axis=(1, 2), keepdims=True)
        np.divide((posterior / total) @ membership, marginal, out=marginal)
        in_slab = marginal.sum(axis=1) * factor * kept
        mean = in_slab.sum(axis=1)
        freedom = mean + z_squared * ((in_slab * kept).sum(axis=1) - mean**2)
        mean[self.flat] = 0
        evidence = ((best + np.log(total / len(_SLAB_POWERS))).T / members).sum() + peak.sum()
        return Shrunk(np.minimum(mean, 1 - 1e-12), freedom, float(evidence))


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


@dataclass(frozen=True)
class ArmRegression:
    """A linear predictor, with a row of ``coef`` for each of ``arms``."""

    basis: Basis
    arms: NDArray
    coef: NDArray

    @classmethod
    def fit(
        cls,
        study: Study,
        response: NDArray,
        likelihood: Callable[[slice | NDArray, NDArray], Likelihood],
    ) -> "ArmRegression":
        """``likelihood`` is given the rows in use and their weights. ``response`` ranks terms."""
        rows = at_most(ADAPTIVE_ROWS, len(study))
        x, arm, weight = study.baseline[rows], study.arm[rows], counting_weights(study.weight[rows])
        arms = np.unique(arm)
        member = arm == arms[:, None]
        share = np.clip(member @ weight / weight.sum(), 1e-3, 1 - 1e-3)[:, None]
        # A code for every arm treats all alike; two arms need only one.
        codes = (np.eye(len(arms)) - share) / np.sqrt(share * (1 - share))
        codes = np.vstack([np.ones(len(arms)), codes[len(arms) <= 2 :]])
        basis = Basis.learn(x, 2.0 * (arm == arm[0]) - 1, response[rows])
        terms, size = basis(x), len(basis.kind)
        design = ((codes @ member)[:, None, :] * terms).reshape(-1, len(x))
        is_contrast = np.arange(len(design)) >= size
        prior = Prior.of(
            is_contrast, *(np.tile(a, len(codes)) for a in (basis.kind, basis.parents))
        )
        data, groups = likelihood(rows, weight), None
        if study.group is not None:
            place = member.argmax(axis=0)
            cells, reach = Cells(study.group[rows], place), np.sqrt(data.precision * weight)
            groups = Noise(terms, codes, place, cells, data.precision, reach)
        posterior = fit_adaptive(design, prior, data, groups)
        coef = np.zeros(len(design))
        coef[posterior.active] = posterior.coef
        return cls(basis, arms, codes.T @ coef.reshape(-1, size))

    def by_arm(self, study: Study) -> NDArray:
        """The linear predictor under each of ``arms``, as (row, arm)."""
        x, values = study.baseline, np.empty((len(study), len(self.arms)))
        for block in row_blocks(len(study), 4 * self.coef.shape[1]):
            values[block] = (self.coef @ self.basis(x[block])).T
        return values

    def __call__(self, study: Study) -> NDArray:
        """The linear predictor under the arm received; NaN for an arm that the fit lacked."""
        received = study.arm[:, None] == self.arms
        return np.where(received.any(axis=1), (self.by_arm(study) * received).sum(axis=1), np.nan)
