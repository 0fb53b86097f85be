"""Rubin's rules for what each kind of result holds."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from itrmodels._estimands.heterogeneity import ALPHA, Findings
from itrmodels._meta.averages import Averages
from itrmodels._meta.estimates import ArmEstimates, StudyEstimates
from itrmodels._meta.network import combined
from itrmodels._scores.estimates import Estimates, Precise, limits, rubin
from itrmodels._scores.few_events import Events

Record = TypeVar("Record")
_LEAK = (
    "If the imputation model used the outcome, a held-out patient's imputed covariates reflect "
    "their outcome, which can make a rule look better than it is."
)


def _notes(results: Sequence[Estimates] | Sequence[Findings]) -> tuple[str, ...]:
    combining = f"{len(results)} imputed data sets were combined by Rubin's rules."
    return combining, _LEAK, *dict.fromkeys(note for own in results for note in own.notes)


def _mean_of(records: Sequence[Record]) -> Record:
    """The first dataclass, with each array of numbers replaced by its mean over them all."""
    first: Any = records[0]
    if any(record is None for record in records):
        return first
    means = {
        field.name: np.mean([getattr(record, field.name) for record in records], axis=0)
        for field in fields(first)
        if isinstance(own := getattr(first, field.name), np.ndarray) and own.dtype != bool
    }
    return replace(first, **means)


def _events(events: Sequence[Events], each: Sequence[Precise]) -> Events:
    """For the intervals of few events. The patients count for less, as the variance has grown."""
    mean, total = _mean_of(events), rubin(each).variance
    within = np.mean([own.variance for own in each], axis=0)
    kept = np.divide(within, total, out=np.ones(len(total)), where=total > 0)
    return replace(mean, size=mean.size * kept[:, None])


def combined_estimates(results: Sequence[Estimates]) -> Estimates:
    """Those of evaluations."""
    first, each = results[0], []
    for own in results:
        estimate, se = own.table[["estimate", "se"]].to_numpy().T
        df = np.full(len(se), np.inf) if own.freedom is None else own.freedom
        each.append(Precise(estimate, se**2, df))
    pooled, events = rubin(each), [own.events for own in results if own.events is not None]
    return replace(
        first,
        table=first.table.assign(estimate=pooled.estimate, se=np.sqrt(pooled.variance)),
        nobs=(sum((own.nobs for own in results[1:]), first.nobs) / len(results))
        .round()
        .astype(int),
        notes=_notes(results),
        freedom=pooled.freedom,
        events=_events(events, each) if len(events) == len(results) else None,
        first_imputation=first,
    )


def combined_findings(results: Sequence[Findings]) -> Findings:
    """Those on heterogeneity."""
    first, rules, slopes, events = results[0], [], [], []
    for k in range(len(first.rules)):
        each = [own.rules[k] for own in results]
        summaries, curve = [own.summary for own in each], rubin([own.curve for own in each])
        rules.append(replace(_mean_of(each), summary=rubin(summaries), curve=curve))
        slopes.append(rubin([own.slopes[k] for own in results]))
        events.append(_events([own.events[k] for own in results], summaries))
    tests = [limits(rule.summary, ALPHA, own) for rule, own in zip(rules, events, strict=True)]
    return replace(
        first,
        table=pd.concat(tests).set_axis(first.table.index),
        moderators=pd.concat([limits(own, ALPHA) for own in slopes]).set_axis(
            first.moderators.index
        ),
        rules=rules,
        notes=_notes(results),
        slopes=slopes,
        events=events,
    )


def combined_averages(results: Sequence[Averages]) -> Averages:
    """Each study's estimates are combined here, and the pooled ones by their networks."""
    first, subgroups = results[0], {}
    for label in first.subgroups:
        by_study = zip(*(own.subgroups[label] for own in results), strict=True)
        subgroups[label] = [_study(each) for each in by_study]
    overall = [own.overall for own in results if own.overall is not None]
    return replace(
        first,
        subgroups=subgroups,
        overall=combined_averages(overall) if overall else None,
        imputations=results,
    )


def _study(each: Sequence[StudyEstimates]) -> StudyEstimates:
    means = [own.means for own in each if own.means is not None]
    return replace(
        each[0],
        effects=_arms([own.effects for own in each]),
        means=_arms(means) if means else None,
        table=_mean_of([own.table for own in each]),
        is_corrected=any(own.is_corrected for own in each),
    )


def _arms(each: Sequence[ArmEstimates]) -> ArmEstimates:
    """Rubin's rules for a vector, with the degrees of freedom of each difference."""
    mean = _mean_of(each)
    between = (1 + 1 / len(each)) * np.cov([own.estimate for own in each], rowvar=False)
    for (a, first), (b, second) in combinations(enumerate(mean.arms), 2):
        mean.df[a, b] = mean.df[b, a] = combined(own.difference((first, second)) for own in each).df
    return replace(mean, covariance=mean.covariance + between)
