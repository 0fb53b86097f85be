"""Regression under a spike-and-slab prior (George and McCulloch, 1993).

Each coefficient is either 0 (the spike) or normal (the slab). A group of terms shares the slab's
probability and variance, which are averaged over a grid, so a group may turn out sparse (like a
lasso), dense (like ridge) or empty.

The posterior is approximated in the manner of expectation propagation (Minka, 2001). Each sweep
gives a term the normal prior that reproduces its spike-and-slab posterior mean, given the other
terms. A term's shrinkage is that mean divided by its unpenalized estimate, so 1 is no penalty.

``preset="paper"`` evaluates rules with this prior, so the entries for main effects and contrasts
cannot change without changing its numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from itrmodels._arrays.folds import row_blocks, subsample_rows
from itrmodels._arrays.sample import scaled_to_effective_size
from itrmodels._arrays.study import Study
from itrmodels._regression.basis import (
    CURVE,
    INTERCEPT,
    LINEAR,
    N_KINDS,
    PRODUCT,
    SQUARE,
    THRESHOLD,
    Basis,
)
from itrmodels._regression.design_effects import GroupArmCells, ResidualCovariance
from itrmodels._regression.likelihoods import WorkingLikelihood

# The grid of slab probabilities runs from "almost surely empty" to "every term matters".
SLAB_PROBABILITY = np.array([0.002, 0.015, 0.08, 0.3, 0.9999])
_ALWAYS = [0, 0, 0, 0, 1]
_ALMOST_NEVER = [1, 0, 0, 0, 0]
_MOSTLY_DENSE = [0, 0.02, 0.1, 0.23, 0.65]
# The hyperprior on that grid depends on the part of the model and the kind of term. Curvature is
# rarer than slope, and rarer in a treatment contrast than in the main effect.
MAIN, CONTRAST, MAIN_DEVIATION, CONTRAST_DEVIATION, ARM_CONTRAST = range(5)
_HYPERPRIORS: dict[int, dict[int, Any]] = {
    MAIN: {
        INTERCEPT: _ALWAYS,
        LINEAR: _MOSTLY_DENSE,
        SQUARE: [0.3, 0.3, 0.25, 0.1, 0.05],
        CURVE: [0.5, 0.3, 0.15, 0.04, 0.01],
        PRODUCT: [0.55, 0.35, 0.08, 0.015, 0.005],
        THRESHOLD: _ALMOST_NEVER,
    },
    CONTRAST: {
        INTERCEPT: _ALWAYS,
        LINEAR: _MOSTLY_DENSE,
        SQUARE: [0.6, 0.25, 0.1, 0.04, 0.01],
        CURVE: [0.85, 0.12, 0.025, 0.004, 0.001],
        PRODUCT: [0.85, 0.13, 0.018, 0.0015, 0.0005],
        THRESHOLD: _ALMOST_NEVER,
    },
    # In a joint model, a study's deviation from the shared parts is often nothing, or a few terms.
    MAIN_DEVIATION: {
        INTERCEPT: _ALWAYS,
        LINEAR: [0.4, 0.1, 0.1, 0.1, 0.3],
        SQUARE: [0.6, 0.2, 0.12, 0.05, 0.03],
        CURVE: [0.7, 0.2, 0.08, 0.015, 0.005],
        PRODUCT: [0.7, 0.25, 0.04, 0.008, 0.002],
        THRESHOLD: _ALMOST_NEVER,
    },
    CONTRAST_DEVIATION: {
        INTERCEPT: [0.5, 0, 0, 0, 0.5],
        LINEAR: [0.6, 0.13, 0.12, 0.07, 0.08],
        SQUARE: [0.9, 0.07, 0.02, 0.007, 0.003],
        CURVE: _ALMOST_NEVER,
        PRODUCT: _ALMOST_NEVER,
        THRESHOLD: _ALMOST_NEVER,
    },
}
# One arm among several has the prior of a contrast, but its slopes may well be the other arms'.
_HYPERPRIORS[ARM_CONTRAST] = _HYPERPRIORS[CONTRAST] | {
    LINEAR: np.add(_MOSTLY_DENSE, _HYPERPRIORS[CONTRAST_DEVIATION][LINEAR]) / 2
}
_LOG_HYPERPRIOR = np.log(
    np.array([[part[kind] for kind in range(N_KINDS)] for part in _HYPERPRIORS.values()]) + 1e-12
)
# Slab variances run geometrically from a coefficient's sampling variance up to the outcome's.
_SLAB_POWERS = np.linspace(1, 0, 7)
_MIN_HEREDITY = 0.2  # a covariate that matters nowhere else has a sixth of the best one's odds
_LINEAR_HEREDITY_POWER = 0.3  # a linear term needs little support from other terms
_LOG_FLOOR = -200  # keeps exp() clear of slow denormal numbers

MAX_REGRESSION_ROWS = 40_000  # bounds time and memory; the AIPW correction still uses every row
INITIAL_VARIANCE = 0.5  # the linear terms start out explaining half of the outcome's variance
FLAT_VARIANCE = 25.0  # is in effect no penalty, for an outcome of unit variance or a logit
MIN_INFORMATION = 1e-6  # a term that the others determine has no information
_SWEEPS = 7  # further sweeps change the fit far less than sampling does
_DAMPING = 0.6  # correlated terms, all updated at once, would otherwise oscillate
_MIN_SHRINKAGE = 0.02  # a curve or product enters the regression once it keeps this share
_MAX_OPTIONAL_TERMS = 60  # bounds the cost of a sweep


@dataclass(frozen=True)
class TermPosterior:
    """The posterior of each coefficient, as (layer, term), and the log marginal likelihood ratio.

    ``shrinkage`` is the posterior mean divided by the unpenalized estimate. ``df`` is the degrees
    of freedom used, which is the derivative of that mean with respect to the estimate.
    """

    shrinkage: NDArray
    df: NDArray
    log_evidence: float


@dataclass(frozen=True)
class SpikeAndSlabPrior:
    """The prior of one or more layers, each of which is a set of coefficients on the same terms.

    Attributes
    ----------
    kind, parents : each term's kind, and the one or two covariates behind it, as in ``Basis``
    group : the number of each term's group, which shares a slab probability and variance
    membership : the indicators of ``group``, as (group, term)
    log_prior : the log hyperprior, as (layer, group, slab probability)
    is_unpenalized : marks the coefficients that have a flat prior, as (layer, term)
    threshold_odds : each threshold term's prior odds of being in the slab
    families : layers with the same number here share their slab probabilities and variances
    """

    kind: NDArray
    parents: NDArray
    group: NDArray
    membership: NDArray
    log_prior: NDArray
    is_unpenalized: NDArray
    threshold_odds: tuple[float, ...] = ()
    families: NDArray | None = None

    @classmethod
    def single_layer(
        cls, is_contrast: NDArray, kind: NDArray, parents: NDArray
    ) -> "SpikeAndSlabPrior":
        """Build the prior of one layer that holds both main effects and contrasts."""
        group = np.where(is_contrast, N_KINDS + kind, kind)
        log_prior = np.vstack(_LOG_HYPERPRIOR[[MAIN, CONTRAST]])
        return cls(
            kind=kind,
            parents=parents,
            group=group,
            membership=np.eye(len(log_prior))[group].T.copy(),
            log_prior=log_prior[None],
            is_unpenalized=(group == INTERCEPT)[None],
        )

    @classmethod
    def layered(cls, parts: NDArray, basis: Basis) -> "SpikeAndSlabPrior":
        """Build a prior with a layer for each of ``parts``, such as ``MAIN`` or ``CONTRAST``."""
        is_main = (parts == MAIN) | (parts == MAIN_DEVIATION)
        return cls(
            kind=basis.kind,
            parents=basis.parents,
            group=basis.kind,
            membership=np.eye(N_KINDS)[basis.kind].T.copy(),
            log_prior=_LOG_HYPERPRIOR[parts],
            is_unpenalized=is_main[:, None] & (basis.kind == INTERCEPT),
            threshold_odds=tuple(term.odds for term in basis.threshold_terms),
        )

    def take(self, layers: NDArray) -> "SpikeAndSlabPrior":
        """Select some of the layers."""
        return replace(
            self,
            log_prior=self.log_prior[layers],
            is_unpenalized=self.is_unpenalized[layers],
            families=None if self.families is None else self.families[layers],
        )

    @cached_property
    def _term_index(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Which terms have two parents, which are linear or thresholds, and each group's size."""
        linear = np.flatnonzero(self.kind == LINEAR)
        thresholds = np.flatnonzero(self.kind == THRESHOLD)
        return self.parents[0] != self.parents[1], linear, thresholds, self.membership.sum(axis=1)

    def heredity_odds(self, shrinkage: NDArray) -> NDArray:
        """Return a multiplier of each term's prior odds of the slab, as (layer, term).

        By the principle of effect heredity, it is higher for a term whose covariates matter through
        other terms. It averages 1 within each group, except that a threshold has its own odds.
        """
        has_two_parents, linear, thresholds, group_size = self._term_index
        strength = shrinkage**2
        by_term = strength.sum(axis=0)
        n_covariates = self.parents.max() + 1
        by_covariate = np.bincount(self.parents[0], by_term, n_covariates)
        by_covariate += np.bincount(self.parents[1], by_term * has_two_parents, n_covariates)
        through_other_terms = by_covariate[self.parents][:, None] - strength
        first_parent, second_parent = _MIN_HEREDITY + np.minimum(through_other_terms, 1)
        odds = np.where(has_two_parents, first_parent * second_parent, first_parent)
        odds[:, linear] **= _LINEAR_HEREDITY_POWER
        odds /= (odds @ self.membership.T / np.maximum(group_size, 1))[:, self.group]
        odds[:, thresholds] = np.divide(self.threshold_odds, SLAB_PROBABILITY[0])
        return odds

    def posterior(
        self,
        information: NDArray,
        score: NDArray,
        odds: NDArray,
        min_variance: NDArray | float,
        max_variance: NDArray | float = 1.0,
    ) -> TermPosterior:
        """Find each coefficient's posterior, from its estimate ``score / information``.

        The arrays are (layer, term), and ``odds`` multiplies the prior odds of the slab. Each
        layer's slab variances v run from ``min_variance`` to ``max_variance``. A slab keeps the
        share ``k = v * information / (1 + v * information)`` of the estimate, and its Bayes factor
        against the spike is ``sqrt(1 - k) * exp(k * z**2 / 2)``.
        """
        z_squared = score**2 / information
        # From here the axes are layer, slab probability, slab variance and term or group.
        slab_variance = max_variance * (min_variance / max_variance) ** _SLAB_POWERS
        signal_to_noise = np.reshape(slab_variance, (len(score), -1, 1)) * information[:, None]
        slab_shrinkage = signal_to_noise / (1 + signal_to_noise)
        log_bayes_factor = 0.5 * (z_squared[:, None] * slab_shrinkage - np.log1p(signal_to_noise))
        offset = np.maximum(log_bayes_factor.max(axis=1, keepdims=True), 0)  # prevents overflow
        prior_odds = (SLAB_PROBABILITY / (1 - SLAB_PROBABILITY))[:, None] * odds[:, None]
        spike = np.exp(np.maximum(-offset, _LOG_FLOOR)) / prior_odds
        slab = np.exp(np.maximum(log_bayes_factor - offset, _LOG_FLOOR))
        # This is a term's marginal likelihood, divided by its prior probability of the slab.
        marginal = slab[:, None] + spike[:, :, None]
        log_likelihood = np.log(marginal) @ self.membership.T
        log_likelihood -= (np.log1p(1 / prior_odds) @ self.membership.T)[:, :, None]
        grid_posterior, log_evidence = self._hyperposterior(log_likelihood)

        np.divide(grid_posterior @ self.membership, marginal, out=marginal)  # reuses the memory
        weighted_shrinkage = marginal.sum(axis=1) * slab * slab_shrinkage
        shrinkage = weighted_shrinkage.sum(axis=1)
        shrinkage_variance = (weighted_shrinkage * slab_shrinkage).sum(axis=1) - shrinkage**2
        df = shrinkage + z_squared * shrinkage_variance
        shrinkage[self.is_unpenalized] = 0
        return TermPosterior(
            np.minimum(shrinkage, 1 - 1e-12), df, float(log_evidence + offset.sum())
        )

    def _hyperposterior(self, log_likelihood: NDArray) -> tuple[NDArray, float]:
        """Return each group's posterior on the grid, and the total log marginal likelihood.

        The axes are layer, slab probability, slab variance and group.
        """
        family_size = 1
        if self.families is not None:
            same_family = self.families[:, None] == self.families
            log_likelihood = np.tensordot(same_family, log_likelihood, 1)
            family_size = same_family.sum(axis=1)
        log_posterior = log_likelihood + self.log_prior.swapaxes(1, 2)[:, :, None]
        peak = log_posterior.max(axis=(1, 2), keepdims=True)
        posterior = np.exp(np.maximum(log_posterior - peak, _LOG_FLOOR))
        total = posterior.sum(axis=(1, 2), keepdims=True)
        log_evidence = peak + np.log(total / len(_SLAB_POWERS))
        return posterior / total, (log_evidence.T / family_size).sum()


