"""Does the treatment effect vary, and with what? Both from one cross-fit's scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import xlogy

from itrmodels._arrays.folds import group_sums
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import varies
from itrmodels._nuisance.imputation import ImputationModel
from itrmodels._regression.likelihoods import wls_fitted_values
from itrmodels._scores.aipw import cluster_df, cluster_sums
from itrmodels._scores.crossfit import CrossFit, HeldOut
from itrmodels._scores.estimates import Precise, at_least, limits, measure, pooled
from itrmodels._scores.few_events import Events
from itrmodels._scores.parallel import single_threaded
from itrmodels._scores.scores import MINUS, PLUS, AIPWScores, Label, Quantity, scored_rows
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels._validation.tabulation import Tabulation

_SPARE_UNITS = 5  # patients, or groups, beyond the number of terms
_ENOUGH = 10  # patients behind a slope, from which its degrees of freedom soon reach the usual ones


def project(
    score: NDArray,
    x: NDArray,
    mass: NDArray,
    group: NDArray | None,
    compared: NDArray | bool = True,
) -> Precise:
    """Weighted least squares slopes, with jackknife variances: HC3, or CR3 for groups.

    A term that is constant, or that the others determine, gets NaN. Only the ``compared`` rows'
    scores hold an outcome, so only they give degrees of freedom. A slope that rests on one
    patient or group, as a rare label's may, has no variance that the data could show.
    """
    found = np.full((3, x.shape[1]), np.nan)
    used, root = np.flatnonzero(varies(x)), np.sqrt(mass)
    compared = np.broadcast_to(compared, len(x))
    if not len(used) or compared.sum() < len(used) + _SPARE_UNITS:
        return Precise(*found)
    scale = x[:, used].std(axis=0)
    z = (x[:, used] - np.average(x[:, used], axis=0, weights=mass)) / scale
    design = root[:, None] * np.column_stack([np.ones(len(x)), z])
    left, values, right = np.linalg.svd(design, full_matrices=False)
    rank = values > 1e-9 * values[0]
    left, back = left[:, rank], right[rank].T / values[rank]
    coef = left.T @ (root * score)
    residual = root * score - left @ coef
    pulls = root[:, None] * left @ back[1:].T  # of each row's score on each slope
    # statsmodels has no CR3, and its HC3 divides by zero at a category with one patient.
    if group is None:
        spare = 1 - (left**2).sum(axis=1)
        moves = left * (residual / np.maximum(spare, 1e-8))[:, None]
        few = np.maximum(np.minimum(_units(pulls), _units(pulls[compared])) - 1, 1)
        freedom = np.minimum(compared.sum() - rank.sum(), few * np.maximum(few / _ENOUGH, 1))
        is_lone = (pulls[spare < 1e-8] ** 2).sum(axis=0) > (pulls**2).sum(axis=0) / 2
    else:
        moves, order = group_sums(left * residual[:, None], group), np.argsort(group, kind="stable")
        for move, own in zip(
            moves,
            np.split(left[order], np.unique(group[order], return_index=True)[1][1:]),
            strict=True,
        ):
            move[:] = np.linalg.solve((1 + 1e-8) * np.eye(len(move)) - own.T @ own, move)
        freedom = cluster_df(np.abs(compared[:, None] * pulls), group)
        is_lone = _units(np.sqrt(group_sums(pulls**2, group))) < 1.5
    found[:, used] = (
        (back @ coef)[1:] / scale,
        ((moves @ back.T) ** 2).sum(axis=0)[1:] / scale**2,
        freedom,
    )
    found[1, used[is_lone]] = np.nan
    found[:, used[(right[~rank, 1:] ** 2).sum(axis=0) > 1e-8]] = np.nan
    return Precise(*found)


def _units(pulls: NDArray) -> NDArray:
    """For each slope, the number of equal pulls that would make its variance as uncertain."""
    return (pulls**2).sum(axis=0) ** 2 / np.maximum((pulls**4).sum(axis=0), 1e-300)


def across_studies(
    within: Precise, score: NDArray, x: NDArray, mass: NDArray, study: NDArray
) -> Precise:
    """The pooled slopes, allowing for slopes that vary between the studies.

    Their variance is the jackknife's over studies, unless that ``within`` them is larger, as in
    the modified Hartung-Knapp method. They have one degree of freedom less than the studies.
    """
    between = project(score, x, mass, study)
    df = np.minimum(within.freedom, len(np.unique(study)) - 1)
    return Precise(
        within.estimate,
        np.where(np.isnan(within.variance), np.nan, np.fmax(within.variance, between.variance)),
        df,
    )


SHARES = np.linspace(0, 1, 21)
# With no heterogeneity the rankings are noise that the folds share, each being trained on the
# others. The variance between repeats shows only part of that.
_BETWEEN = 2


@dataclass(frozen=True)
class Targeting:
    """One rule's results. ``summary`` is the AUTOC, the calibration slope and each group's effect.

    ``curve`` is the gain at each of ``SHARES``, ``predicted`` each group's mean prediction, and
    ``members`` how far each patient is in each group, as (repeat, patient, group).
    """

    summary: Precise
    curve: Precise
    predicted: NDArray
    members: NDArray


def _places(effect: NDArray, mass: NDArray, folds: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The share of a patient's fold with a higher prediction, and with one as high; and the gap
    from the fold's mean. Folds are ranked apart, as each has its own model."""
    start, stop, centered = np.empty((3, len(effect)))
    for fold in np.unique(folds):
        own = folds == fold
        size = np.abs(effect[own]).max() or 1.0
        which = np.unique(-np.round(effect[own] / size, 10), return_inverse=True)[1]
        edges = np.r_[0, np.bincount(which, mass[own]).cumsum()]
        start[own], stop[own] = edges[which] / edges[-1], edges[which + 1] / edges[-1]
        centered[own] = (effect[own] - np.average(effect[own], weights=mass[own])) * which.any()
    return start, np.maximum(stop, start + 1e-15), centered


