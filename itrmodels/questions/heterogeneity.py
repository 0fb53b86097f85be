"""Does the treatment effect vary, and with what? Both from one cross-fit's scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.nuisance.repair import Repair
from itrmodels.questions.moderators import across_studies, project
from itrmodels.questions.targeting import Targeting, targeting
from itrmodels.regression.least_squares import least_squares
from itrmodels.scoring.crossfit import CrossFit
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.events import Events
from itrmodels.scoring.holdout import HeldOut
from itrmodels.scoring.labels import Label
from itrmodels.scoring.scores import MINUS, PLUS, Cohort, Quantity, scored_rows
from itrmodels.scoring.variance import Precise, at_least, measure, pooled
from itrmodels.trials.plan import Plan
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis, ordered_index
from itrmodels.validation.tabulation import Tabulation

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


def _group_events(cohort: Cohort, found: Targeting, plan: Plan) -> list[Events]:
    """The events behind each group's effect, which is the plus arm's advantage."""
    effect = replace(cohort, quantities=(Quantity(Label("benefit"), PLUS, MINUS),))
    masses = cohort.mass * np.maximum(found.members, 1e-12).transpose(2, 0, 1)
    return [Events.count(effect, own, plan, np.zeros(1)) for own in masses]


def _require_groups(n_groups: int, cohort: Cohort) -> None:
    if n_groups > (most := max(cohort.compared.sum() // _MIN_GROUP, 4)):
        raise ValueError(f"n_groups is too large for these patients. Use at most {most}.")


def _moderators(cohort: Cohort, x: NDArray) -> Precise:
    """The slopes of the scores on these terms, over the repeats."""
    x, slopes = cohort.within_studies(x), []
    for score in map(cohort.contrast, range(len(cohort.y))):
        slope = project(score, x, cohort.mass, cohort.patients.group, cohort.compared)
        if (study := cohort.patients.source) is not None and np.ptp(study):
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
    design, question, complete = analysis.recipe.design, table.question, analysis.complete
    notes, names, rules, slopes, events = list(table.notes), [], [], [], []
    with single_threaded():
        if question.data is not None:
            studies = (Repair.of_terms(own, table.plan).fill(own) for own in table.trials.studies)
            complete = replace(table.trials, studies=tuple(studies))
        for name, cohort in table.cohorts(held):
            _require_groups(n_groups, cohort)
            index, patients = analysis.index_of(name), cohort.patients
            rows = scored_rows(table.trials, index, table.plan)
            effect = cohort.within_studies(held.effect[index][:, rows].T).T
            rule = targeting(cohort, effect, table.folds[:, patients.row], n_groups)
            if question.holdout:
                by_study = replace(
                    cohort, patients=replace(patients, group=patients.source, source=None)
                )
                between = targeting(by_study, effect, table.folds[:, patients.row], n_groups)
                rule = _across_studies(rule, between)
            x = complete.population(index).take(rows).for_learning().x
            names.append(name)
            rules.append(rule)
            slopes.append(_moderators(cohort, x[:, design.written]))
            events.append(Events.joined([Events.none(2), *_group_events(cohort, rule, table.plan)]))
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
    if analysis.plan.kernel != "linear" or analysis.plan.budget or not done.held.effect:
        return gains
    for index in range(len(analysis.fit.rules)):
        trials, plan = analysis.trials, analysis.plan
        cohort = Cohort.of_rule(trials, index, done.held, plan, analysis.recipe.arms)
        rows = scored_rows(trials, index, plan)
        x = analysis.complete.population(index).take(rows).for_learning().x
        effect = done.held.effect[index][:, rows]
        mean = effect.mean(axis=0)
        if (mean - least_squares(x, mean, cohort.mass)).var() > _CURVED_SHARE * mean.var():
            masses = np.broadcast_to(cohort.mass, effect.shape)
            found = measure(cohort.beside(effect >= 0), masses, True, None, 0)
            if -found.estimate[-1] > _CURVED_Z * np.sqrt(found.variance[-1]):
                gains[index] = -found.estimate[-1]
    return gains
