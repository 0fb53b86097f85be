"""Standard errors from the AIPW scores, and a table of estimates with their intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from itrmodels._arrays.study import means_by, residual_df_share
from itrmodels._scores.aipw import (
    bootstrap_variance,
    cluster_df,
    cluster_sums,
    sandwich_variance,
    value_and_influence,
)
from itrmodels._scores.few_events import Events
from itrmodels._scores.scores import AIPWScores, Label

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
    cohort: AIPWScores, masses: NDArray, augmented: bool, n_boot: int | None, seed: int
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
        if (
            source := cohort.patients.source_study
        ) is not None:  # the studies' sizes are not random
            gap, total = (means_by(source, own, np.ones(n))[source] for own in (error, weight))
            error -= weight * gap / np.where(total > 0, total, 1)
            error /= np.sqrt(residual_df_share(source, 0 * source, group))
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


def modelled_variance(cohort: AIPWScores, mass: NDArray) -> NDArray:
    """Variance over patients of each quantity's conditional mean."""
    predicted = cohort.predicted(0) @ cohort.combinations
    centered = predicted - np.average(predicted, axis=0, weights=mass)
    return np.average(centered**2, axis=0, weights=mass)


_HALVINGS, _LARGEST_Z = 40, 37.0  # the normal tail underflows beyond it


def with_intervals(
    table: pd.DataFrame, freedom: NDArray | None, alpha: float, events: Events | None
) -> pd.DataFrame:
    """Add t intervals, or normal ones, and two-sided p-values against zero.

    With ``events``, each estimate is first held within its range, as its interval will be.
    """
    if events is not None:
        table = table.assign(estimate=events.within_range(table["estimate"].to_numpy()))
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    z = -(table["estimate"] / table["se"]).mask(estimate == 0, 0.0).abs().to_numpy()
    degrees = np.full(len(table), np.inf) if freedom is None else freedom
    normal, degrees = ~np.isfinite(degrees), np.nan_to_num(degrees, nan=1, posinf=1)

    def half(level: NDArray | float) -> NDArray:
        return -np.where(normal, special.ndtri(level / 2), special.stdtrit(degrees, level / 2)) * se

    lower, upper = estimate - half(alpha), estimate + half(alpha)
    pvalue = 2 * np.where(normal, special.ndtr(z), special.stdtr(degrees, z))
    if events is not None:
        lower, upper = events.limits(estimate, lower, upper, alpha)
        if (widened := events.few & ~events.is_value).any():
            level = _level_reaching_zero(estimate, lambda a: events.difference_reach(half(a), a))
            pvalue = np.where(widened, np.maximum(pvalue, level), pvalue)
    return table.assign(lower=lower, upper=upper, pvalue=pvalue)


def _level_reaching_zero(estimate: NDArray, reach: Callable[[NDArray], NDArray]) -> NDArray:
    """The alpha at which each interval, which at any alpha has this ``reach``, touches zero."""
    low, high = np.zeros(len(estimate)), np.full(len(estimate), _LARGEST_Z)
    for _ in range(_HALVINGS):
        z = (low + high) / 2
        reaches = np.where(estimate > 0, *reach(2 * special.ndtr(-z))) >= np.abs(estimate)
        low, high = np.where(reaches, low, z), np.where(reaches, z, high)
    return 2 * special.ndtr(-low)


def limits(found: Precise, alpha: float, events: Events | None = None) -> pd.DataFrame:
    """The same table for estimates without labels."""
    table = pd.DataFrame({"estimate": found.estimate, "se": np.sqrt(found.variance)})
    return with_intervals(table, found.freedom, alpha, events)


@dataclass(frozen=True)
class Estimates:
    """``table`` has ``estimate`` and ``se``; ``nobs`` counts observed outcomes.

    With groups, ``freedom`` has each row's degrees of freedom. ``events`` is there if any
    value is a probability. A ``joint`` table is by study, not by rule. ``labels`` say what
    each row is. With ``left_out``, each study was scored by rules fitted without it. Under
    ``by=``, ``variables`` has the name of each group's.
    """

    table: pd.DataFrame
    nobs: pd.Series
    outcome: str
    direction: int
    estimator: str
    n_boot: int
    cross_fitted: bool
    notes: tuple[str, ...]
    freedom: NDArray | None = None
    events: Events | None = None
    joint: bool = False
    labels: tuple[Label, ...] = ()
    left_out: bool = False
    variables: Mapping[Any, str] | None = None
    single_studies: tuple[Any, ...] = ()  # the rules whose patients are all of one study
    first_imputation: "Estimates | None" = None  # which says how each of several was estimated

    def with_intervals(self, alpha: float) -> pd.DataFrame:
        """Add intervals and p-values."""
        return with_intervals(self.table, self.freedom, alpha, self.events)

    def labelled(self, alpha: float) -> pd.DataFrame:
        """That table with each row's ``label``, for reports."""
        names = self.table.index.get_level_values("quantity")
        labels = list(self.labels or map(Label.of_early_release, names))
        return self.with_intervals(alpha).assign(label=labels)
