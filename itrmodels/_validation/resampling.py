"""The refit bootstrap, and the comparison of several models on the same repeated splits."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.folds import independent_units, shuffled_strata
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials
from itrmodels._data.dataset import Dataset
from itrmodels._diagnostics.weights import check_weights
from itrmodels._nuisance.propensity import with_weights
from itrmodels._policy.pipeline import learn
from itrmodels._scores.crossfit import (
    MIN_OBSERVED,
    HeldOut,
    Split,
    apply_fit,
    divide,
    has_outcomes,
    model_outcomes,
    recommendations,
)
from itrmodels._scores.few_events import Events
from itrmodels._scores.parallel import run_all
from itrmodels._scores.scores import RULE, AIPWScores, once
from itrmodels._solver.kernels import Decision
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels._validation.evaluation_options import Endpoint, outcome_label, quantity_name
from itrmodels._validation.tabulation import missing_outcome_notes
from itrmodels.exceptions import (
    ConvergenceWarning,
    MissingDataWarning,
    ResamplingWarning,
    listing,
    warn,
)


@dataclass(frozen=True)
class Replicate:
    """One refit. ``sizes`` is each rule's root mean square f(x) over all its patients."""

    decisions: list[Decision]
    screened: tuple[int, ...]
    sizes: NDArray
    estimates: NDArray


@dataclass(frozen=True)
class Replicates:
    """The refits that worked, by number, and the cause for each that did not."""

    done: dict[int, Replicate]
    failures: dict[int, str]
    retuned: bool

    @property
    def failure_note(self) -> str:
        """The count and causes of failures, or an empty text."""
        if not self.failures:
            return ""
        causes = Counter(self.failures.values()).most_common(3)
        return (
            f"{len(self.failures)} of {len(self.done) + len(self.failures)} bootstrap replicates "
            f"failed and are left out: {'; '.join(f'{cause} ({n})' for cause, n in causes)}."
        )


def resample_counts(study: Study, rng: np.random.Generator) -> NDArray:
    """How often each patient is drawn. Each arm keeps its number of patients, or of groups."""
    unit, strata = independent_units(study.arm, study.group)
    drawn = [rng.choice(rows, len(rows)) for rows in shuffled_strata(strata, rng)]
    return np.bincount(np.concatenate(drawn), minlength=len(strata))[unit]


def rule_sizes(decisions: list[Decision], trials: Trials) -> NDArray:
    """Each rule's root mean square f(x) over its patients."""
    pairs = zip(decisions, trials.pairs, strict=True)
    return np.sqrt([np.mean(f(pair.patients(trials).x) ** 2) for f, pair in pairs])


def _refit(trials: Trials, settings: Settings, seed: tuple[int, int]) -> Replicate:
    rng = np.random.default_rng(seed)
    counts = [resample_counts(study, rng) for study in trials.studies]
    # A patient's copies are one row with a weight, so no fold can separate them.
    repeated = [
        replace(s, weight=s.weight * c) for s, c in zip(trials.studies, counts, strict=True)
    ]
    in_bag = replace(trials, studies=tuple(repeated)).take([c > 0 for c in counts])
    in_bag, out_of_bag = with_weights(in_bag, settings), trials.take([c == 0 for c in counts])
    fit = learn(in_bag, settings)
    if not fit.converged:
        raise ValueError("the optimizer did not converge")
    if any(len(np.unique(pair.patients(out_of_bag).arm)) < 2 for pair in trials.pairs):
        raise ValueError("an arm had no out-of-bag patients")
    held, labels = once(apply_fit(fit, in_bag, out_of_bag, settings)), range(trials.n_arms)
    estimates = [
        AIPWScores.of_rule(out_of_bag, k, held, settings, labels).estimate()
        for k in range(len(fit.rules))
    ]
    decisions = [rule.decision for rule in fit.rules]
    sizes = rule_sizes(decisions, trials.with_candidates(fit.screened))
    return Replicate(decisions, fit.screened, sizes, np.array(estimates))


