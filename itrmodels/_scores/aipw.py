"""The augmented inverse-probability-weighted (AIPW) score, and the variance of its mean.

A rule d has the value mean(w * score), where w are case weights with mean 1 and

    score = m(x, d) + 1{t = d(x)} / pi(t, x) * (y - m(x, d))

as in Zhang, Tsiatis, Laber and Davidian (2012). Each patient's influence is w * (score - value),
and the value's variance is the sum of the squared influences over n^2.
"""

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import group_sums

# A cluster's variance is taken to grow as this power of its weight: between independent rows (1)
# and identical ones (2). It sets the degrees of freedom.
_VARIANCE_POWER = 1.5
_MAX_LEVERAGE = 0.9


def aipw_scores(y: NDArray, predicted: NDArray, inverse_probability: NDArray) -> NDArray:
    """The inverse probability is 0 for a patient who did not get the rule's arm."""
    return predicted + inverse_probability * (y - predicted)


def value_and_influence(scores: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """For each column of scores, the weighted mean and each patient's influence on it."""
    value = (weight * scores).mean(axis=0)
    return value, weight * (scores - value)


def sandwich_variance(influence: NDArray, n: int) -> NDArray:
    """That of a mean over ``n`` patients, from their influences or from their clusters' sums."""
    return (influence**2).sum(axis=0) / n**2


def bootstrap_variance(influence: NDArray, n_boot: int, rng: np.random.Generator) -> NDArray:
    """The same for independent patients, from ``n_boot`` resamples of them."""
    n, means = len(influence), []
    batches = min(n * n_boot // 2**20 + 1, n_boot)  # of about a million draws
    for size in map(len, np.array_split(np.arange(n_boot), batches)):
        drawn = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=size * n).reshape(size, n)
        means.append(counts.astype(float) @ influence / n)
    return np.concatenate(means).var(axis=0, ddof=1)


def cluster_sums(influence: NDArray, weights: NDArray, cluster: NDArray) -> NDArray:
    """Each cluster's influence, enlarged for its leverage (Bell and McCaffrey, 2002)."""
    leverage = group_sums(weights, cluster) / np.maximum(weights.sum(axis=0), 1e-300)
    return group_sums(influence, cluster) / np.sqrt(1 - np.minimum(leverage, _MAX_LEVERAGE))


def cluster_df(weights: NDArray, cluster: NDArray) -> NDArray:
    """Satterthwaite's degrees of freedom for each column, from the clusters' weights alone."""
    variance = group_sums(weights, cluster) ** _VARIANCE_POWER
    effective_clusters = variance.sum(axis=0) ** 2 / np.maximum((variance**2).sum(axis=0), 1e-300)
    return np.maximum(effective_clusters - 1, 1)
