"""Whether the treatment effect varies, and with which covariates, from cross-fitted AIPW scores.

The held-out predictions of the effect are tested by the area under the targeting operator
characteristic curve (AUTOC), by a calibration slope, and by the mean effects in groups of predicted
effect. The moderators are the slopes of the best linear projection of the scores on the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy

from itrmodels._arrays.folds import group_sums
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import varies
from itrmodels._nuisance.imputation import ImputationModel
from itrmodels._regression.likelihoods import wls_fitted_values
from itrmodels._scores.aipw import cluster_df, cluster_sums
from itrmodels._scores.crossfit import CrossFit, HeldOut
from itrmodels._scores.estimates import (
    UncertainEstimates,
    at_least_within_studies,
    combine_repeats,
    estimate_quantities,
    limits,
)
from itrmodels._scores.few_events import EventCounts
from itrmodels._scores.parallel import single_threaded
from itrmodels._scores.scores import MINUS, PLUS, AIPWScores, Quantity, QuantityLabel, scored_rows
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels._validation.tabulation import Tabulation

ALPHA = 0.05
SHARES = np.linspace(0, 1, 21)  # the shares treated at which the gain curve is estimated
_MIN_RESIDUAL_UNITS = 5  # patients, or groups, beyond the number of terms
_ENOUGH = 10  # patients behind a slope, from which its degrees of freedom soon reach the usual ones
_MIN_GROUP = 10  # patients in a group of predicted effect
# With no heterogeneity the rankings are noise that the folds share, each being trained on the
# others. The variance between repeats shows only part of that, so it is multiplied by this.
_BETWEEN_FACTOR = 2
# A nonlinear rule is suggested when its gain is this many standard errors, and a linear fit leaves
# this share of the predicted effects' variance unexplained.
_NONLINEAR_Z = 2.33
_NONLINEAR_SHARE = 0.1
_POOLED_NOTE = (
    "A pooled moderator's test allows for a slope that varies between the studies. It has one "
    "degree of freedom less than there are studies, so with two or three it can show little."
)


@dataclass(frozen=True)
class Targeting:
    """How well one rule's predicted effects rank the patients.

    ``summary`` has the AUTOC, the calibration slope and each group's effect. ``curve`` has the gain
    from treating each of ``SHARES``, highest prediction first. ``predicted`` has each group's mean
    prediction, and ``members`` the fraction of each patient in each group, as (repeat, patient,
    group).
    """

    summary: UncertainEstimates
    curve: UncertainEstimates
    predicted: NDArray
    members: NDArray


@dataclass(frozen=True)
class HeterogeneityTables:
    """The tables of ``Heterogeneity``, and the results behind them for each rule that has rows.

    ``external`` names the patients, if they are new ones or those of studies that were left out.
    """

    table: pd.DataFrame
    moderators: pd.DataFrame
    rules: list[Targeting]
    notes: tuple[str, ...]
    slopes: Sequence[UncertainEstimates] = ()
    events: Sequence[EventCounts] = ()
    external: str = ""

    @property
    def names(self) -> list[Any]:
        """The names of the rules that have rows."""
        return list(self.table.index.unique("study"))


def best_linear_projection(
    score: NDArray, x: NDArray, weight: NDArray, group: NDArray | None, in_arms: ArrayLike = True
) -> UncertainEstimates:
    """Regress the scores on ``x`` by weighted least squares, and return the slopes.

    The variances are the jackknife's: HC3, or CR3 for groups. A term that is constant or collinear
    gets NaN. Only the scores of the rows ``in_arms`` hold an outcome, so only those give degrees of
    freedom. A slope that rests on one patient or group, as a rare label's may, has no variance.
    """
    estimate, variance, df = np.full((3, x.shape[1]), np.nan)
    used = np.flatnonzero(varies(x))
    in_arms = np.broadcast_to(in_arms, len(x))
    if not len(used) or in_arms.sum() < len(used) + _MIN_RESIDUAL_UNITS:
        return UncertainEstimates(estimate, variance, df)
    root_weight = np.sqrt(weight)
    scale = x[:, used].std(axis=0)
    z = (x[:, used] - np.average(x[:, used], axis=0, weights=weight)) / scale
    design = root_weight[:, None] * np.column_stack([np.ones(len(x)), z])
    # The fit is on the orthonormal columns u, and to_terms takes its coefficients to the design's.
    u, singular_values, vt = np.linalg.svd(design, full_matrices=False)
    nonzero = singular_values > 1e-9 * singular_values[0]
    u = u[:, nonzero]
    to_terms = vt[nonzero].T / singular_values[nonzero]
    coef = u.T @ (root_weight * score)
    residual = root_weight * score - u @ coef
    row_weights = root_weight[:, None] * u @ to_terms[1:].T  # the slopes are score @ row_weights
    # statsmodels has no CR3, and its HC3 divides by zero at a category with one patient.
    if group is None:
        one_minus_leverage = 1 - (u**2).sum(axis=1)
        jackknife = u * (residual / np.maximum(one_minus_leverage, 1e-8))[:, None]
        n_rows = np.minimum(_effective_rows(row_weights), _effective_rows(row_weights[in_arms]))
        small_df = np.maximum(n_rows - 1, 1)
        residual_df = in_arms.sum() - nonzero.sum()
        df[used] = np.minimum(residual_df, small_df * np.maximum(small_df / _ENOUGH, 1))
        from_exact_fits = (row_weights[one_minus_leverage < 1e-8] ** 2).sum(axis=0)
        rests_on_one = from_exact_fits > (row_weights**2).sum(axis=0) / 2
    else:
        jackknife = _cluster_jackknife(u, residual, group)
        df[used] = cluster_df(np.abs(in_arms[:, None] * row_weights), group)
        rests_on_one = _effective_rows(np.sqrt(group_sums(row_weights**2, group))) < 1.5
    estimate[used] = (to_terms @ coef)[1:] / scale
    variance[used] = ((jackknife @ to_terms.T) ** 2).sum(axis=0)[1:] / scale**2
    variance[used[rests_on_one]] = np.nan
    collinear = used[(vt[~nonzero, 1:] ** 2).sum(axis=0) > 1e-8]
    estimate[collinear] = variance[collinear] = df[collinear] = np.nan
    return UncertainEstimates(estimate, variance, df)


def _cluster_jackknife(u: NDArray, residual: NDArray, group: NDArray) -> NDArray:
    """Return the change in the coefficients of orthonormal ``u`` from leaving out each group.

    For group g it is (I - u_g' u_g)^-1 u_g' residual_g, with a small ridge.
    """
    changes = group_sums(u * residual[:, None], group)
    order = np.argsort(group, kind="stable")
    _, starts = np.unique(group[order], return_index=True)
    for change, rows in zip(changes, np.split(u[order], starts[1:]), strict=True):
        change[:] = np.linalg.solve((1 + 1e-8) * np.eye(len(change)) - rows.T @ rows, change)
    return changes


def _effective_rows(weights: NDArray) -> NDArray:
    """Return sum(w^2)^2 / sum(w^4), the effective number of rows behind each slope's variance."""
    return (weights**2).sum(axis=0) ** 2 / np.maximum((weights**4).sum(axis=0), 1e-300)


def _moderators(aipw: AIPWScores, x: NDArray) -> UncertainEstimates:
    """Return the slopes of the effect scores on these terms, combined over the repeats.

    Pooled slopes may vary between the studies. Their variance is then the jackknife's over studies,
    unless that within them is larger, as in the modified Hartung-Knapp method. They have at most
    one degree of freedom less than there are studies.
    """
    x = aipw.within_studies(x)
    group, study = aipw.patients.group, aipw.patients.source_study
    estimates, variances, dfs = [], [], []
    for score in map(aipw.effect_scores, range(len(aipw.y))):
        slopes = best_linear_projection(score, x, aipw.weight, group, aipw.in_arms)
        variance, df = slopes.variance, slopes.df
        if study is not None and np.ptp(study):
            between = best_linear_projection(score, x, aipw.weight, group=study)
            variance = np.where(np.isnan(variance), np.nan, np.fmax(variance, between.variance))
            df = np.minimum(df, len(np.unique(study)) - 1)
        estimates.append(slopes.estimate)
        variances.append(variance)
        dfs.append(df)
    return combine_repeats(np.array(estimates), np.array(variances), dfs)


def _ranks(effect: NDArray, weight: NDArray, folds: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Rank the predicted effects within each fold, since each fold has its own model.

    Return the share of a patient's fold with a higher prediction, the share with one at least as
    high, and the prediction minus the fold's mean.
    """
    start, stop, centered = np.empty((3, len(effect)))
    for fold in np.unique(folds):
        rows = folds == fold
        scale = np.abs(effect[rows]).max() or 1.0
        _, rank = np.unique(-np.round(effect[rows] / scale, 10), return_inverse=True)
        edges = np.r_[0, np.bincount(rank, weight[rows]).cumsum()]
        start[rows], stop[rows] = edges[rank] / edges[-1], edges[rank + 1] / edges[-1]
        mean = np.average(effect[rows], weights=weight[rows])
        centered[rows] = effect[rows] - mean if rank.any() else 0.0
    return start, np.maximum(stop, start + 1e-15), centered


def _one_repeat(
    score: NDArray, effect: NDArray, weight: NDArray, folds: NDArray, n_groups: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Estimate the AUTOC, the calibration slope, the groups' effects and the gain curve.

    ``weight`` sums to 1. Return those estimates in one vector, each patient's influence on them and
    weight in them, and the fraction of each patient in each group.
    """
    start, stop, centered = _ranks(effect, weight, folds)

    def in_top(shares: NDArray) -> NDArray:  # tied patients count in part
        return np.clip((shares - start[:, None]) / (stop - start)[:, None], 0, 1)

    deviation = score - weight @ score
    # The AUTOC weights the patient at rank u by -log(u) - 1, here averaged from start to stop.
    rank_weight = (xlogy(start, start) - xlogy(stop, stop)) / (stop - start)
    autoc = weight @ (rank_weight * deviation)
    effect_variance = weight @ centered**2 or np.nan
    slope = weight @ (centered * deviation) / effect_variance
    group_weight = np.diff(in_top(np.linspace(0, 1, n_groups + 1)), axis=1)[:, ::-1] * n_groups
    group_effects = (weight * score) @ group_weight
    treated = in_top(SHARES)
    gains = (weight * score) @ treated
    on_autoc = rank_weight * deviation - autoc
    on_slope = centered * (deviation - slope * centered) / effect_variance
    on_groups = group_weight * (score[:, None] - group_effects)
    on_gains = treated * score[:, None] - gains
    influence = weight[:, None] * np.column_stack([on_autoc, on_slope, on_groups, on_gains])
    weights = np.column_stack([np.abs(rank_weight), np.abs(centered), group_weight, treated])
    estimates = np.r_[autoc, slope, group_effects, gains]
    return estimates, influence, weight[:, None] * weights, group_weight / n_groups


def _targeting(aipw: AIPWScores, effect: NDArray, folds: NDArray, n_groups: int) -> Targeting:
    """Combine ``_one_repeat`` over the repeats. ``effect`` and ``folds`` are (repeat, patient)."""
    weight = aipw.weight / aipw.weight.sum()
    group = aipw.patients.group
    estimates, variances, df, members = [], [], [], []
    for repeat in range(len(effect)):
        estimate, influence, weights, membership = _one_repeat(
            aipw.effect_scores(repeat), effect[repeat], weight, folds[repeat], n_groups
        )
        if group is not None:
            weights[~aipw.in_arms] = 0  # the other arms' groups add no outcomes
            influence = cluster_sums(influence, weights, group)
            df.append(cluster_df(weights, group))
        estimates.append(estimate)
        variances.append((influence**2).sum(axis=0))
        members.append(membership)
    n_summary = 2 + n_groups
    # A group's effect is a plain mean of its patients' scores, whichever patients it was given.
    between_factor = np.full(len(estimates[0]), _BETWEEN_FACTOR)
    between_factor[2:n_summary] = 0
    combined = combine_repeats(np.array(estimates), np.array(variances), df, between_factor)
    return Targeting(
        summary=combined.take(slice(n_summary)),
        curve=combined.take(slice(n_summary, None)),
        predicted=np.einsum("rp,rpg->g", weight * effect, members) * n_groups / len(effect),
        members=np.array(members),
    )


def _summary_events(aipw: AIPWScores, targeting: Targeting, settings: Settings) -> EventCounts:
    """Count the events behind each group's effect. The AUTOC and the slope have no counts."""
    effect = replace(aipw, quantities=(Quantity(QuantityLabel("benefit"), PLUS, MINUS),))
    by_group = aipw.weight * np.maximum(targeting.members, 1e-12).transpose(2, 0, 1)
    counts = [EventCounts.count(effect, weights, settings, np.zeros(1)) for weights in by_group]
    return EventCounts.concatenate([EventCounts.none(2), *counts])


def interval_tables(
    rules: Sequence[Targeting], events: Sequence[EventCounts], slopes: Sequence[UncertainEstimates]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the intervals of all the rules' targeting summaries, and those of their slopes."""
    tests = [limits(rule.summary, ALPHA, events[k]) for k, rule in enumerate(rules)]
    return pd.concat(tests), pd.concat([limits(slope, ALPHA) for slope in slopes])


def find_heterogeneity(
    analysis: Analysis, table: Tabulation, held_out: HeldOut, n_groups: int
) -> HeterogeneityTables:
    """Estimate the targeting and the moderators of every rule that these patients can test."""
    design, options, imputed = analysis.preprocessing.design, table.options, analysis.complete
    notes = list(table.notes)
    names, rules, slopes, events = [], [], [], []
    with single_threaded():
        if options.data is not None:
            studies = (
                ImputationModel.fit_covariates(study, table.settings).impute_covariates(study)
                for study in table.trials.studies
            )
            imputed = replace(table.trials, studies=tuple(studies))
        for name, aipw in table.scores_by_rule(held_out):
            max_groups = max(aipw.in_arms.sum() // _MIN_GROUP, 4)
            if n_groups > max_groups:
                raise ValueError(
                    f"n_groups is too large for these patients. Use at most {max_groups}."
                )
            index = analysis.index_of(name)
            rows = scored_rows(table.trials, index, table.settings)
            effect = aipw.within_studies(held_out.effect[index][:, rows].T).T
            folds = table.folds[:, aipw.patients.row]
            targeting = _targeting(aipw, effect, folds, n_groups)
            if options.holdout:
                between = _targeting(aipw.clustered_by_study(), effect, folds, n_groups)
                summary = at_least_within_studies(between.summary, targeting.summary)
                curve = at_least_within_studies(between.curve, targeting.curve)
                targeting = replace(targeting, summary=summary, curve=curve)
            x = imputed.population(index).take(rows).without_uninformative_terms().x
            names.append(name)
            rules.append(targeting)
            slopes.append(_moderators(aipw, x[:, design.written]))
            events.append(_summary_events(aipw, targeting, table.settings))
    if analysis.fit.screened:
        notes.append("Screened terms are not among the moderators: these data chose them.")
    nonempty = {k for k, study in enumerate(table.trials.studies) if len(study)}
    if any(len(nonempty.intersection(pair.studies)) > 1 for pair in table.trials.pairs):
        notes.append(_POOLED_NOTE)
    if any(counts.few.any() for counts in events):
        notes.append(
            "Some groups have few events. The intervals of their effects allow for it, but those "
            "of the area, the calibration slope and the moderators do not."
        )
    external = ""
    if options.holdout or options.data is not None:
        external = "the studies left out" if options.holdout else "the new patients"
    labels = ["autoc", "calibration", *(f"effect[{k + 1}]" for k in range(n_groups))]
    tests, moderators = interval_tables(rules, events, slopes)
    by_term = ordered_index(list(product(names, design.written_names)), ["study", "term"])
    return HeterogeneityTables(
        table=tests.set_axis(ordered_index(list(product(names, labels)), ["study", "quantity"])),
        moderators=moderators.set_axis(by_term),
        rules=rules,
        notes=tuple(notes),
        slopes=slopes,
        events=events,
        external=external,
    )


def nonlinear_gains(analysis: Analysis, cross_fit: CrossFit) -> dict[int, float]:
    """Return by linear rule any clear gain from following the nonlinear effect model instead."""
    trials, settings, held_out = analysis.trials, analysis.settings, cross_fit.held_out
    if settings.kernel != "linear" or settings.budget or not held_out.effect:
        return {}
    gains = {}
    for index in range(len(analysis.fit.rules)):
        aipw = AIPWScores.of_rule(trials, index, held_out, settings, analysis.preprocessing.arms)
        rows = scored_rows(trials, index, settings)
        x = analysis.complete.population(index).take(rows).without_uninformative_terms().x
        effect = held_out.effect[index][:, rows]
        mean = effect.mean(axis=0)
        if (mean - wls_fitted_values(x, mean, aipw.weight)).var() > _NONLINEAR_SHARE * mean.var():
            result = estimate_quantities(aipw.with_reference(effect >= 0))
            gain = -result.estimate[-1]  # the last quantity is the rule's gain over the reference
            if gain > _NONLINEAR_Z * np.sqrt(result.variance[-1]):
                gains[index] = gain
    return gains
