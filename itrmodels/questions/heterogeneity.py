"""Does the treatment effect vary, and with what? Both from one cross-fit's scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.questions.moderators import across_studies, project
from itrmodels.questions.targeting import Targeting, targeting
from itrmodels.regression.least_squares import least_squares
from itrmodels.scoring.crossfit import CrossFit
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.events import Events
from itrmodels.scoring.labels import Label
from itrmodels.scoring.scores import MINUS, PLUS, Cohort, Quantity, scored_rows
from itrmodels.scoring.variance import measure, pooled
from itrmodels.trials.plan import Plan
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis, ordered_index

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
    """The tables of ``Heterogeneity``, and each rule's results behind them."""

    table: pd.DataFrame
    moderators: pd.DataFrame
    rules: list[Targeting]
    notes: tuple[str, ...]


def _table(
    names: Sequence[Any], labels: Sequence[str], level: str, parts: Sequence[pd.DataFrame]
) -> pd.DataFrame:
    index = ordered_index([(name, label) for name in names for label in labels], ["study", level])
    return pd.concat(parts).set_axis(index)


def _cohort(
    analysis: Analysis, done: CrossFit, index: int
) -> tuple[Cohort, np.ndarray, np.ndarray, np.ndarray]:
    """A rule's cohort, with its patients' terms, held-out effects and folds."""
    trials, studies = analysis.trials, analysis.trials.pairs[index].studies
    rows = scored_rows(trials, index, analysis.plan)
    cohort = Cohort.of_rule(trials, index, done.held, analysis.plan, analysis.recipe.arms)
    x = analysis.complete.population(index).take(rows).for_learning().x
    return cohort, x, done.held.effect[index][:, rows], done.folds(studies)[:, rows]


def _group_events(cohort: Cohort, found: Targeting, plan: Plan) -> list[Events]:
    """The events behind each group's effect, which is the plus arm's advantage."""
    effect = replace(cohort, quantities=(Quantity(Label("benefit"), PLUS, MINUS),))
    masses = cohort.mass * np.maximum(found.members, 1e-12).transpose(2, 0, 1)
    return [Events.count(effect, own, plan, np.zeros(1)) for own in masses]


def most_groups(analysis: Analysis) -> int:
    """The number of groups of predicted effect that the smallest rule can fill."""
    return max(min(pair.size(analysis.trials) for pair in analysis.trials.pairs) // _MIN_GROUP, 2)


def find_heterogeneity(
    analysis: Analysis, done: CrossFit, n_groups: int, notes: list[str]
) -> Findings:
    """The targeting results and the moderators of every rule."""
    design, rules, slopes, events = analysis.recipe.design, [], [], []
    with single_threaded():
        for index in range(len(analysis.fit.rules)):
            cohort, x, effect, folds = _cohort(analysis, done, index)
            rules.append(targeting(cohort, cohort.within_studies(effect.T).T, folds, n_groups))
            by_group = _group_events(cohort, rules[-1], analysis.plan)
            events.append(Events.joined([Events.none(2), *by_group]))
            x, group = cohort.within_studies(x[:, design.written]), cohort.patients.group
            found = []
            for score in map(cohort.contrast, range(len(folds))):
                slope = project(score, x, cohort.mass, group, cohort.compared)
                if (study := cohort.patients.source) is not None:
                    slope = across_studies(slope, score, x, cohort.mass, study)
                found.append(slope)
            estimates, variances, freedom = zip(*(vars(one).values() for one in found), strict=True)
            slopes.append(pooled(np.array(estimates), np.array(variances), list(freedom)))
    if analysis.fit.screened:
        notes = [*notes, "Screened terms are not among the moderators: these data chose them."]
    if any(pair.others for pair in analysis.trials.pairs):
        notes = [*notes, _POOLED_NOTE]
    labels = ["autoc", "calibration", *(f"effect[{k + 1}]" for k in range(n_groups))]
    tables = [limits(rule.summary, ALPHA, own) for rule, own in zip(rules, events, strict=True)]
    if any(own.few.any() for own in events):
        notes = [
            *notes,
            "Some groups have few events. Their intervals allow for it; the tests do not.",
        ]
    return Findings(
        _table(analysis.names, labels, "quantity", tables),
        _table(
            analysis.names, design.written_names, "term", [limits(own, ALPHA) for own in slopes]
        ),
        rules,
        tuple(notes),
    )


def curved_gains(analysis: Analysis, done: CrossFit) -> dict[int, float]:
    """By linear rule, the gain from following the outcome model instead, where that is clear."""
    gains: dict[int, float] = {}
    if analysis.plan.kernel != "linear" or analysis.plan.budget or not done.held.effect:
        return gains
    for index in range(len(analysis.fit.rules)):
        cohort, x, effect, _ = _cohort(analysis, done, index)
        mean = effect.mean(axis=0)
        if (mean - least_squares(x, mean, cohort.mass)).var() > _CURVED_SHARE * mean.var():
            masses = np.broadcast_to(cohort.mass, effect.shape)
            found = measure(cohort.beside(effect >= 0), masses, True, None, 0)
            if -found.estimate[-1] > _CURVED_Z * np.sqrt(found.variance[-1]):
                gains[index] = -found.estimate[-1]
    return gains
