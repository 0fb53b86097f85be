"""Several models on the same repeated splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.checks.weights import check_weights
from itrmodels.data.dataset import Dataset
from itrmodels.exceptions import ConvergenceWarning, MissingDataWarning, listing, warn
from itrmodels.learning.pipeline import learn
from itrmodels.nuisance.weighting import with_weights
from itrmodels.scoring.crossfit import Split, divide
from itrmodels.scoring.holdout import MIN_OBSERVED, has_outcomes, model_outcomes, recommendations
from itrmodels.scoring.parallel import run_all
from itrmodels.scoring.scores import RULE, Cohort, once
from itrmodels.trials.folds import shuffled_strata, units
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials
from itrmodels.validation.analysis import ordered_index
from itrmodels.validation.question import Endpoint, outcome_label, quantity_name
from itrmodels.validation.tabulation import missing_outcome_notes

Entry = tuple[Dataset, Plan]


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
        recipe = dataset.recipe
        return [
            ([recipe.studies[k] for k in p.studies], recipe.arms[p.minus], recipe.arms[p.plus])
            for p in recipe.pairs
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
    for (name, (dataset, plan)), trials in zip(entries.items(), cut, strict=True):
        one, other = replace(first, trials=cut[0]), replace(dataset, trials=trials)
        if what := what_differs((one, first_plan), (other, plan)):
            raise refuse(name, what)
        for mine, theirs in zip(trials.studies, cut[0].studies, strict=True):
            every = range(trials.n_arms)
            if not np.array_equal(plan.charges(every, mine.x), first_plan.charges(every, theirs.x)):
                raise refuse(name, "cost")
    return cut, notes


def what_differs(first: Entry, second: Entry) -> str:
    """What keeps two models from being paired by patient; empty if nothing does."""
    (one, plan), (other, other_plan) = first, second
    if plan.direction != other_plan.direction:
        return "larger_is_better"
    if (plan.horizon, plan.estimand) != (other_plan.horizon, other_plan.estimand):
        return "horizon or estimand"
    sizes = [[len(study) for study in dataset.trials.studies] for dataset in (one, other)]
    if sizes[0] != sizes[1]:
        return f"patients or studies ({listing(sizes[0])} against {listing(sizes[1])} patients)"
    for mine, theirs in zip(one.trials.studies, other.trials.studies, strict=True):
        if (
            [one.recipe.arms[a] for a in mine.arm] != [other.recipe.arms[a] for a in theirs.arm]
            or not np.allclose(mine.y, theirs.y, 1e-12, 0, equal_nan=True)
            or not mine.ends_like(theirs)
        ):
            return "outcomes or rows' order"
        if not np.array_equal(_partition(mine.group), _partition(theirs.group)):
            return "groups"
    return ""


def _partition(labels: NDArray | None) -> Any:
    return None if labels is None else pd.factorize(labels)[0]


def _judging_trials(cut: Sequence[Trials], entries: Sequence[Entry]) -> Trials:
    """The first model's trials with every model's terms, from which all get the same scores."""
    names = [name for dataset, _ in entries for name in dataset.recipe.design.names]
    distinct = [names.index(name) for name in dict.fromkeys(names)]
    studies = [
        replace(same[0], x=np.hstack([study.x for study in same])[:, distinct])
        for same in zip(*(trials.studies for trials in cut), strict=True)
    ]
    return replace(cut[0], studies=tuple(studies))


def _draw_split(trials: Trials, test_size: float, rng: np.random.Generator) -> Split:
    split = []
    for study in trials.studies:
        unit, strata = units(study.arm, study.group)
        held, unseen = np.zeros(len(strata), dtype=bool), np.bincount(unit, ~np.isnan(study.y)) == 0
        # Observed outcomes go first, dealt evenly, so that a sparse outcome reaches both sides.
        for rows in shuffled_strata(strata, rng):
            rows = rows[np.argsort(unseen[rows], kind="stable")]
            held[rows] = np.diff(np.floor(test_size * np.arange(len(rows) + 1) + 0.5)) > 0
        split.append(held[unit])
    return split


def _score_split(
    judge: tuple[Trials, Plan],
    models: Sequence[tuple[Trials, Plan]],
    rules: list[int],
    split: Split,
) -> tuple[NDArray, NDArray, int]:
    """Value and benefit by rule and strategy, agreement by rule and pair, and unconverged fits."""
    choices, unconverged = [], 0
    for trials, plan in models:
        train, test = divide(trials, split)
        fit = learn(train, plan)
        unconverged += not fit.converged
        choices.append(recommendations(fit, test))
    train, test = divide(judge[0], split)
    held = model_outcomes(train, test, judge[1])
    everyone = [[np.full_like(plus, arm) for plus in choices[0]] for arm in (False, True)]
    strategies = [once(replace(held, plus=plus)) for plus in everyone + choices]
    estimates, agreement = [], []
    for index in rules:
        cohorts = [Cohort.of_rule(test, index, s, judge[1], range(test.n_arms)) for s in strategies]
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
    first, plans = next(iter(entries.values()))[0], [plan for _, plan in entries.values()]
    recipe = first.recipe
    label = outcome_label(recipe.request.outcome.label, cut[0], plans[0])
    least = int(np.ceil(max(2 / test_size, max(plan.cv for plan in plans) / (1 - test_size))))
    recipe.require_patients(cut[0], least, f"splits with test_size={test_size}")
    cut = [with_weights(trials, plan) for trials, plan in zip(cut, plans, strict=True)]
    notes += check_weights(cut[0], plans[0], recipe)
    judge = _judging_trials(cut, list(entries.values()))
    judging = replace(plans[0], keeps_missing=any(plan.keeps_missing for plan in plans))
    if endpoint is not None:
        judge, judging, label, found = endpoint.applied(first.frame, judge, judging, recipe)
        label = outcome_label(label, judge, judging)
        notes += found + missing_outcome_notes(judge, judging, recipe.rule_names, label)
    rules = [
        index
        for index, pair in enumerate(judge.pairs)
        if has_outcomes(pair.patients(judge), pair.arms, min(least, MIN_OBSERVED))
    ]
    columns, pairs = [], []
    for index in rules:
        name, pair = recipe.rule_names[index], judge.pairs[index]
        everyone = [f"All {recipe.arms[arm]}" for arm in (pair.minus, pair.plus)]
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
        recipe.arms,
        label,
        judging.direction,
        test_size,
        tuple(notes),
        quantity_name(label if endpoint else recipe.request.outcome.label, judge, judging)
        + ", net of cost" * any(judging.cost.values()),
    )
