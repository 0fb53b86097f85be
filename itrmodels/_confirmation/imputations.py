"""Rubin's rules for evaluations, tests of heterogeneity and average effects.

Each function takes a list with one result for each imputed data set.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from itrmodels._estimands.heterogeneity import HeterogeneityTables, interval_tables
from itrmodels._meta.averages import Averages
from itrmodels._meta.estimates import ArmEstimates, StudyEstimates
from itrmodels._meta.network import combined
from itrmodels._scores.estimates import Estimates, UncertainEstimates, rubin
from itrmodels._scores.few_events import EventCounts

Record = TypeVar("Record")
_LEAKAGE_NOTE = (
    "If the imputation model used the outcome, a held-out patient's imputed covariates reflect "
    "their outcome, which can make a rule look better than it is."
)


def _notes(results: Sequence[Estimates] | Sequence[HeterogeneityTables]) -> tuple[str, ...]:
    """Return the notes on multiple imputation, and then the distinct notes of the results."""
    method = f"{len(results)} imputed data sets were combined by Rubin's rules."
    distinct = dict.fromkeys(note for result in results for note in result.notes)
    return method, _LEAKAGE_NOTE, *distinct


def _mean_of(records: Sequence[Record]) -> Record:
    """Return the first dataclass, with each numeric array replaced by its mean over them all."""
    first: Any = records[0]
    if any(record is None for record in records):
        return first
    means = {}
    for field in fields(first):
        values = [getattr(record, field.name) for record in records]
        if isinstance(values[0], np.ndarray) and values[0].dtype != bool:
            means[field.name] = np.mean(values, axis=0)
    return replace(first, **means)


def _combined_events(
    events: Sequence[EventCounts], results: Sequence[UncertainEstimates]
) -> EventCounts:
    """Average the counts, and scale the sample sizes by within variance over total variance."""
    mean = _mean_of(events)
    total = rubin(results).variance
    within = np.mean([result.variance for result in results], axis=0)
    efficiency = np.divide(within, total, out=np.ones(len(total)), where=total > 0)
    return replace(mean, size=mean.size * efficiency[:, None])


def combined_estimates(results: Sequence[Estimates]) -> Estimates:
    """Combine the evaluations of the imputed data sets."""
    first = results[0]
    estimates = []
    for result in results:
        estimate, se = result.table[["estimate", "se"]].to_numpy().T
        df = np.full(len(se), np.inf) if result.df is None else result.df
        estimates.append(UncertainEstimates(estimate, se**2, df))
    pooled = rubin(estimates)
    events = [result.events for result in results if result.events is not None]
    mean_nobs = sum((result.nobs for result in results[1:]), first.nobs) / len(results)
    return replace(
        first,
        table=first.table.assign(estimate=pooled.estimate, se=np.sqrt(pooled.variance)),
        nobs=mean_nobs.round().astype(int),
        notes=_notes(results),
        df=pooled.df,
        events=_combined_events(events, estimates) if len(events) == len(results) else None,
        first_imputation=first,
    )


def combined_heterogeneity(results: Sequence[HeterogeneityTables]) -> HeterogeneityTables:
    """Combine the analyses of heterogeneity of the imputed data sets."""
    first = results[0]
    rules, slopes, events = [], [], []
    for k in range(len(first.rules)):
        targetings = [result.rules[k] for result in results]
        summaries = [targeting.summary for targeting in targetings]
        curve = rubin([targeting.curve for targeting in targetings])
        rules.append(replace(_mean_of(targetings), summary=rubin(summaries), curve=curve))
        slopes.append(rubin([result.slopes[k] for result in results]))
        events.append(_combined_events([result.events[k] for result in results], summaries))
    tests, moderators = interval_tables(rules, events, slopes)
    return replace(
        first,
        table=tests.set_axis(first.table.index),
        moderators=moderators.set_axis(first.moderators.index),
        rules=rules,
        notes=_notes(results),
        slopes=slopes,
        events=events,
    )


def combined_averages(results: Sequence[Averages]) -> Averages:
    """Combine each study's average effects. The meta-analyses are combined later, by network."""
    subgroups = {}
    for label in results[0].subgroups:
        by_study = zip(*(result.subgroups[label] for result in results), strict=True)
        subgroups[label] = list(map(_combined_study, by_study))
    overalls = [result.overall for result in results if result.overall is not None]
    overall = combined_averages(overalls) if overalls else None
    return replace(results[0], subgroups=subgroups, overall=overall, imputations=results)


def _combined_study(results: Sequence[StudyEstimates]) -> StudyEstimates:
    """Combine one study's estimates over the imputed data sets."""
    means = [result.means for result in results if result.means is not None]
    return replace(
        results[0],
        effects=_combined_arms([result.effects for result in results]),
        means=_combined_arms(means) if means else None,
        table=_mean_of([result.table for result in results]),
        is_corrected=any(result.is_corrected for result in results),
    )


def _combined_arms(results: Sequence[ArmEstimates]) -> ArmEstimates:
    """Apply Rubin's rules to the arms' vector, with degrees of freedom for each difference."""
    mean = _mean_of(results)
    between = (1 + 1 / len(results)) * np.cov([result.estimate for result in results], rowvar=False)
    for (a, first), (b, second) in combinations(enumerate(mean.arms), 2):
        difference = combined(result.difference((first, second)) for result in results)
        mean.df[a, b] = mean.df[b, a] = difference.df
    return replace(mean, covariance=mean.covariance + between)
