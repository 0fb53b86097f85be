"""Standard errors of the quantities of a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.aipw import (
    bootstrap_variance,
    cluster_df,
    cluster_sums,
    sandwich_variance,
    value_and_influence,
)
from itrmodels.scoring.scores import Cohort
from itrmodels.trials.strata import freedom_left, means_by

_LEVEL = 0.975  # at which two intervals are compared
MOST_FREEDOM = 1e6


@dataclass(frozen=True)
class Precise:
    """Estimates, with their variances and degrees of freedom."""

    estimate: NDArray
    variance: NDArray
    freedom: NDArray

    @classmethod
    def joined(cls, parts: Sequence["Precise"]) -> "Precise":
        """Several, one after another."""
        return cls(*(np.hstack([[], *(vars(p)[f.name] for p in parts)]) for f in fields(cls)))


def measure(
    cohort: Cohort, masses: NDArray, augmented: bool, n_boot: int | None, seed: int
) -> Precise:
    """The quantities, averaged over repeats. ``masses`` is (repeat, patient).

    Patients' scores are resampled ``n_boot`` times, or their variance is computed directly where
    that is None. Groups' scores always are.
    """
    combine, group, n = cohort.combinations, cohort.patients.group, masses.shape[1]
    estimates, errors, freedom = [], [], []
    for repeat, mass in enumerate(masses):
        weight, scores = cohort.scores(repeat, mass, augmented)
        values, error = value_and_influence(scores, weight)
        if (source := cohort.patients.source) is not None:  # the studies' sizes are not random
            gap, total = (means_by(source, own, np.ones(n))[source] for own in (error, weight))
            error -= weight * gap / np.where(total > 0, total, 1)
            error /= np.sqrt(freedom_left(source, 0 * source, group))
        if group is not None:
            followers = cohort.following(repeat, mass) * mass[:, None]
            error = cluster_sums(error, followers, group)
            freedom.append(cluster_df(np.abs(followers @ combine), group))
        estimates.append(values @ combine)
        errors.append(error @ combine)
    if group is None and n_boot is not None:
        within = bootstrap_variance(np.hstack(errors), n_boot, np.random.default_rng(seed))
    else:
        within = sandwich_variance(np.hstack(errors), n)
    return pooled(np.array(estimates), within.reshape(len(masses), -1), freedom)


def pooled(
    estimates: NDArray, variances: NDArray, freedom: list[NDArray], between: NDArray | float = 1
) -> Precise:
    """Over repeats, as rows: the mean variance, plus a multiple of the variance between them."""
    variance = variances.mean(axis=0)
    if len(estimates) > 1:
        variance += between * estimates.var(axis=0, ddof=1)
    degrees = np.mean(freedom, axis=0) if freedom else np.full(len(variance), np.inf)
    return Precise(estimates.mean(axis=0), variance, degrees)


def rubin(imputations: Sequence[Precise]) -> Precise:
    """Rubin's (1987) rules, with Barnard and Rubin's (1999) degrees of freedom."""
    m, estimates = len(imputations), np.array([own.estimate for own in imputations])
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean([own.variance for own in imputations], axis=0) + between
    complete = np.mean([own.freedom for own in imputations], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        missing_share = np.where(total > 0, between / total, 0)
        observed = (1 - 2 / (complete + 3)) * complete * (1 - missing_share)
        df = 1 / (missing_share**2 / (m - 1) + np.where(np.isinf(complete), 0, 1 / observed))
    return Precise(estimates.mean(axis=0), total, df)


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


def square_freedom(errors: NDArray) -> float:
    """Satterthwaite's degrees of freedom for the sum of the columns' squared totals."""
    if not errors.any():
        return errors.shape[1]
    covariance = errors.T @ errors
    return 1 / ((covariance / np.trace(covariance)) ** 2).sum()


def modelled_variance(cohort: Cohort, mass: NDArray) -> NDArray:
    """Variance over patients of each quantity's conditional mean."""
    predicted = cohort.predicted(0) @ cohort.combinations
    centered = predicted - np.average(predicted, axis=0, weights=mass)
    return np.average(centered**2, axis=0, weights=mass)
