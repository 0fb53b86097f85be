"""The true variance of the contrasts' scores, over the variance that the likelihood states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.evidence.likelihoods import Bernoulli, Likelihood, Normal
from itrmodels._cate.evidence.rows import Rows
from itrmodels.regression.basis import LINE
from itrmodels.regression.noise import Cells, Noise, adder

_CHANCE_Z = 2.0  # a departure from the simpler model counts from two standard errors
_MIN_DF = 10  # to estimate the variance within clusters


@dataclass(frozen=True)
class DesignEffects:
    """The ``typical`` design effect, and each (arm, term)'s as a multiple of it, from 1 up.

    ``score`` and ``information`` are each row's, less any cluster's intercept.
    """

    typical: float
    by_term: NDArray
    score: NDArray
    information: NDArray


def noise_model(rows: Rows, terms: NDArray, information: NDArray) -> Noise:
    """For prognosis, and then for each arm against the rest."""
    size = rows.cell_sums(information).sum(axis=0)
    share = np.clip(size / size.sum(), 1e-9, 1 - 1e-9)
    contrasts = (np.eye(len(share)) - share[:, None])[list(rows.contrasted_arms)]
    group = rows.patients.group
    return Noise(
        terms,
        np.vstack([np.ones(len(share)), contrasts]),
        rows.arm,
        None if group is None else Cells(group, rows.arm),
        information,
        np.sqrt(information * rows.weight / rows.fusion),
    )


def modelled(noise: Noise, residual: NDArray, df: NDArray, likelihood: Likelihood) -> NDArray:
    """The design effects under a variance for each arm, and covariances within clusters.

    A hazard's variance is estimated too, since tied times make it less than Poisson's.
    """
    contrasts = len(noise.codes) - 1
    by_code = np.vstack([df[0], np.tile(df[1] / contrasts, (contrasts, 1))])
    return noise.modelled(residual, by_code, known_variance=isinstance(likelihood, Bernoulli))


def estimate(
    likelihood: Likelihood,
    terms: NDArray,
    kind: NDArray,
    df: NDArray,
    score: NDArray,
    information: NDArray,
) -> DesignEffects:
    """The modelled design effects, or the sandwich's as far as they are larger beyond chance."""
    rows = likelihood.rows
    noise, scale = noise_model(rows, terms, information), np.sqrt(information * rows.weight)
    residual = as_if_independent = score / scale
    if isinstance(likelihood, Normal) and rows.patients.group is not None:
        residual, as_if_independent = _without_cluster_intercepts(rows, residual)
    effects = modelled(noise, as_if_independent, df, likelihood)[1:]
    sandwich, variance = (values[1:] for values in noise.sandwich(residual))
    excess = np.maximum(sandwich - effects, 1e-100)
    effects += np.maximum(excess - _CHANCE_Z**2 * variance / excess, 0)
    varies = noise.stated[1:] > 1e-6 * noise.stated[1:, :1]
    varies[:, 0] = True
    typical = float(min(np.median(effects[varies]), effects[:, 0].min()))
    if isinstance(likelihood, Normal):  # an arm's mean takes extreme residuals in full
        effects[:, 0] += (likelihood.tail_ratio - 1) * typical
    # One of many curves will fit a few outliers, so each must stand out from its own sandwich.
    effects = np.where(kind > LINE, np.maximum(effects, sandwich), effects)
    by_term = np.where(varies, np.maximum(effects / typical, 1), 1)
    return DesignEffects(typical, by_term, residual * scale, information)


def _without_cluster_intercepts(rows: Rows, residual: NDArray) -> tuple[NDArray, NDArray]:
    """Standardized residuals less each cluster's random intercept, where arms share clusters.

    Generalized least squares would weight clusters by their precision, which changes the
    estimand, so the clusters of each size are weighted back to their share of the rows. The
    second array is scaled so that independent rows with it would be as precise as these.
    """
    assert rows.patients.group is not None
    cluster = np.unique(rows.patients.group, return_inverse=True)[1]
    by_cluster, size, root = adder(cluster), np.bincount(cluster), np.sqrt(rows.weight)
    sums, total = by_cluster @ (root * residual), rows.weight @ residual**2
    df = len(cluster) - len(size)
    codes = np.column_stack([rows.centred_indicator(a, rows.weight) for a in rows.contrasted_arms])
    if df < _MIN_DF or not (total and rows.is_self_weighting) or _lean(codes, cluster):
        return residual, residual
    within = np.clip((1 - sums**2 @ (1 / size) / total) * len(cluster) / df, 0.01, 1)
    # Among the clusters of each size: the variance of a cluster's summed treatment, which is 0
    # under blocking, 1 under simple randomization and the size under cluster randomization.
    codes, same_size = codes * root[:, None], np.unique(size, return_inverse=True)[1]
    summed = np.bincount(same_size, ((by_cluster @ codes) ** 2).sum(axis=1))
    independent = np.bincount(same_size, by_cluster @ (codes**2).sum(axis=1)) + 1e-100
    clustering = (summed / independent)[same_size]
    correlation = np.clip((clustering - 1) / np.maximum(size - 1, 1), 0, 1)
    shrinkage = (size > 1) * (1 - correlation) * (1 - within) / (within + size * (1 - within))
    reweighting = 1 / (1 - shrinkage * clustering)
    left = residual - (shrinkage * sums)[cluster] / root
    return left * reweighting[cluster], left * np.sqrt(reweighting / (1 - shrinkage))[cluster]


def _lean(codes: NDArray, cluster: NDArray) -> bool:
    """Whether more clusters lean to one arm than simple randomization would make.

    Then clusters had propensities of their own, and those that lean would lose weight with their
    intercept. The test is on fourth moments, so balanced clusters cannot make up for whole ones.
    """
    size, z = np.bincount(cluster), codes / (codes.std(axis=0) + 1e-100)
    expected = 3 + ((z**4).mean(axis=0) - 3) / size[:, None]
    excess = ((adder(cluster) @ z) ** 4 / size[:, None] ** 2 - expected).sum(axis=1)[size > 1]
    return bool(excess.sum() > _CHANCE_Z * np.linalg.norm(excess))
