"""Random-effects meta-analysis, with intervals that hold for few studies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.variance import Precise

FEW_STUDIES = 3
LITTLE_KNOWN = (
    "little is known of the variation between studies. An interval is wide unless they agree "
    "closely, and such agreement may be chance."
)
_LEVEL = 0.975  # at which two intervals are compared
MOST_FREEDOM = 1e6
_GRID, _HALVINGS = 200, 50  # for the variances between studies that the data allow
# Studies' true variances for one patient are taken to differ by this coefficient of variation.
_VARIANCE_CV = 0.3


def t_quantile(freedom: NDArray | float, level: float) -> NDArray:
    """Student's quantile, which is the normal's for infinite freedom."""
    return special.stdtrit(np.minimum(freedom, MOST_FREEDOM), level)


def at_least(between: Precise, within: Precise) -> Precise:
    """``between``, but never more precise than if the studies did not differ at all.

    A few studies may agree by chance, and the variance between them then says too little.
    """
    variance = np.maximum(between.variance, within.variance)
    halves = [t_quantile(own.freedom, _LEVEL) * np.sqrt(own.variance) for own in (between, within)]
    multiple = np.maximum(*halves) / np.sqrt(np.where(variance > 0, variance, np.nan))
    is_normal = ~(multiple > t_quantile(MOST_FREEDOM / 10, _LEVEL))
    freedom = special.stdtridf(_LEVEL, np.where(is_normal, 2, multiple))
    # The inversion can land a rounding below the least that it was given.
    freedom = np.maximum(freedom, np.minimum(between.freedom, within.freedom))
    return Precise(between.estimate, variance, np.where(is_normal, np.inf, freedom))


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

    ``between`` has the larger of Hartung and Knapp's variance and the jackknife's, and ``within``
    that if the studies had one effect. ``tau_squared`` is Paule and Mandel's variance between
    them, and ``q`` Cochran's statistic.
    """

    studies: Precise
    between: Precise
    within: Precise
    weights: NDArray
    tau_squared: float
    q: float

    @classmethod
    def of(cls, estimate: NDArray, variance: NDArray, freedom: NDArray) -> "Pooled":
        """A single study stands for itself."""
        count, variance = len(estimate), np.maximum(variance, 1e-12 * variance.max() + 1e-200)
        studies, tau_squared = Precise(estimate, variance, freedom), 0.0
        if count > 1:
            tau_squared = float(_giving(studies, np.r_[count - 1.0])[0])
        mean, stated, squares = _fits(studies, np.r_[tau_squared, 0.0])
        share = stated[0] / (variance + tau_squared)
        between = within = Precise(mean[:1], stated[1:], np.r_[freedom.sum()])
        if count > 1:
            # A study with most of the weight pulls the mean to itself, and so hides its own error.
            moves = share * (estimate - mean[0]) / np.maximum(1 - share, 1e-300)
            spread = max(squares[0] * stated[0] / (count - 1), moves @ moves * (count - 1) / count)
            between = Precise(mean[:1], np.r_[spread], np.r_[count - 1.0])
        return cls(studies, between, within, share, tau_squared, float(squares[1]))

    @property
    def precise(self) -> Precise:
        """The estimate, as it is reported."""
        return at_least(self.between, self.within)

    def variation(self, alpha: float) -> dict[str, float]:
        """How much the studies differ, and where a new one's true effect may lie."""
        freedom, found = len(self.weights) - 1, self.precise
        half = max(
            self._reach(alpha),
            t_quantile(found.freedom[0], 1 - alpha / 2) * found.variance[0] ** 0.5,
        )
        return {
            "studies": freedom + 1,
            "sd": np.sqrt(self.tau_squared),
            "i2": max(1 - freedom / self.q, 0.0) if self.q else 0.0,
            "q": self.q,
            "pvalue": special.chdtrc(freedom, self.q),
            "prediction_lower": found.estimate[0] - half,
            "prediction_upper": found.estimate[0] + half,
        }

    def _reach(self, alpha: float) -> float:
        """How far a new study's effect may be, over all the variances between studies that fit.

        Each quantile of Cochran's statistic gives one, as in Nagashima, Noma and Furukawa (2019).
        """
        from scipy.optimize import brentq

        levels = (np.arange(_GRID) + 0.5) / _GRID
        tau_squared = _giving(self.studies, special.chdtri(len(self.weights) - 1, levels))
        mean, stated, _ = _fits(self.studies, tau_squared)
        # What every study has in common, such as the error of a target.
        shared = max(self.within.variance[0] - 1 / (1 / self.studies.variance).sum(), 0)
        gap, sd = mean - self.between.estimate[0], np.sqrt(stated + tau_squared + shared)
        top = (np.abs(gap) + 40 * sd).max()

        def outside(share: float) -> float:
            return special.ndtr((np.array([gap, -gap]) - share * top) / sd).sum(axis=0).mean()

        return top * brentq(lambda share: outside(share) - alpha, 0, 1)


def _fits(studies: Precise, tau_squared: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For each variance between studies: their mean, its variance, and Cochran's statistic."""
    weight = 1 / (studies.variance + tau_squared[:, None])
    stated = 1 / weight.sum(axis=1)
    mean = weight @ studies.estimate * stated
    return mean, stated, (weight * (studies.estimate - mean[:, None]) ** 2).sum(axis=1)


def _giving(studies: Precise, statistic: NDArray) -> NDArray:
    """The variances between studies at which Cochran's statistic falls to these values."""
    low, high = 0 * statistic, len(studies.estimate) * np.var(studies.estimate) / statistic
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_low = _fits(studies, middle)[2] > statistic
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return low


def combined(parts: list[Pooled], signs: NDArray, correlation: NDArray, sets: NDArray) -> Precise:
    """A linear combination, with Satterthwaite's freedom. Parts of one set share their studies."""
    estimate, variance, freedom = vars(Precise.joined([part.precise for part in parts])).values()
    errors = signs * np.sqrt(variance)
    shares = np.bincount(sets, errors * (correlation @ errors))
    least = np.array([freedom[sets == k].min() for k in range(len(shares))])
    degrees = np.abs(shares).sum() ** 2 / max((shares**2 / least).sum(), 1e-300)
    return Precise(np.r_[signs @ estimate], np.r_[max(shares.sum(), 0)], np.r_[max(degrees, 1)])
