"""Standard errors from the AIPW scores, and tables of estimates with their intervals.

The standard error of a rule's value is computed in ``estimate_quantities``. In repeat r of the R
repeats of the cross-fit, with case weights w of mean 1 and the AIPW scores s of ``aipw.py``,

    V_r   = sum over i of w_i * s_ir / n
    var_r = sum over i of (w_i * (s_ir - V_r))^2 / n^2

The estimate V is the mean of the V_r, and

    se^2 = mean of var_r + sum over r of (V_r - V)^2 / (R - 1)

For independent patients, ``evaluate()`` takes var_r from a bootstrap of the terms
w_i * (s_ir - V_r), which tends to the sum above. With ``groups``, the terms are first summed within
each group, and the interval is Student's. A benefit or a gain uses the difference between two
policies' terms.

Under ``pool=True`` the studies' sizes are fixed, so in var_r each score is centered at the mean of
its own study in place of V_r, and the sum is multiplied by n / (n - studies + 1).
Under ``target`` the variance also gains ``conditional_mean_variance`` over the
size of the target sample, and under ``holdout="study"`` the studies are the groups.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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
from itrmodels._scores.few_events import EventCounts
from itrmodels._scores.scores import AIPWScores, QuantityLabel

MAX_DF = 1e6  # stands for infinite degrees of freedom where a number is needed
_LEVEL = 0.975  # the quantile at which the widths of two intervals are compared
_N_BISECTIONS = 40
_MAX_Z = 37.0  # the normal tail underflows beyond it


@dataclass(frozen=True)
class UncertainEstimates:
    """Estimates, with their variances and degrees of freedom."""

    estimate: NDArray
    variance: NDArray
    df: NDArray

    def take(self, part: slice) -> "UncertainEstimates":
        """Keep some of the estimates."""
        return UncertainEstimates(self.estimate[part], self.variance[part], self.df[part])


def estimate_quantities(
    aipw: AIPWScores,
    weights: NDArray | None = None,
    *,
    augmented: bool = True,
    n_boot: int | None = None,
    seed: int = 0,
) -> UncertainEstimates:
    """Estimate the values and their differences, with the variances of the module's docstring.

    ``weights``, as (repeat, patient), replace the case weights, for example to select a subgroup.
    The variance is the sandwich, unless ``n_boot`` is given and the patients are independent.
    """
    if weights is None:
        weights = np.broadcast_to(aipw.weight, aipw.policies.shape[:2])
    n_repeats, n = weights.shape
    contrasts = aipw.contrast_matrix
    group, study = aipw.patients.group, aipw.patients.source_study
    estimates, influences, df = [], [], []
    for repeat, case_weight in enumerate(weights):
        weight, scores = aipw.scores(repeat, case_weight, augmented)
        values, influence = value_and_influence(scores, weight)
        if study is not None:
            # The sizes of pooled studies are not random, so the influence is centered within each.
            mean_influence = means_by(study, influence, np.ones(n))[study]
            mean_weight = means_by(study, weight, np.ones(n))[study]
            influence -= weight * mean_influence / np.where(mean_weight > 0, mean_weight, 1)
            influence /= np.sqrt(residual_df_share(study, np.zeros_like(study), group))
        if group is not None:
            ipw = aipw.inverse_probability(repeat, case_weight) * case_weight[:, None]
            influence = cluster_sums(influence, ipw, group)
            df.append(cluster_df(np.abs(ipw @ contrasts), group))
        estimates.append(values @ contrasts)
        influences.append(influence @ contrasts)
    if group is None and n_boot is not None:
        variances = bootstrap_variance(np.hstack(influences), n_boot, np.random.default_rng(seed))
    else:
        variances = sandwich_variance(np.hstack(influences), n)
    return combine_repeats(np.array(estimates), variances.reshape(n_repeats, -1), df)


def combine_repeats(
    estimates: NDArray, variances: NDArray, df: list[NDArray], between_factor: NDArray | float = 1
) -> UncertainEstimates:
    """Average the repeats of a cross-fit, which are the rows. An empty ``df`` means infinity.

    The variance is the mean of ``variances``, plus ``between_factor`` times the variance of the
    estimates between the repeats.
    """
    variance = variances.mean(axis=0)
    if len(estimates) > 1:
        variance += between_factor * estimates.var(axis=0, ddof=1)
    mean_df = np.mean(df, axis=0) if df else np.full(len(variance), np.inf)
    return UncertainEstimates(estimates.mean(axis=0), variance, mean_df)


def rubin(imputations: Sequence[UncertainEstimates]) -> UncertainEstimates:
    """Combine imputations by Rubin's (1987) rules, with Barnard and Rubin's (1999) df.

    The total variance over m imputations is the mean variance within them, plus (1 + 1 / m) times
    the variance between them.
    """
    m, estimates = len(imputations), np.array([result.estimate for result in imputations])
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean([result.variance for result in imputations], axis=0) + between
    complete_df = np.mean([result.df for result in imputations], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        missing_share = np.where(total > 0, between / total, 0)
        observed_df = (1 - 2 / (complete_df + 3)) * complete_df * (1 - missing_share)
        df = 1 / (missing_share**2 / (m - 1) + np.where(np.isinf(complete_df), 0, 1 / observed_df))
    return UncertainEstimates(estimates.mean(axis=0), total, df)


def _t_quantile(df: NDArray | float, level: float) -> NDArray:
    """Return Student's quantile, which is the normal quantile for infinite ``df``."""
    return special.stdtrit(np.minimum(df, MAX_DF), level)