def _refit_or_cause(trials: Trials, settings: Settings, seed: tuple[int, int]) -> Replicate | str:
    try:
        return _refit(trials, settings, seed)
    except Exception as error:  # a user's estimator may raise anything; the caller reports it
        return f"{type(error).__name__}: {error}"


def refit_bootstrap(
    analysis: Analysis, n_boot: int, retune: bool, seed: int, n_jobs: int | None
) -> Replicates:
    """Refit on resamples drawn within study and arm, and score on the patients left out."""
    settings = analysis.settings if retune else analysis.fit.freeze(analysis.settings)
    task = partial(_refit_or_cause, analysis.trials, settings)
    results = dict(
        enumerate(run_all(task, [(seed, b) for b in range(n_boot)], n_jobs, "Bootstrap"))
    )
    replicates = Replicates(
        {b: result for b, result in results.items() if isinstance(result, Replicate)},
        {b: result for b, result in results.items() if isinstance(result, str)},
        retune,
    )
    if len(replicates.done) < 2:
        raise ValueError(f"{replicates.failure_note} Too few remain for a standard error.")
    if replicates.failures:
        warn(replicates.failure_note, ResamplingWarning)
    return replicates


def scaled_coefficients(analysis: Analysis, replicates: Replicates) -> NDArray:
    """(replicate, rule, term) coefficients, each refit scaled to the fitted rule's size.

    The terms are the fitted rule's; one that a refit's screen passed over is 0.
    """
    fit, fixed = analysis.fit, len(analysis.preprocessing.design.names)
    decisions = [rule.decision for rule in fit.rules]
    sizes = rule_sizes(decisions, analysis.trials.with_candidates(fit.screened))
    shape = (
        len(replicates.done),
        len(decisions),
        1 + fixed + len(analysis.preprocessing.roles.candidates),
    )
    draws = np.zeros(shape)
    for draw, replicate in zip(draws, replicates.done.values(), strict=True):
        columns = [*range(1 + fixed), *(1 + fixed + k for k in replicate.screened)]
        draw[:, columns] = [np.r_[f.intercept, f.coef] for f in replicate.decisions]
        draw *= (sizes / np.where(replicate.sizes > 0, replicate.sizes, 1))[:, None]
    fitted = [*range(1 + fixed), *(1 + fixed + k for k in fit.screened)]
    return analysis.folding.coefficients(draws[:, :, fitted])


def count_events(analysis: Analysis, variance: NDArray) -> Events:
    """The events behind the fitted rules' quantities, which have this (rule, quantity) variance."""
    trials, settings, parts = analysis.trials, analysis.settings, []
    means = [np.zeros((len(trials.patients_of(pair.studies)), 2)) for pair in trials.pairs]
    y = [study.y for study in analysis.complete.studies]
    held = once(HeldOut(y, means, recommendations(analysis.fit, trials)))
    for index, own in enumerate(variance):
        cohort = AIPWScores.of_rule(trials, index, held, settings, analysis.preprocessing.arms)
        parts.append(Events.count(cohort, cohort.mass[None], settings, own))
    return Events.joined(parts)


Entry = tuple[Dataset, Settings]


@dataclass(frozen=True)
class SplitResults:
    """``draws`` has a row for each split and columns (study, model, value or benefit).

    ``agreement`` has a row for each split and columns (study, model, versus). ``quantity`` says
    what a value is, from 0.3.0 on.
    """

    draws: pd.DataFrame
    agreement: pd.DataFrame
    arms: tuple[Any, ...]
    outcome: str
    direction: int
    test_size: float
    notes: tuple[str, ...]
    quantity: str = ""


