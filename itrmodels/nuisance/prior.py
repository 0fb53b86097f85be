"""The spike-and-slab prior of the adaptive regression.

A group of terms shares the slab's probability and variance, which are averaged over a
grid, so a group may turn out sparse (like a lasso), dense (like ridge) or empty.

``preset="paper"`` evaluates rules with this prior, so the entries for main effects and
contrasts cannot change without changing its numbers.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.basis import BOX, CURVE, INTERCEPT, LINE, N_KINDS, PRODUCT, SQUARE

# From "almost surely empty" to "every term matters".
_SLAB_PROBABILITY = np.array([0.002, 0.015, 0.08, 0.3, 0.9999])
_ALWAYS, _ALMOST_NEVER = [0, 0, 0, 0, 1], [1, 0, 0, 0, 0]
_MOSTLY_DENSE = [0, 0.02, 0.1, 0.23, 0.65]
# Prior over those probabilities, by the part of the model and the kind of term. Curvature is
# rarer than slope, and rarer in a treatment contrast than in prognosis.
MAIN, CONTRAST = range(2)
_PRIORS = {
    MAIN: {
        INTERCEPT: _ALWAYS,
        LINE: _MOSTLY_DENSE,
        SQUARE: [0.3, 0.3, 0.25, 0.1, 0.05],
        CURVE: [0.5, 0.3, 0.15, 0.04, 0.01],
        PRODUCT: [0.55, 0.35, 0.08, 0.015, 0.005],
        BOX: _ALMOST_NEVER,
    },
    CONTRAST: {
        INTERCEPT: _ALWAYS,
        LINE: _MOSTLY_DENSE,
        SQUARE: [0.6, 0.25, 0.1, 0.04, 0.01],
        CURVE: [0.85, 0.12, 0.025, 0.004, 0.001],
        PRODUCT: [0.85, 0.13, 0.018, 0.0015, 0.0005],
        BOX: _ALMOST_NEVER,
    },
}
_LOG_PRIOR = np.log(
    np.array([_PRIORS[part][kind] for part in _PRIORS for kind in range(N_KINDS)]) + 1e-12
)
# Slab variances run geometrically from a coefficient's sampling variance up to 1.
_SLAB_POWERS = np.linspace(1, 0, 7)
_BOX_ODDS = 0.1  # a box was the best of thousands tried, and must pay for that
_ORPHAN_SUPPORT = 0.2  # a covariate that matters nowhere else has a sixth of the best one's odds
_LINE_HEREDITY = 0.3  # a line needs little support from other terms
_LOG_FLOOR = -200  # keeps exp() clear of slow denormal numbers


@dataclass(frozen=True)
class Prior:
    """Each term's ``group`` (part and kind), and the one or two covariates behind it."""

    group: NDArray
    parents: NDArray
    membership: NDArray

    @classmethod
    def of(cls, part: NDArray, kind: NDArray, parents: NDArray) -> "Prior":
        """The prior for these terms."""
        group = kind + N_KINDS * part
        return cls(group, parents, (group == np.arange(len(_LOG_PRIOR))[:, None]).astype(float))

    @property
    def kind(self) -> NDArray:
        """Each term's kind."""
        return self.group % N_KINDS

    def odds(self, shrinkage: NDArray) -> NDArray:
        """Relative prior odds: higher for a term whose covariates matter through other terms."""
        strength, parents, membership = shrinkage**2, self.parents, self.membership
        size = parents.max() + 1
        distinct = parents[0] != parents[1]
        total = np.bincount(parents[0], strength, size)
        total += np.bincount(parents[1], strength * distinct, size)
        first, second = _ORPHAN_SUPPORT + np.minimum(total[parents] - strength, 1)
        odds = np.where(distinct, first * second, first)
        odds **= np.where(self.kind == LINE, _LINE_HEREDITY, 1.0)
        odds = odds * membership.sum(axis=1)[self.group] / (membership @ odds)[self.group]
        odds[self.kind == BOX] = _BOX_ODDS
        return odds

    def expected_shrinkage(
        self, information: NDArray, score: NDArray, sampling: float, odds: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Each term's posterior mean over its unpenalized estimate, and its degrees of freedom.

        ``sampling`` is the sampling variance of a typical coefficient.
        """
        z_squared, membership = score**2 / information, self.membership
        signal = (sampling**_SLAB_POWERS)[:, None] * information
        kept = signal / (1 + signal)
        log_factor = 0.5 * (z_squared * kept - np.log1p(signal))
        peak = np.maximum(log_factor.max(axis=0), 0)
        prior_odds = (_SLAB_PROBABILITY / (1 - _SLAB_PROBABILITY))[:, None] * odds
        spike = np.exp(np.maximum(-peak, _LOG_FLOOR)) / (1 + prior_odds)
        factor = np.exp(np.maximum(log_factor - peak, _LOG_FLOOR))
        slab = (prior_odds / (1 + prior_odds))[:, None, :] * factor
        marginal = slab + spike[:, None, :]
        log_posterior = np.log(marginal) @ membership.T + _LOG_PRIOR.T[:, None, :]
        posterior = np.exp(np.maximum(log_posterior - log_posterior.max(axis=(0, 1)), _LOG_FLOOR))
        posterior /= posterior.sum(axis=(0, 1))
        in_slab = ((posterior @ membership) * slab / marginal).sum(axis=0) * kept
        mean = in_slab.sum(axis=0)
        freedom = mean + z_squared * ((in_slab * kept).sum(axis=0) - mean**2)
        mean[self.group == INTERCEPT] = 0
        return np.minimum(mean, 1 - 1e-12), freedom
