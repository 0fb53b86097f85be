"""Scoring a rule in a trial of which it knows nothing, with no refit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.checks.harmonization import check_harmonization
from itrmodels.checks.weights import check_weights
from itrmodels.data.dataset import Dataset
from itrmodels.exceptions import MissingDataWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.labels import find_label
from itrmodels.learning.pipeline import Fit
from itrmodels.nuisance.weighting import with_weights
from itrmodels.scoring.crossfit import N_FOLDS
from itrmodels.scoring.estimates import Estimates
from itrmodels.scoring.holdout import HeldOut
from itrmodels.scoring.scores import once
from itrmodels.trials.plan import Plan
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.evaluation import Evaluator, with_own_outcomes
from itrmodels.validation.question import Question


def require_arms(arms: tuple[Any, ...], treatment: Column) -> None:
    """Refuse a trial that lacks one of the rule's arms."""
    present = treatment.levels()
    if lacking := [arm for arm in arms if find_label(arm, present) not in present]:
        raise ValueError(
            f"The rule chooses among {listing(arms)}, but column {treatment.name!r} has "
            f"{listing(present)}, and lacks {listing(lacking)}. If those are other labels for the "
            "same arms, recode them. Otherwise this trial cannot score the rule."
        )


def score_in_trial(
    arms: tuple[Any, ...],
    predict: Callable[[pd.DataFrame], pd.Series],
    model: tuple[Dataset, Plan],
    question: Question,
) -> Estimates:
    """The value of a rule among these ``arms``, by a ``model`` whose comparator is the last."""
    dataset, plan = model
    codes = {dataset.recipe.arms.index(find_label(arm, dataset.recipe.arms)) for arm in arms}
    dataset, recommended = _with_comparisons_among(dataset, codes), np.full(len(dataset.frame), -1)
    labels = Column.of(predict(dataset.frame[dataset.used]), "recommended")
    recommended[dataset.used] = labels.codes(dataset.recipe.arms)
    notes = [dataset.dropped] if dataset.dropped else []
    if labels.missing.any():
        notes.append(f"Dropped {labels.missing.sum()} rows that lack a covariate of the rule.")
    for note in notes:
        warn(note, MissingDataWarning)
    trials = dataset.trials.take([recommended[study.row] >= 0 for study in dataset.trials.studies])
    dataset.recipe.require_patients(trials, N_FOLDS, "an evaluation")
    trials = with_weights(trials, plan)
    evaluator = Evaluator(Analysis(dataset, dataset.trials, plan, Fit((), ()), ()))
    table = evaluator.tabulation(dataset, trials, replace(question, joint=len(arms) > 2))
    table.notes += [*notes, *dataset.notes, *check_harmonization(dataset)]
    table.notes += check_weights(trials, plan, dataset.recipe)
    plus = [recommended[trials.population(k).row] != p.minus for k, p in enumerate(trials.pairs)]
    return table.estimates(with_own_outcomes(once(HeldOut([], [], plus)), table, ()))


def _with_comparisons_among(dataset: Dataset, arms: set[int]) -> Dataset:
    """Without the comparisons of other arms, whose patients still count as the population."""
    recipe = dataset.recipe
    for label, study in zip(recipe.studies, dataset.trials.studies, strict=True):
        if lacking := sorted(arms - set(study.arm.tolist())):
            raise ValueError(
                f"Study {label!r} lacks the rule's arm {listing(recipe.arms[a] for a in lacking)}, "
                "so it cannot score the rule. Leave that study out."
            )
    kept = [k for k, pair in enumerate(recipe.pairs) if set(pair.arms) <= arms]
    pairs, names = tuple(recipe.pairs[k] for k in kept), tuple(recipe.rule_names[k] for k in kept)
    recipe = replace(recipe, pairs=pairs, rule_names=names)
    return replace(dataset, recipe=recipe, trials=replace(dataset.trials, pairs=pairs))