def _on_common_patients(entries: Mapping[Any, Entry]) -> tuple[list[Trials], list[str]]:
    """Each model's trials, cut to the patients whom all can use."""
    (first_name, (first, first_plan)), *_ = entries.items()

    def refuse(name: Any, what: str) -> ValueError:
        return ValueError(
            f"The models {first_name!r} and {name!r} differ in their {what}, so they cannot be "
            "paired. Build them on one frame, changing only the method, the terms or the tuning."
        )

    def layout(dataset: Dataset) -> list:
        preprocessing = dataset.preprocessing
        return [
            (
                [preprocessing.studies[k] for k in p.studies],
                preprocessing.arms[p.minus],
                preprocessing.arms[p.plus],
            )
            for p in preprocessing.pairs
        ]

    for name, (dataset, _) in entries.items():
        if len(dataset.frame) != len(first.frame) or layout(dataset) != layout(first):
            raise refuse(name, "rows, studies, arms or comparator")
    used = np.array([dataset.used for dataset, _ in entries.values()])
    common, notes = np.logical_and.reduce(used), []
    if lost := int(used.any(axis=0).sum() - common.sum()):
        notes.append(f"{lost} patients whom only some models can use are left out of all.")
        warn(notes[0], MissingDataWarning)
    cut = [d.trials.take([common[s.row] for s in d.trials.studies]) for d, _ in entries.values()]
    for (name, (dataset, settings)), trials in zip(entries.items(), cut, strict=True):
        one, other = replace(first, trials=cut[0]), replace(dataset, trials=trials)
        if what := what_differs((one, first_plan), (other, settings)):
            raise refuse(name, what)
        for mine, theirs in zip(trials.studies, cut[0].studies, strict=True):
            every = range(trials.n_arms)
            if not np.array_equal(
                settings.signed_costs(every, mine.x), first_plan.signed_costs(every, theirs.x)
            ):
                raise refuse(name, "cost")
    return cut, notes


def what_differs(first: Entry, second: Entry) -> str:
    """What keeps two models from being paired by patient; empty if nothing does."""
    (one, settings), (other, other_plan) = first, second
    if settings.direction != other_plan.direction:
        return "larger_is_better"
    if (settings.horizon, settings.estimand) != (other_plan.horizon, other_plan.estimand):
        return "horizon or estimand"
    sizes = [[len(study) for study in dataset.trials.studies] for dataset in (one, other)]
    if sizes[0] != sizes[1]:
        return f"patients or studies ({listing(sizes[0])} against {listing(sizes[1])} patients)"
    for mine, theirs in zip(one.trials.studies, other.trials.studies, strict=True):
        if (
            [one.preprocessing.arms[a] for a in mine.arm]
            != [other.preprocessing.arms[a] for a in theirs.arm]
            or not np.allclose(mine.y, theirs.y, 1e-12, 0, equal_nan=True)
            or not mine.has_same_events(theirs)
        ):
            return "outcomes or rows' order"
        if not np.array_equal(_partition(mine.group), _partition(theirs.group)):
            return "groups"
    return ""


def _partition(labels: NDArray | None) -> Any:
    return None if labels is None else pd.factorize(labels)[0]


def _judging_trials(cut: Sequence[Trials], entries: Sequence[Entry]) -> Trials:
    """The first model's trials with every model's terms, from which all get the same scores."""
    names = [name for dataset, _ in entries for name in dataset.preprocessing.design.names]
    distinct = [names.index(name) for name in dict.fromkeys(names)]
    studies = [
        replace(same[0], x=np.hstack([study.x for study in same])[:, distinct])
        for same in zip(*(trials.studies for trials in cut), strict=True)
    ]
    return replace(cut[0], studies=tuple(studies))


def _draw_split(trials: Trials, test_size: float, rng: np.random.Generator) -> Split:
    split = []
    for study in trials.studies:
        unit, strata = independent_units(study.arm, study.group)
        held, unseen = np.zeros(len(strata), dtype=bool), np.bincount(unit, ~np.isnan(study.y)) == 0
        # Observed outcomes go first, dealt evenly, so that a sparse outcome reaches both sides.
        for rows in shuffled_strata(strata, rng):
            rows = rows[np.argsort(unseen[rows], kind="stable")]
            held[rows] = np.diff(np.floor(test_size * np.arange(len(rows) + 1) + 0.5)) > 0
        split.append(held[unit])
    return split