def _one_repeat(
    score: NDArray, effect: NDArray, mass: NDArray, folds: NDArray, n_groups: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Estimates, and each patient's error and weight in them; and the groups' members."""
    start, stop, centered = _places(effect, mass, folds)

    def in_top(shares: NDArray) -> NDArray:  # tied patients count in part
        return np.clip((shares - start[:, None]) / (stop - start)[:, None], 0, 1)

    deviation = score - mass @ score
    # The area under the targeting curve weights the patient at share u by -log(u) - 1.
    area = (xlogy(start, start) - xlogy(stop, stop)) / (stop - start)
    autoc, spread = mass @ (area * deviation), mass @ centered**2 or np.nan
    slope = mass @ (centered * deviation) / spread
    member = np.diff(in_top(np.linspace(0, 1, n_groups + 1)), axis=1)[:, ::-1] * n_groups
    groups, top = (mass * score) @ member, in_top(SHARES)
    gains = (mass * score) @ top
    errors = np.column_stack(
        [
            area * deviation - autoc,
            centered * (deviation - slope * centered) / spread,
            member * (score[:, None] - groups),
            top * score[:, None] - gains,
        ]
    )
    weights = np.column_stack([np.abs(area), np.abs(centered), member, top])
    estimates = np.r_[autoc, slope, groups, gains]
    return estimates, mass[:, None] * errors, mass[:, None] * weights, member / n_groups


def targeting(cohort: AIPWScores, effect: NDArray, folds: NDArray, n_groups: int) -> Targeting:
    """``effect`` and ``folds`` are (repeat, patient)."""
    mass, group = cohort.mass / cohort.mass.sum(), cohort.patients.group
    estimates, variances, freedom, members = [], [], [], []
    for repeat in range(len(effect)):
        found, errors, weights, member = _one_repeat(
            cohort.contrast(repeat), effect[repeat], mass, folds[repeat], n_groups
        )
        if group is not None:
            weights *= cohort.compared[:, None]  # the other arms' groups add no outcomes
            errors = cluster_sums(errors, weights, group)
            freedom.append(cluster_df(weights, group))
        estimates.append(found)
        variances.append((errors**2).sum(axis=0))
        members.append(member)
    # A group's effect is a plain mean of its patients' scores, whichever patients it was given.
    between = np.full(len(estimates[0]), _BETWEEN)
    between[2 : 2 + n_groups] = 0
    whole = vars(pooled(np.array(estimates), np.array(variances), freedom, between)).values()
    summary, curve = (
        Precise(*(v[part] for v in whole))
        for part in (slice(2 + n_groups), slice(2 + n_groups, None))
    )
    predicted = np.einsum("rp,rpg->g", mass * effect, members) * n_groups / len(effect)
    return Targeting(summary, curve, predicted, np.array(members))


ALPHA = 0.05
_MIN_GROUP = 10  # patients in a group of predicted effect
# A curved rule is mentioned when its gain is this many standard errors, and a line leaves this
# share of the predicted effects' variance unexplained.
_CURVED_Z, _CURVED_SHARE = 2.33, 0.1
_POOLED_NOTE = (
    "A pooled moderator's test allows for a slope that varies between the studies. It has one "
    "degree of freedom less than there are studies, so with two or three it can show little."
)


@dataclass(frozen=True)
class Findings:
    """The tables of ``Heterogeneity``, and the results behind them for each rule that has rows.

    ``external`` names the patients, if they are new ones or those of studies that were left out.
    """

    table: pd.DataFrame
    moderators: pd.DataFrame
    rules: list[Targeting]
    notes: tuple[str, ...]
    slopes: Sequence[Precise] = ()
    events: Sequence[Events] = ()
    external: str = ""

    @property
    def names(self) -> list[Any]:
        """Those of the rules."""
        return list(self.table.index.unique("study"))


def stacked_table(
    names: Sequence[Any], labels: Sequence[str], level: str, parts: Sequence[pd.DataFrame]
) -> pd.DataFrame:
    """The rules' ``parts``, one under another."""
    index = ordered_index([(name, label) for name in names for label in labels], ["study", level])
    return pd.concat(parts).set_axis(index)


def _group_events(cohort: AIPWScores, found: Targeting, settings: Settings) -> list[Events]:
    """The events behind each group's effect, which is the plus arm's advantage."""
    effect = replace(cohort, quantities=(Quantity(Label("benefit"), PLUS, MINUS),))
    masses = cohort.mass * np.maximum(found.members, 1e-12).transpose(2, 0, 1)
    return [Events.count(effect, own, settings, np.zeros(1)) for own in masses]


def _require_groups(n_groups: int, cohort: AIPWScores) -> None:
    if n_groups > (most := max(cohort.compared.sum() // _MIN_GROUP, 4)):
        raise ValueError(f"n_groups is too large for these patients. Use at most {most}.")


def _moderators(cohort: AIPWScores, x: NDArray) -> Precise:
    """The slopes of the scores on these terms, over the repeats."""
    x, slopes = cohort.within_studies(x), []
    for score in map(cohort.contrast, range(len(cohort.y))):
        slope = project(score, x, cohort.mass, cohort.patients.group, cohort.compared)
        if (study := cohort.patients.source_study) is not None and np.ptp(study):
            slope = across_studies(slope, score, x, cohort.mass, study)
        slopes.append(slope)
    estimates, variances, freedom = zip(*(vars(one).values() for one in slopes), strict=True)
    return pooled(np.array(estimates), np.array(variances), list(freedom))


def _across_studies(within: Targeting, between: Targeting) -> Targeting:
    summary, curve = (
        at_least(between.summary, within.summary),
        at_least(between.curve, within.curve),
    )
    return replace(within, summary=summary, curve=curve)


def find_heterogeneity(
    analysis: Analysis, table: Tabulation, held: HeldOut, n_groups: int
) -> Findings:
    """The targeting results and the moderators of every rule that these patients can test."""
    design, question, complete = analysis.preprocessing.design, table.question, analysis.complete
    notes, names, rules, slopes, events = list(table.notes), [], [], [], []
    with single_threaded():
        if question.data is not None:
            studies = (
                ImputationModel.fit_covariates(own, table.settings).impute_covariates(own)
                for own in table.trials.studies
            )
            complete = replace(table.trials, studies=tuple(studies))
        for name, cohort in table.cohorts(held):
            _require_groups(n_groups, cohort)
            index, patients = analysis.index_of(name), cohort.patients
            rows = scored_rows(table.trials, index, table.settings)
            effect = cohort.within_studies(held.effect[index][:, rows].T).T
            rule = targeting(cohort, effect, table.folds[:, patients.row], n_groups)
            if question.holdout:
                by_study = replace(
                    cohort,
                    patients=replace(patients, group=patients.source_study, source_study=None),
                )
                between = targeting(by_study, effect, table.folds[:, patients.row], n_groups)
                rule = _across_studies(rule, between)
            x = complete.population(index).take(rows).without_uninformative_terms().x
            names.append(name)
            rules.append(rule)
            slopes.append(_moderators(cohort, x[:, design.written]))
            events.append(
                Events.joined([Events.none(2), *_group_events(cohort, rule, table.settings)])
            )
    if analysis.fit.screened:
        notes = [*notes, "Screened terms are not among the moderators: these data chose them."]
    present = {k for k, study in enumerate(table.trials.studies) if len(study)}
    if any(len(present.intersection(pair.studies)) > 1 for pair in table.trials.pairs):
        notes = [*notes, _POOLED_NOTE]
    labels = ["autoc", "calibration", *(f"effect[{k + 1}]" for k in range(n_groups))]
    tables = [limits(rule.summary, ALPHA, own) for rule, own in zip(rules, events, strict=True)]
    if any(own.few.any() for own in events):
        notes = [
            *notes,
            "Some groups have few events. Their intervals allow for it; the tests do not.",
        ]
    external = ""
    if question.holdout or question.data is not None:
        external = "the studies left out" if question.holdout else "the new patients"
    moderators = [limits(own, ALPHA) for own in slopes]
    return Findings(
        table=stacked_table(names, labels, "quantity", tables),
        moderators=stacked_table(names, design.written_names, "term", moderators),
        rules=rules,
        notes=tuple(notes),
        slopes=slopes,
        events=events,
        external=external,
    )


def curved_gains(analysis: Analysis, done: CrossFit) -> dict[int, float]:
    """By linear rule, the gain from following the outcome model instead, where that is clear."""
    gains: dict[int, float] = {}
    if analysis.settings.kernel != "linear" or analysis.settings.budget or not done.held.effect:
        return gains
    for index in range(len(analysis.fit.rules)):
        trials, settings = analysis.trials, analysis.settings
        cohort = AIPWScores.of_rule(trials, index, done.held, settings, analysis.preprocessing.arms)
        rows = scored_rows(trials, index, settings)
        x = analysis.complete.population(index).take(rows).without_uninformative_terms().x
        effect = done.held.effect[index][:, rows]
        mean = effect.mean(axis=0)
        if (mean - wls_fitted_values(x, mean, cohort.mass)).var() > _CURVED_SHARE * mean.var():
            masses = np.broadcast_to(cohort.mass, effect.shape)
            found = measure(cohort.beside(effect >= 0), masses, True, None, 0)
            if -found.estimate[-1] > _CURVED_Z * np.sqrt(found.variance[-1]):
                gains[index] = -found.estimate[-1]
    return gains
