"""How sure each recommendation is, by the effect model."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from itrmodels.questions.network import Network
from itrmodels.trials.folds import row_blocks

_POINTS = 4096  # of a Sobol sequence, which give a probability to about 0.001


def certainty(network: Network, x: NDArray, best: int) -> tuple[NDArray, NDArray]:
    """The ``best`` arm's expected lead over the next, and its probability of leading them all."""
    arms = range(network.trials.n_arms)
    others = [
        arm for arm in arms if arm != best and network.component[arm] == network.component[best]
    ]
    levels = network.levels(x)
    lead = levels[:, [best]] - levels[:, others]
    variance = np.column_stack([network.se(network.path(best, arm), x) ** 2 for arm in others])
    # The variances of all the differences determine the covariance of the leads.
    covariance = (variance[:, :, None] + variance[:, None, :]) / 2
    for j, k in combinations(range(len(others)), 2):
        covariance[:, j, k] -= network.se(network.path(others[j], others[k]), x) ** 2 / 2
        covariance[:, k, j] = covariance[:, j, k]
    return lead.min(axis=1), all_positive(lead, covariance)


def all_positive(mean: NDArray, covariance: NDArray) -> NDArray:
    """For each row, the probability that a multivariate normal is positive in every component."""
    if mean.shape[1] == 1:
        return ndtr(mean[:, 0] / np.sqrt(covariance[:, 0, 0]))
    from scipy.stats.qmc import Sobol  # slow to import

    normal = ndtri(Sobol(mean.shape[1], scramble=False).random(_POINTS) + 0.5 / _POINTS).T
    values, vectors = np.linalg.eigh(covariance)
    root, probability = vectors * np.sqrt(values.clip(0))[:, None, :], np.empty(len(mean))
    for rows in row_blocks(len(mean), normal.size):
        draws = mean[rows, :, None] + root[rows] @ normal
        probability[rows] = (draws > 0).all(axis=1).mean(axis=1)
    return probability