@dataclass(frozen=True)
class SpikeAndSlabFit:
    """The approximate normal posterior of the coefficients of the ``active`` terms.

    Its mean is ``coef``, and its covariance is ``covariance_root.T @ covariance_root``.
    """

    active: NDArray
    coef: NDArray
    covariance_root: NDArray


def fit_spike_and_slab(
    terms: NDArray,
    prior: SpikeAndSlabPrior,
    likelihood: WorkingLikelihood,
    clustering: ResidualCovariance | None = None,
) -> SpikeAndSlabFit:
    """Fit the regression on ``terms``, a (term, row) array whose first term is the intercept.

    Each sweep fits a ridge regression under the current normal priors, and then updates those
    priors and the working likelihood. With ``clustering``, each term's score and information are
    divided by its design effect.
    """
    is_required = prior.kind <= LINEAR
    variance = np.where(is_required, INITIAL_VARIANCE / is_required.sum(), 0.0)
    shrinkage, df = np.zeros((2, len(terms)))
    residual = likelihood.null_residual
    design_effect = np.ones(1)
    for sweep in range(_SWEEPS + 1):
        variance[0] = FLAT_VARIANCE
        active = _active_terms(is_required, shrinkage)
        active_terms = terms[active]
        dispersion = likelihood.dispersion
        active_information, diagonal = likelihood.information(terms, active)
        root = inverse_cholesky(active_information[:, active] + np.diag(1 / variance[active]))
        weighted_response = likelihood.times_precision(likelihood.working_response, dispersion)
        coef = root.T @ (root @ (active_terms @ weighted_response))
        if sweep == _SWEEPS:
            break

        # Find each term's information and score given the others, without its own prior.
        fitted = coef @ active_terms
        projection = root @ active_information
        information = diagonal - np.einsum("kj,kj->j", projection, projection)
        score = (
            terms @ likelihood.times_precision(likelihood.working_response - fitted) / dispersion
        )
        posterior_variance = np.einsum("kj,kj->j", root, root)
        information[active] = 1 / posterior_variance - 1 / variance[active]
        score[active] = coef / posterior_variance
        information = np.maximum(information, MIN_INFORMATION)
        if clustering is not None:
            design_effect = clustering.modelled_design_effects(
                residual, df, known_variance=not likelihood.estimates_dispersion
            ).ravel()

        posterior = prior.posterior(
            information=(information / design_effect)[None],
            score=(score / design_effect)[None],
            odds=prior.heredity_odds(shrinkage[None]),
            min_variance=likelihood.sampling_variance * design_effect.mean(),
        )
        rate = _DAMPING if sweep else 1.0
        shrinkage = shrinkage + rate * (posterior.shrinkage[0] - shrinkage)
        variance = prior_variance(shrinkage, information)
        df = np.zeros(len(terms))
        df[active] = posterior.df[0, active]
        likelihood.update(fitted, df[active].sum())
        residual = likelihood.pearson_residual(fitted)
    return SpikeAndSlabFit(active, coef, root)


