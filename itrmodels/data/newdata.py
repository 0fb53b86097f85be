"""New patients on whom to evaluate a fitted rule."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.dataset import Dataset
from itrmodels.data.frames import as_frame, is_by_study
from itrmodels.data.request import study_keys
from itrmodels.data.rows import complete_rows
from itrmodels.exceptions import MissingDataWarning, listing, warn
from itrmodels.trials.study import Trials


def new_trials(dataset: Dataset, data: Any) -> tuple[pd.DataFrame, Trials, str]:
    """New patients through the training recipe: their frame, their arrays and the rows dropped."""
    recipe, frame = dataset.recipe, as_frame(data)
    request = recipe.request
    if is_by_study(data) and request.study is not None:
        frame[request.study] = study_keys(frame)
    elif len(recipe.studies) == 1 and request.study not in (None, *frame.columns):
        frame = frame.assign(**{str(request.study): recipe.studies[0]})
    rows = complete_rows(frame, np.ones(len(frame), dtype=bool), request)
    if rows.note:
        warn(rows.note, MissingDataWarning)
    trials = replace(dataset.trials, studies=recipe.split(rows))
    for label, old, new in zip(recipe.studies, dataset.trials.studies, trials.studies, strict=True):
        if foreign := [recipe.arms[arm] for arm in np.setdiff1d(new.arm, old.arm)]:
            raise ValueError(
                f"Column {request.treatment!r} has the arm {listing(foreign)} in study {label!r}, "
                "which had no such arm in the fit. Check the study and arm labels."
            )
    dataset.require_patients(trials, 2, "an evaluation")
    _refuse_training_patients(dataset, frame, trials)
    return frame, trials, rows.note


def _fingerprints(frame: pd.DataFrame, trials: Trials, with_index: bool) -> NDArray:
    hashes = []
    for study in trials.studies:
        values = pd.DataFrame(np.column_stack([study.arm, study.y, study.x]))
        if with_index:
            values["label"] = frame.index[study.row].to_flat_index().map(str)
        hashes.append(pd.util.hash_pandas_object(values, index=False).to_numpy())
    return np.concatenate(hashes)


def _refuse_training_patients(dataset: Dataset, frame: pd.DataFrame, trials: Trials) -> None:
    """Refuse more copies of training rows than coarse measurements would give by chance."""
    old = _fingerprints(dataset.frame, dataset.trials, False)
    new = _fingerprints(frame, trials, False)
    copies = np.isin(new, old)
    # A new patient matches some training row about as often as training rows match each other.
    twins = pd.Series(old).duplicated(keep=False).sum()
    y = dataset.trials.studies[0].y
    continuous = np.mean(y != y.round(6)) > 0.9
    chance = (twins + 2 * np.sqrt(twins) + 4) / len(old) * len(new)
    suspicious = copies.sum() > (
        0 if continuous and not twins else chance + 3 * np.sqrt(chance) + 1
    )
    if not suspicious and copies.all():
        labelled = _fingerprints(frame, trials, True)
        suspicious = np.isin(labelled, _fingerprints(dataset.frame, dataset.trials, True)).all()
    if suspicious:
        raise ValueError(
            f"{copies.sum()} of these {len(new)} rows are patients that the rule was trained on, "
            "and scoring it on them would overstate its benefit. Pass only new patients, or call "
            "evaluate() without data to cross-fit."
        )
