"""The evidence that a rule's own study can share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from itrmodels._arrays.study import Pair
from itrmodels._arrays.study_summary import MAX_LINEAR_TERMS, StudySummary, SummaryMean
from itrmodels._cate.files.writing import FEWEST, is_dominated, summarize, unusual
from itrmodels._cate.model import EffectModel
from itrmodels._diagnostics.donors import MARKED_COLUMNS, endpoint, marks
from itrmodels._meta.estimates import PATIENTS, StudyEstimates, of_difference
from itrmodels._meta.measures import DIFFERENCE, Measure
from itrmodels._meta.network import Network
from itrmodels._meta.patients import StudyPatients
from itrmodels._meta.random_effects import Estimate
from itrmodels._scores.estimates import MOST_FREEDOM
from itrmodels._scores.parallel import single_threaded
from itrmodels._validation.analysis import Analysis


def digest(analysis: Analysis, index: int) -> StudySummary:
    """That of one rule's patients, whatever the fit borrowed and whichever its target."""
    studies = tuple(replace(s, target_weight=np.ones(len(s))) for s in analysis.trials.studies)
    trials, settings = (
        replace(analysis.trials, studies=studies),
        replace(analysis.settings, target=None),
    )
    analysis = replace(analysis, trials=trials, settings=settings)
    pair, names = trials.pairs[index], analysis.design.names
    if len(names) > MAX_LINEAR_TERMS:
        raise ValueError(
            f"Evidence holds at most {MAX_LINEAR_TERMS} terms, not {len(names)}. Use fewer."
        )
    _refuse_few(analysis, index)

    def refuse(column: int) -> ValueError:
        return _exposes(f"the term {names[column]!r}, alone or with others, sets them apart")

    with single_threaded():
        complete, raw = analysis.complete, analysis.trials.patients_of(pair.studies)
        pseudo_outcomes = tuple(replace(study, observed_y=None) for study in complete.studies)
        (rows,), _ = EffectModel(replace(complete, studies=pseudo_outcomes), settings).rows(
            {index: pair}
        )
        observed = np.isin(rows.patients.row, raw.row[~np.isnan(raw.y)])
        regression = summarize(rows, pair.plus, observed, settings.missing_indicators, refuse)
        average, minus, plus = _means(analysis, pair)
    return StudySummary(
        *regression,
        average,
        (minus, plus),
        endpoint(analysis.trials.patients_of(pair.studies), settings),
        marks(analysis.dataset, pair.studies, MARKED_COLUMNS),
    )


def _exposes(cause: str, remedy: str = "Merge its rare values, or leave it out") -> ValueError:
    return ValueError(
        f"The evidence would expose fewer than {FEWEST} patients: {cause}. {remedy}, or save the "
        "rule without evidence."
    )


def _refuse_few(analysis: Analysis, index: int) -> None:
    """Refuse an arm, an outcome or a term that rests on too few."""
    pair, preprocessing, settings = (
        analysis.trials.pairs[index],
        analysis.preprocessing,
        analysis.settings,
    )
    raw, patients = pair.patients(analysis.trials), analysis.sample(index).patients
    units = "patients" if raw.group is None else "groups"
    outcome = f"the outcome {preprocessing.roles.outcome.label!r}"
    columns = np.setdiff1d(
        np.flatnonzero(patients.varies_within_study),
        [*settings.missing_indicators, *settings.cost_only_columns],
    )
    for arm in pair.arms:
        members = (raw.arm == arm) & ~np.isnan(raw.y)
        own, seen = patients.take(members), raw.take(members)
        where = f"{units} in arm {preprocessing.arms[arm]!r}"
        if (count := raw.count_units(members)) < FEWEST:
            raise _exposes(f"there are only {count} {where}", "Wait for more")
        count = unusual(seen, seen.y)
        if seen.event is not None:
            count = seen.count_units(seen.event & (seen.y <= settings.horizon))
        if 0 < count < FEWEST:
            raise _exposes(f"{outcome} sets only {count} {where} apart", "Wait for more")
        if count and is_dominated(own.y, own.weight / own.probability, own.group):
            cause = (
                f"in arm {preprocessing.arms[arm]!r}, a few values or weights of {outcome} dominate"
            )
            raise _exposes(cause, "Check or transform them")
        for column in columns:
            if (count := unusual(own, own.observed_x[:, column])) < FEWEST:
                term = analysis.design.names[column]
                raise _exposes(f"the term {term!r} sets only {count} {where} apart")


def _means(analysis: Analysis, pair: Pair) -> tuple[SummaryMean, SummaryMean, SummaryMean]:
    """The plus arm's mean less the minus arm's, and each arm's, as in ``average_effects``."""
    trials, settings, outcome = (
        analysis.trials,
        analysis.settings,
        analysis.preprocessing.roles.outcome.label,
    )
    measure, comparison = Measure.of(DIFFERENCE, trials.family, settings, outcome), pair.arms[::-1]
    differences, means, sizes = [], [], []
    for number in pair.studies:
        patients = StudyPatients(number, trials.studies[number], settings)
        study = patients.estimates(np.ones(len(patients.study), dtype=bool), measure, adjust=True)
        if study is None or study.table is None or not study.has(comparison):
            continue
        effects, both = study.effects, [study.effects.arms.index(arm) for arm in pair.arms]
        differences.append(effects.difference(comparison))
        # An arm whose outcome is constant has no variance, which a file cannot hold.
        variance = np.maximum(effects.covariance[both, both], 1e-6 * differences[-1].variance)
        df = [differences[-1].df] * 2
        means.append(list(map(Estimate, effects.estimate[both], variance, df)))
        sizes.append(study.table.size[both])
    if not differences:
        raise ValueError(
            f"The outcome {outcome!r} does not vary within the arms, so the effect has no standard "
            "error. Save the rule without evidence."
        )
    raw, size = pair.patients(trials), np.array(sizes)
    units = [raw.count_units((raw.arm == arm) & ~np.isnan(raw.y)) for arm in pair.arms]
    minus, plus = (_pooled([own[k] for own in means], size[:, k].sum(), units[k]) for k in (0, 1))
    return _pooled(differences, (1 / (1 / size).sum(axis=1)).sum(), sum(units)), minus, plus


def _pooled(estimates: Sequence[Estimate], size: float, units: int) -> SummaryMean:
    studies = [
        StudyEstimates(study=k, source=PATIENTS, effects=of_difference((0, 1), estimate))
        for k, estimate in enumerate(estimates)
    ]
    estimate, variance, df = Network(studies, "reml").estimate((0, 1))
    return SummaryMean(
        float(estimate), float(variance), float(min(df, MOST_FREEDOM)), float(size), units
    )