def at_least_within_studies(
    between: UncertainEstimates, within: UncertainEstimates
) -> UncertainEstimates:
    """Return the ``between``-study result, but never more precise than that ``within`` studies.

    A few studies may agree by chance, and the variance between them is then too small. So the
    variance is the larger of the two, and the df are those that give the wider 95% interval.
    """
    variance = np.maximum(between.variance, within.variance)
    half_widths = [_t_quantile(r.df, _LEVEL) * np.sqrt(r.variance) for r in (between, within)]
    quantile = np.maximum(*half_widths) / np.sqrt(np.where(variance > 0, variance, np.nan))
    is_normal = ~(quantile > _t_quantile(MAX_DF / 10, _LEVEL))
    df = special.stdtridf(_LEVEL, np.where(is_normal, 2, quantile))
    # Rounding in the inversion can put the result just below the smaller of the two df.
    df = np.maximum(df, np.minimum(between.df, within.df))
    return UncertainEstimates(between.estimate, variance, np.where(is_normal, np.inf, df))


def satterthwaite_df(influence: NDArray) -> float:
    """Return Satterthwaite's degrees of freedom for the sum of the columns' squared totals.

    They are trace(C)^2 / trace(C^2), where C is the sandwich covariance of those totals.
    """
    if not influence.any():
        return influence.shape[1]
    covariance = influence.T @ influence
    return 1 / ((covariance / np.trace(covariance)) ** 2).sum()


def conditional_mean_variance(aipw: AIPWScores, weight: NDArray) -> NDArray:
    """Return the variance over patients of each quantity's conditional mean, in repeat 0."""
    predicted = aipw.predicted(0) @ aipw.contrast_matrix
    centered = predicted - np.average(predicted, axis=0, weights=weight)
    return np.average(centered**2, axis=0, weights=weight)


