"""Random-effects meta-analysis, with intervals that hold for few studies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.variance import Precise

FEW_STUDIES = 3
LITTLE_KNOWN = (
    "little is known of the variation between studies. Intervals that allow for it are wide, and "
    "close agreement does not show that there is none."
)
_LEVEL = 0.975  # at which two intervals are compared
_MOST_FREEDOM = 1e6
# Studies' true variances for one patient are taken to differ by this coefficient of variation.
_VARIANCE_CV = 0.3


def t_quantile(freedom: NDArray | float, level: float) -> NDArray:
    """Student's quantile, which is the normal's for infinite freedom."""
    return special.stdtrit(np.minimum(freedom, _MOST_FREEDOM), level)


def at_least(between: Precise, within: Precise) -> Precise:
    """``between``, but never more precise than if the studies did not differ at all.

    A few studies may agree by chance, and the variance between them then says too little.
    """
    variance = np.maximum(between.variance, within.variance)
    halves = [t_quantile(own.freedom, _LEVEL) * np.sqrt(own.variance) for own in (between, within)]
    multiple = np.maximum(*halves) / np.sqrt(np.where(variance > 0, variance, np.nan))
    is_normal = ~(multiple > t_quantile(_MOST_FREEDOM / 10, _LEVEL))
    freedom = np.where(
        is_normal, np.inf, special.stdtridf(_LEVEL, np.where(is_normal, 2, multiple))
    )
    return Precise(between.estimate, variance, freedom)


def moderated(variance: NDArray, size: NDArray, freedom: NDArray, kurtosis: float) -> NDArray:
    """Studies' variances, each drawn toward what its ``size`` implies as far as it is noisy.

    With few events a variance rises with its estimate, and weighting by it would bias the pool.
    """
    borrowed, unit = (kurtosis - 1) / _VARIANCE_CV**2, variance * size
    return (
        (freedom * unit + borrowed * np.average(unit, weights=freedom))
        / (freedom + borrowed)
        / size
    )


@dataclass(frozen=True)
class Pooled:
    """One estimate from several studies, each with its share in ``weights``.

    ``between`` has Hartung and Knapp's variance, and ``within`` that if the studies had one effect.
    ``tau_squared`` is Paule and Mandel's variance between them, and ``q`` Cochran's statistic.
    """

    between: Precise
    within: Precise
    weights: NDArray
    tau_squared: float
    q: float

    @classmethod
    def of(cls, estimate: NDArray, variance: NDArray, freedom: NDArray) -> "Pooled":
        """A single study stands for itself."""
        from scipy.optimize import brentq

        count, variance = len(estimate), np.maximum(variance, 1e-12 * variance.max() + 1e-200)

        def squares(tau_squared: float) -> float:
            weight = 1 / (variance + tau_squared)
            return float(weight @ (estimate - np.average(estimate, weights=weight)) ** 2)

        tau_squared, top = 0.0, 2 * np.var(estimate) * count / max(count - 1, 1)
        if count > 1 and squares(0) > count - 1:
            tau_squared = top * brentq(lambda share: squares(share * top) - count + 1, 0, 1)
        weight = 1 / (variance + tau_squared)
        mean = np.array([np.average(estimate, weights=weight)])
        between = within = Precise(
            mean, 1 / np.atleast_1d((1 / variance).sum()), np.r_[freedom.sum()]
        )
        if count > 1:
            spread = squares(tau_squared) / (count - 1) / weight.sum()
            between = Precise(mean, np.r_[spread], np.r_[count - 1.0])
        return cls(between, within, weight / weight.sum(), tau_squared, squares(0))

    @property
    def precise(self) -> Precise:
        """The estimate, as it is reported."""
        return at_least(self.between, self.within)

    def variation(self, alpha: float) -> dict[str, float]:
        """How much the studies differ, and where a new one's true effect may lie."""
        freedom, found = len(self.weights) - 1, self.precise
        half = t_quantile(freedom, 1 - alpha / 2) * np.sqrt(self.tau_squared + found.variance[0])
        return {
            "studies": freedom + 1,
            "sd": np.sqrt(self.tau_squared),
            "i2": max(1 - freedom / self.q, 0.0) if self.q else 0.0,
            "q": self.q,
            "pvalue": special.chdtrc(freedom, self.q),
            "prediction_lower": found.estimate[0] - half,
            "prediction_upper": found.estimate[0] + half,
        }


def combined(parts: list[Pooled], signs: NDArray, correlation: NDArray, sets: NDArray) -> Precise:
    """A linear combination, with Satterthwaite's freedom. Parts of one set share their studies."""

    def total(own: list[Precise]) -> Precise:
        estimate, variance, freedom = vars(Precise.joined(own)).values()
        errors = signs * np.sqrt(variance)
        shares = np.bincount(sets, errors * (correlation @ errors))
        least = np.array([freedom[sets == k].min() for k in range(len(shares))])
        degrees = np.abs(shares).sum() ** 2 / max((shares**2 / least).sum(), 1e-300)
        return Precise(np.r_[signs @ estimate], np.r_[max(shares.sum(), 0)], np.r_[max(degrees, 1)])

    return at_least(total([part.between for part in parts]), total([part.within for part in parts]))
