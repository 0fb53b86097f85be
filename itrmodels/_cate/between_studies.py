"""The between-study variance of each term's coefficient, from its restricted likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, logsumexp, softmax

from itrmodels._regression.basis import INTERCEPT
from itrmodels._regression.spike_and_slab import SLAB_PROBABILITY

# SDs between studies are in SDs of the outcome. An SD that is not 0 has a half-t prior with 4 df.
# For an average effect its scale is a quarter, which for a log odds ratio is about the usual 0.5
# (Röver et al., 2021). The slopes of one kind share a scale, which is that or a smaller one.
_SDS = np.geomspace(0.002, 4, 40)
_VARIANCES = np.r_[0, _SDS**2]
_SCALES = 0.25 * np.array([1, 0.3, 0.1])
_PRIOR = _SDS * (1 + (_SDS / _SCALES[:, None]) ** 2 / 4) ** -2.5
_PRIOR /= _PRIOR.sum(axis=1, keepdims=True)
_ECOLOGICAL_BIAS = 0.05  # the prior probability that something else offsets a slope across studies


@dataclass(frozen=True)
class BetweenStudyVariance:
    """Each term's posterior ``probability`` of varying by study, and its mean ``variance``.

    ``shrinkage`` is the share of its estimated deviation that a study with this ``information``
    keeps.
    """

    probability: NDArray
    variance: NDArray
    shrinkage: NDArray
    information: NDArray


def restricted_log_likelihood(information: NDArray, score: NDArray, variances: NDArray) -> NDArray:
    """The REML log likelihood of a random-effects meta-analysis of each term, up to a constant.

    It is ``(sum(log w) - log(sum(w)) - sum(w (estimate - mean)^2)) / 2``, with the weights ``w = 1
    / (1 / information + variance)``. The first two arguments are (study, term), and the result is
    (variance, term).
    """
    within_share = 1 / (1 + variances[:, None, None] * information)
    weight, estimate = information * within_share, score / information
    total = weight.sum(axis=1)
    mean = (weight * estimate).sum(axis=1, keepdims=True) / total[:, None]
    squares = (weight * (estimate - mean) ** 2).sum(axis=1)
    return (np.log(within_share).sum(axis=1) - np.log(total) - squares) / 2


def estimate_heterogeneity(
    groups: Sequence[tuple[NDArray, NDArray]],
    unit: float,
    kind: NDArray,
    log_prior: NDArray,
    odds: NDArray,
) -> BetweenStudyVariance:
    """Compute the posterior of each term's between-study variance, on a grid that includes 0.

    Each of the ``groups`` is the (information, score) of studies that have a common mean. ``unit``
    is the outcome's SD in the unit of the coefficients. The terms of one ``kind`` share their
    probability of varying, whose ``log_prior`` is (kind, probability), and ``odds`` multiply each
    term's prior odds.
    """
    variances = unit**2 * _VARIANCES
    log_likelihood = sum(restricted_log_likelihood(*group, variances) for group in groups)
    likelihood = softmax(log_likelihood, axis=0) + 1e-200
    # From here the axes are the prior probability of varying, the scale and the term.
    varying = expit(logit(SLAB_PROBABILITY)[:, None, None] + np.log(odds))
    marginal = (1 - varying) * likelihood[0] + varying * (_PRIOR @ likelihood[1:])
    members = np.eye(len(log_prior))[kind]
    log_posterior = np.log(marginal) @ members + log_prior.T[:, None]
    log_posterior[:, 1:, INTERCEPT] = -np.inf
    weight = softmax(log_posterior, axis=(0, 1))[..., kind]
    posterior = likelihood[1:] * (_PRIOR.T @ (weight * varying / marginal).sum(axis=0))
    information = np.vstack([group[0] for group in groups]).mean(axis=0)
    signal = variances[1:, None] * information
    return BetweenStudyVariance(
        probability=posterior.sum(axis=0),
        variance=variances[1:] @ posterior,
        shrinkage=(posterior * signal / (1 + signal)).sum(axis=0),
        information=information,
    )


def prior_variance_between(unit: float) -> float:
    """The prior mean of an average effect's between-study variance, which is 0 half the time."""
    return float(_PRIOR[0] @ (unit * _SDS) ** 2 / 2)


def evidence_against_slopes(
    information: NDArray, score: NDArray, implied: NDArray, unit: float
) -> NDArray:
    """For each slope, its Bayes factor from the studies' average effects, but never above 1.

    A slope implies that studies with different patients have different average effects. If they
    do not, that speaks against it. If they do, the cause may be anything else that they differ in.
    The studies' ``information`` and ``score`` are (study, term), and are those without the slope.
    ``implied`` is what the slope would add to each average effect.
    """
    variances = unit**2 * _VARIANCES
    prior = np.r_[1, _PRIOR[0]][:, None]
    with_slope, without_slope = (
        logsumexp(restricted_log_likelihood(information, study_score, variances), axis=0, b=prior)
        for study_score in (score - information * implied, score)
    )
    bayes_factor = np.exp(np.minimum(with_slope - without_slope, 0))
    return _ECOLOGICAL_BIAS + (1 - _ECOLOGICAL_BIAS) * bayes_factor