def prior_variance(shrinkage: NDArray, information: NDArray) -> NDArray:
    """The variance of the normal prior whose posterior mean is ``shrinkage`` times the estimate."""
    return (shrinkage / (1 - shrinkage) / information).clip(1e-12, FLAT_VARIANCE)


def _active_terms(is_required: NDArray, shrinkage: NDArray) -> NDArray:
    """List the required terms, and then the least penalized of the others."""
    optional = np.flatnonzero(~is_required & (shrinkage > _MIN_SHRINKAGE))
    strongest = optional[np.argsort(-shrinkage[optional], kind="stable")[:_MAX_OPTIONAL_TERMS]]
    return np.concatenate([np.flatnonzero(is_required), strongest])


def inverse_cholesky(precision: NDArray) -> NDArray:
    """Return the inverse R of the lower Cholesky factor, so ``R.T @ R`` inverts ``precision``.

    The diagonal of ``precision`` is first raised slightly, in place, to allow duplicate terms.
    """
    if not len(precision):
        return precision
    precision.flat[:: len(precision) + 1] *= 1 + 1e-11
    factor, failed = lapack.dpotrf(precision, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


@dataclass(frozen=True)
class ArmRegression:
    """A spike-and-slab regression on the baseline terms and their interactions with the arm.

    ``coef`` has a row of coefficients on the ``basis`` for each of ``arms``.
    """

    basis: Basis
    arms: NDArray
    coef: NDArray

    @classmethod
    def fit(
        cls,
        study: Study,
        response: NDArray,
        make_likelihood: Callable[[slice | NDArray, NDArray], WorkingLikelihood],
    ) -> "ArmRegression":
        """Fit a main effect and contrasts between the arms.

        ``make_likelihood`` is called with the rows in use and their weights. ``response`` serves
        only to choose the covariates that get curves and products.
        """
        rows = subsample_rows(MAX_REGRESSION_ROWS, len(study))
        x, arm = study.baseline_terms[rows], study.arm[rows]
        weight = scaled_to_effective_size(study.weight[rows])
        arms, arm_index = np.unique(arm, return_inverse=True)
        in_arm = arm == arms[:, None]
        share = np.clip(in_arm @ weight / weight.sum(), 1e-3, 1 - 1e-3)[:, None]
        # A standardized indicator for every arm treats all alike. Two arms need only one.
        contrasts = (np.eye(len(arms)) - share) / np.sqrt(share * (1 - share))
        if len(arms) <= 2:
            contrasts = contrasts[1:]
        codes = np.vstack([np.ones(len(arms)), contrasts])

        basis = Basis.fit(x, np.where(arm == arm[0], 1.0, -1.0), response[rows])
        terms = basis(x)
        design = ((codes @ in_arm)[:, None, :] * terms).reshape(-1, len(x))
        prior = SpikeAndSlabPrior.single_layer(
            is_contrast=np.arange(len(design)) >= len(terms),
            kind=np.tile(basis.kind, len(codes)),
            parents=np.tile(basis.parents, len(codes)),
        )
        likelihood = make_likelihood(rows, weight)
        clustering = None
        if study.group is not None:
            cells = GroupArmCells(study.group[rows], arm_index)
            precision = likelihood.precision
            clustering = ResidualCovariance(
                terms, codes, arm_index, cells, precision, score_scale=np.sqrt(precision * weight)
            )
        posterior = fit_spike_and_slab(design, prior, likelihood, clustering)
        coef = np.zeros(len(design))
        coef[posterior.active] = posterior.coef
        return cls(basis, arms, codes.T @ coef.reshape(-1, len(terms)))

    def predict_by_arm(self, study: Study) -> NDArray:
        """Return the linear predictor under each of ``arms``, as (row, arm)."""
        x = study.baseline_terms
        linear_predictor = np.empty((len(study), len(self.arms)))
        for block in row_blocks(len(study), 4 * self.coef.shape[1]):
            linear_predictor[block] = (self.coef @ self.basis(x[block])).T
        return linear_predictor

    def predict(self, study: Study) -> NDArray:
        """Return the linear predictor under the arm received, or NaN if the fit lacked that arm."""
        is_received = study.arm[:, None] == self.arms
        linear_predictor = (self.predict_by_arm(study) * is_received).sum(axis=1)
        return np.where(is_received.any(axis=1), linear_predictor, np.nan)
