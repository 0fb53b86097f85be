"""The augmented inverse-probability-weighted (AIPW) score, and the variance of its mean.

A rule d has the value V = mean(w * score), where w are case weights with mean 1 and

    score = m(x, d) + 1{t = d(x)} / pi(t, x) * (y - m(x, d))

as in Zhang, Tsiatis, Laber and Davidian (2012). Here t is the arm received, pi the propensity and
m the outcome model. Patient i has the influence w_i * (score_i - V), and

    var(V) = sum over i of (w_i * (score_i - V))^2 / n^2

``estimates.estimate_quantities`` applies this to each repeat of the cross-fit, and combines them.
"""

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import group_sums

# A cluster's variance is taken to grow as this power of its weight: between independent rows (1)
# and identical ones (2). It sets the degrees of freedom.
_VARIANCE_POWER = 1.5
_MAX_LEVERAGE = 0.9
_DRAWS_PER_BATCH = 2**20  # bounds the memory of the bootstrap


def aipw_scores(y: NDArray, predicted: NDArray, inverse_probability: NDArray) -> NDArray:
    """Return the AIPW scores. ``inverse_probability`` is 1{t = d(x)} / pi(t, x)."""
    return predicted + inverse_probability * (y - predicted)


def value_and_influence(scores: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Return the weighted mean of each column of scores, and each patient's influence on it."""
    value = (weight * scores).mean(axis=0)
    return value, weight * (scores - value)


def sandwich_variance(influence: NDArray, n: int) -> NDArray:
    """Return sum(influence^2) / n^2. A row is one of the ``n`` patients, or a cluster's sum."""
    return (influence**2).sum(axis=0) / n**2


def bootstrap_variance(influence: NDArray, n_boot: int, rng: np.random.Generator) -> NDArray:
    """Return the variance of the mean influence over ``n_boot`` resamples of the patients.

    It tends to the sandwich variance as ``n_boot`` grows. Nothing is refitted.
    """
    n = len(influence)
    n_batches = min(n * n_boot // _DRAWS_PER_BATCH + 1, n_boot)
    means = []
    for size in map(len, np.array_split(np.arange(n_boot), n_batches)):
        # Offsetting each resample by n lets one bincount count them all.
        drawn = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=size * n).reshape(size, n)
        means.append(counts.astype(float) @ influence / n)
    return np.concatenate(means).var(axis=0, ddof=1)


def cluster_sums(influence: NDArray, weights: NDArray, cluster: NDArray) -> NDArray:
    """Return each cluster's summed influence over sqrt(1 - leverage) (Bell and McCaffrey, 2002).

    A cluster's leverage is its share of the ``weights``.
    """
    leverage = group_sums(weights, cluster) / np.maximum(weights.sum(axis=0), 1e-300)
    return group_sums(influence, cluster) / np.sqrt(1 - np.minimum(leverage, _MAX_LEVERAGE))


def cluster_df(weights: NDArray, cluster: NDArray) -> NDArray:
    """Return Satterthwaite's degrees of freedom for each column, from the clusters' weights.

    They are sum(v)^2 / sum(v^2) - 1, where v is the variance assumed for a cluster of that weight.
    """
    variance = group_sums(weights, cluster) ** _VARIANCE_POWER
    effective_clusters = variance.sum(axis=0) ** 2 / np.maximum((variance**2).sum(axis=0), 1e-300)
    return np.maximum(effective_clusters - 1, 1)
