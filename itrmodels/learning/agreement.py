"""How much weight a donor's rule has earned, from its agreement with the study's own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Prior for the correlation between two studies' true contrasts: half on "alike", which is
# why a user would borrow, and a lump at "unrelated".
_CORRELATION = np.array([1.0, 0.99, 0.96, 0.9, 0.7, 0.4, 0.0, -0.5, -0.95])
_PRIOR = np.array([0.12, 0.1, 0.1, 0.1, 0.08, 0.05, 0.25, 0.08, 0.12])
_MIN_POSTERIOR = 0.5  # a donor lends when a positive correlation is likelier than not


@dataclass(frozen=True)
class Precision:
    """How well a contrast's variation between patients is determined.

    ``reliability`` is its expected squared correlation with the truth,
    ``dimensions`` the number of directions over which its error is spread, and
    ``spread`` the SD that the true contrast is expected to have.
    """

    reliability: float
    dimensions: float
    spread: float

    @classmethod
    def of(cls, estimate: NDArray, error: NDArray, mass: NDArray) -> "Precision":
        """Summarize a posterior with mean ``estimate`` and covariance ``error @ error.T``."""
        estimate, error = estimate - mass @ estimate, error - mass @ error
        covariance = (error.T * mass) @ error
        signal, noise = mass @ estimate**2, np.trace(covariance)
        if noise == 0:
            return cls(1e-3, 1.0, 0.0)
        reliability = np.clip(signal / (signal + noise), 1e-3, 1 - 1e-6)
        dimensions = 1 / ((covariance / noise) ** 2).sum()
        return cls(float(reliability), float(dimensions), float(np.sqrt(signal + noise)))

    def at_size(self, ratio: float) -> float:
        """The reliability that ``ratio`` times as many patients would give."""
        odds = ratio * self.reliability / (1 - self.reliability)
        return odds / (1 + odds)


@dataclass(frozen=True)
class Support:
    """The change in the tuning target that donors earn, and the share of its own that stays."""

    shift: NDArray
    own_share: float

    def __add__(self, other: "Support") -> "Support":
        """Pool two donors as independent evidence, which adds their precisions."""
        share = 1 / (1 / self.own_share + 1 / other.own_share - 1)
        return Support(share * (self.shift / self.own_share + other.shift / other.own_share), share)


def blend_weights(
    agreement: float, own: Precision, donor: float, overlap: float
) -> tuple[float, float] | None:
    """Weights of the two standardized rules in the best guess at the true contrast.

    ``agreement`` is the observed correlation between the rules, ``donor`` the donor's
    reliability, and ``overlap`` the correlation of their errors through shared
    patients. None unless the true contrasts are likely to be positively correlated.
    """
    mine, theirs = np.sqrt(own.reliability), np.sqrt(donor)
    expected = _CORRELATION * mine * theirs + overlap * np.sqrt((1 - own.reliability) * (1 - donor))
    unexplained = np.maximum(1 - expected**2, 1e-12)
    log_likelihood = -(own.dimensions + 1) * (
        0.5 * np.log(unexplained) + (1 - agreement * expected) / unexplained
    )
    posterior = _PRIOR * np.exp(log_likelihood - log_likelihood.max())
    posterior /= posterior.sum()
    if posterior[_CORRELATION > 0].sum() < _MIN_POSTERIOR:
        return None
    # Regression of the true contrast on the two rules, averaged over the correlation.
    own_weight = posterior @ ((mine - expected * _CORRELATION * theirs) / unexplained)
    donor_weight = posterior @ ((_CORRELATION * theirs - expected * mine) / unexplained)
    if donor_weight <= 0 or own.spread == 0:
        return None
    return own.spread * float(own_weight), own.spread * float(donor_weight)