def _score_split(
    judge: tuple[Trials, Settings],
    models: Sequence[tuple[Trials, Settings]],
    rules: list[int],
    split: Split,
) -> tuple[NDArray, NDArray, int]:
    """Value and benefit by rule and strategy, agreement by rule and pair, and unconverged fits."""
    choices, unconverged = [], 0
    for trials, settings in models:
        train, test = divide(trials, split)
        fit = learn(train, settings)
        unconverged += not fit.converged
        choices.append(recommendations(fit, test))
    train, test = divide(judge[0], split)
    held = model_outcomes(train, test, judge[1])
    everyone = [[np.full_like(plus, arm) for plus in choices[0]] for arm in (False, True)]
    strategies = [once(replace(held, plus=plus)) for plus in everyone + choices]
    estimates, agreement = [], []
    for index in rules:
        cohorts = [
            AIPWScores.of_rule(test, index, s, judge[1], range(test.n_arms)) for s in strategies
        ]
        estimates.append([cohort.estimate()[:2] for cohort in cohorts])
        chosen = [cohort.policies[:, cohort.compared, RULE] for cohort in cohorts[2:]]
        agreement.append([np.mean(a == b) for a, b in combinations(chosen, 2)])
    return np.ravel(estimates), np.ravel(agreement), unconverged


def run_splits(
    entries: Mapping[Any, Entry],
    n_splits: int,
    test_size: float,
    endpoint: Endpoint | None,
    seed: int,
    n_jobs: int | None,
) -> SplitResults:
    """Fit every model on each training part, and score all alike on the test part."""
    cut, notes = _on_common_patients(entries)
    first, plans = next(iter(entries.values()))[0], [settings for _, settings in entries.values()]
    preprocessing = first.preprocessing
    label = outcome_label(preprocessing.roles.outcome.label, cut[0], plans[0])
    least = int(
        np.ceil(max(2 / test_size, max(settings.cv for settings in plans) / (1 - test_size)))
    )
    preprocessing.require_patients(cut[0], least, f"splits with test_size={test_size}")
    cut = [with_weights(trials, settings) for trials, settings in zip(cut, plans, strict=True)]
    notes += check_weights(cut[0], plans[0], preprocessing)
    judge = _judging_trials(cut, list(entries.values()))
    judging = replace(plans[0], keeps_missing=any(settings.keeps_missing for settings in plans))
    if endpoint is not None:
        judge, judging, label, found = endpoint.applied(first.frame, judge, judging, preprocessing)
        label = outcome_label(label, judge, judging)
        notes += found + missing_outcome_notes(judge, judging, preprocessing.rule_names, label)
    rules = [
        index
        for index, pair in enumerate(judge.pairs)
        if has_outcomes(pair.patients(judge), pair.arms, min(least, MIN_OBSERVED))
    ]
    columns, pairs = [], []
    for index in rules:
        name, pair = preprocessing.rule_names[index], judge.pairs[index]
        everyone = [f"All {preprocessing.arms[arm]}" for arm in (pair.minus, pair.plus)]
        if clash := set(everyone) & set(entries):
            raise ValueError(
                f"The name {listing(clash)} is taken by a treat-everyone row. Change it."
            )
        columns += [(name, m, q) for m in [*everyone, *entries] for q in ("value", "benefit")]
        pairs += [(name, later, earlier) for earlier, later in combinations(entries, 2)]
    splits = [
        _draw_split(judge, test_size, np.random.default_rng([seed, k])) for k in range(n_splits)
    ]
    task = partial(_score_split, (judge, judging), list(zip(cut, plans, strict=True)), rules)
    draws, agreement, unconverged = zip(*run_all(task, splits, n_jobs, "Comparing"), strict=True)
    if sum(unconverged):
        notes.append(f"{sum(unconverged)} of {n_splits * len(plans)} fits did not converge.")
        warn(notes[-1], ConvergenceWarning)
    return SplitResults(
        pd.DataFrame(
            np.array(draws), columns=ordered_index(columns, ["study", "model", "quantity"])
        ),
        pd.DataFrame(
            np.array(agreement), columns=ordered_index(pairs, ["study", "model", "versus"])
        ),
        preprocessing.arms,
        label,
        judging.direction,
        test_size,
        tuple(notes),
        quantity_name(label if endpoint else preprocessing.roles.outcome.label, judge, judging)
        + ", net of cost" * any(judging.cost.values()),
    )
