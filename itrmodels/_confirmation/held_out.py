"""The AIPW scores of patients whom a rule did not see: held out of its fit, or in a new trial."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from itrmodels._arrays.settings import Settings
from itrmodels._data.dataset import Dataset
from itrmodels._diagnostics.harmonization import check_harmonization
from itrmodels._diagnostics.weights import check_weights
from itrmodels._formula.columns import Column
from itrmodels._formula.labels import find_label
from itrmodels._nuisance.propensity import with_weights
from itrmodels._policy.pipeline import FittedRules
from itrmodels._scores.crossfit import N_FOLDS, HeldOut, as_one_repeat
from itrmodels._scores.estimates import Estimates
from itrmodels._scores.scores import MINUS, PLUS, RULE, scored_rows
from itrmodels._validation.analysis import Analysis
from itrmodels._validation.evaluation import Evaluator, with_cross_fitted_outcomes
from itrmodels._validation.evaluation_options import EvaluationOptions
from itrmodels._validation.tabulation import Tabulation
from itrmodels.exceptions import MissingDataWarning, listing, warn


def held_out_frame(table: Tabulation, held_out: HeldOut) -> pd.DataFrame:
    """Return the AIPW scores, with a row for each rule, repeat and patient, under their index."""
    preprocessing = table.preprocessing
    is_weighted = preprocessing.roles.weights is not None or table.settings.target is not None
    frames = []
    for name, aipw in table.scores_by_rule(held_out):
        rule = preprocessing.rule_names.index(name)
        rows = aipw.patients.row
        arms = pd.Index([preprocessing.arms[arm] for arm in aipw.arms], tupleize_cols=False)
        effects = held_out.effect[rule][:, scored_rows(table.trials, rule, table.settings)]
        for repeat, effect in enumerate(effects):
            weight, scores = aipw.scores(repeat, aipw.weight, augmented=True)
            columns: dict[str, Any] = {
                "rule": [name] * len(rows),
                "repeat": repeat,
                "fold": table.folds[repeat, rows],
                "recommended": arms[aipw.policies[repeat, :, RULE]],
                "effect": effect,
                "score": scores[:, RULE],
                f"score[{arms[0]}]": scores[:, MINUS],
                f"score[{arms[1]}]": scores[:, PLUS],
            }
            if is_weighted:
                columns["weight"] = weight[:, 0]
            frames.append(pd.DataFrame(columns, table.frame.index[rows]).iloc[np.argsort(rows)])
    frame = pd.concat(frames)
    return frame[sorted(frame.columns, key=lambda column: column == "weight")]  # weight comes last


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
    model: tuple[Dataset, Settings],
    options: EvaluationOptions,
) -> Estimates:
    """Estimate in a new trial the value of a fixed rule, which ``predict``s one of these ``arms``.

    ``model`` holds the trial's data and settings, with the last of the arms as its comparator.
    """
    dataset, settings = model
    trial_arms = dataset.preprocessing.arms
    codes = {trial_arms.index(find_label(arm, trial_arms)) for arm in arms}
    dataset = _with_comparisons_among(dataset, codes)
    labels = Column.of(predict(dataset.frame[dataset.used]), "recommended")
    recommended = np.full(len(dataset.frame), -1)
    recommended[dataset.used] = labels.codes(trial_arms)
    notes = [dataset.dropped] if dataset.dropped else []
    if labels.missing.any():
        notes.append(f"Dropped {labels.missing.sum()} rows that lack a covariate of the rule.")
    for note in notes:
        warn(note, MissingDataWarning)
    trials = dataset.trials.take([recommended[study.row] >= 0 for study in dataset.trials.studies])
    dataset.preprocessing.require_patients(trials, N_FOLDS, "an evaluation")
    trials = with_weights(trials, settings)
    # No rule is learned in this trial, so its analysis has an empty fit.
    evaluator = Evaluator(
        Analysis(dataset, dataset.trials, settings, fit=FittedRules((), ()), notes=())
    )
    table = evaluator.tabulation(dataset, trials, replace(options, joint=len(arms) > 2))
    table.notes += [*notes, *dataset.notes, *check_harmonization(dataset)]
    table.notes += check_weights(trials, settings, dataset.preprocessing)
    plus = [recommended[trials.population(k).row] != p.minus for k, p in enumerate(trials.pairs)]
    decisions = as_one_repeat(HeldOut(y=[], means=[], plus=plus))
    return table.estimates(with_cross_fitted_outcomes(decisions, table, screened=()))


def _with_comparisons_among(dataset: Dataset, arms: set[int]) -> Dataset:
    """Drop the comparisons of any other arms. Their patients still count in the population."""
    preprocessing = dataset.preprocessing
    for label, study in zip(preprocessing.studies, dataset.trials.studies, strict=True):
        if lacking := [preprocessing.arms[arm] for arm in sorted(arms) if arm not in study.arm]:
            raise ValueError(
                f"Study {label!r} lacks the rule's arm {listing(lacking)}, "
                "so it cannot score the rule. Leave that study out."
            )
    rules = [k for k, pair in enumerate(preprocessing.pairs) if set(pair.arms) <= arms]
    pairs = tuple(preprocessing.pairs[k] for k in rules)
    names = tuple(preprocessing.rule_names[k] for k in rules)
    preprocessing = replace(preprocessing, pairs=pairs, rule_names=names)
    trials = replace(dataset.trials, pairs=pairs)
    return replace(dataset, preprocessing=preprocessing, trials=trials)