def with_intervals(
    table: pd.DataFrame, df: NDArray | None, alpha: float, events: EventCounts | None
) -> pd.DataFrame:
    """Add t intervals, or normal ones for infinite ``df``, and two-sided p-values against zero.

    With ``events``, estimates and limits are clipped to their possible range, and both the
    intervals and the p-values allow for few events.
    """
    if events is not None:
        table = table.assign(estimate=events.within_range(table["estimate"].to_numpy()))
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    z = -(table["estimate"] / table["se"]).mask(estimate == 0, 0.0).abs().to_numpy()
    if df is None:
        df = np.full(len(table), np.inf)
    is_normal = ~np.isfinite(df)
    t_df = np.nan_to_num(df, nan=1, posinf=1)

    def margin(level: NDArray | float) -> NDArray:
        return -np.where(is_normal, special.ndtri(level / 2), special.stdtrit(t_df, level / 2)) * se

    lower, upper = estimate - margin(alpha), estimate + margin(alpha)
    pvalue = 2 * np.where(is_normal, special.ndtr(z), special.stdtr(t_df, z))
    if events is not None:
        lower, upper = events.limits(estimate, lower, upper, alpha)
        is_widened = events.few & ~events.is_value
        if is_widened.any():
            exact = _invert_interval(estimate, lambda a: events.difference_margins(margin(a), a))
            pvalue = np.where(is_widened, np.maximum(pvalue, exact), pvalue)
    return table.assign(lower=lower, upper=upper, pvalue=pvalue)


def _invert_interval(estimate: NDArray, margins: Callable[[NDArray], NDArray]) -> NDArray:
    """Return as a p-value the alpha at which each interval just touches zero, by bisection.

    ``margins(alpha)`` gives the distances from the estimate to its lower and its upper limit.
    """
    low, high = np.zeros(len(estimate)), np.full(len(estimate), _MAX_Z)
    for _ in range(_N_BISECTIONS):
        z = (low + high) / 2
        covers_zero = np.where(estimate > 0, *margins(2 * special.ndtr(-z))) >= np.abs(estimate)
        low, high = np.where(covers_zero, low, z), np.where(covers_zero, z, high)
    return 2 * special.ndtr(-low)


def limits(
    result: UncertainEstimates, alpha: float, events: EventCounts | None = None
) -> pd.DataFrame:
    """Return a table of ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``."""
    table = pd.DataFrame({"estimate": result.estimate, "se": np.sqrt(result.variance)})
    return with_intervals(table, result.df, alpha, events)


@dataclass(frozen=True)
class Estimates:
    """The result of an evaluation, before a confidence level is chosen.

    Attributes
    ----------
    table : the ``estimate`` and ``se`` of each quantity.
    nobs : the number of observed outcomes.
    df : each row's degrees of freedom, or None for normal intervals.
    events : the counts behind each row, if the outcome is bounded.
    joint : whether the rows are of each study's choice among all its arms, and not of each rule.
    labels : what each row estimates.
    left_out : whether each study was scored by rules that were fitted without it.
    variables : under ``by=``, the name of the variable that defines each subgroup.
    single_studies : the rules whose patients are all from one study.
    first_imputation : under multiple imputation, the first result, which says how each was made.
    """

    table: pd.DataFrame
    nobs: pd.Series
    outcome: str
    direction: int
    estimator: str
    n_boot: int
    cross_fitted: bool
    notes: tuple[str, ...]
    df: NDArray | None = None
    events: EventCounts | None = None
    joint: bool = False
    labels: tuple[QuantityLabel, ...] = ()
    left_out: bool = False
    variables: Mapping[Any, str] | None = None
    single_studies: tuple[Any, ...] = ()
    first_imputation: "Estimates | None" = None

    def with_intervals(self, alpha: float) -> pd.DataFrame:
        """Return the table with confidence limits and p-values."""
        return with_intervals(self.table, self.df, alpha, self.events)

    def labelled(self, alpha: float) -> pd.DataFrame:
        """Return the table with confidence limits, p-values and each row's ``label``."""
        names = self.table.index.get_level_values("quantity")
        labels = list(self.labels or map(QuantityLabel.of_early_release, names))
        return self.with_intervals(alpha).assign(label=labels)
