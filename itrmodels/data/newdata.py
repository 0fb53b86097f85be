"""New patients on whom to evaluate a fitted rule."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.data.dataset import Dataset
from itrmodels.data.frames import as_frame, is_by_study
from itrmodels.data.request import study_keys
from itrmodels.data.reuse import refuse_training_patients
from itrmodels.data.rows import usable_rows
from itrmodels.exceptions import DesignWarning, MissingDataWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.names import find_column
from itrmodels.trials.study import Trials


def new_trials(dataset: Dataset, data: Any) -> tuple[pd.DataFrame, Trials, list[str]]:
    """New patients through the training recipe: their frame, their arrays and notes."""
    recipe, frame = dataset.recipe, as_frame(data)
    request = recipe.request
    if is_by_study(data) and request.study is not None:
        frame[request.study] = study_keys(frame)
    elif len(recipe.studies) == 1 and request.study and find_column(frame, request.study) is None:
        frame = frame.assign(**{str(request.study): recipe.studies[0]})
    if request.missing == "keep":
        frame = _with_unmeasured(frame, dataset)
    rows = usable_rows(frame, np.ones(len(frame), dtype=bool), request)
    if rows.note:
        warn(rows.note, MissingDataWarning)
    trials = replace(dataset.trials, studies=recipe.split(frame, rows))
    for label, old, new in zip(recipe.studies, dataset.trials.studies, trials.studies, strict=True):
        if foreign := [recipe.arms[arm] for arm in np.setdiff1d(new.arm, old.arm)]:
            raise ValueError(
                f"Column {request.treatment!r} has the arm {listing(foreign)} in study {label!r}, "
                "which had no such arm in the fit. Check the study and arm labels."
            )
    dataset.require_patients(trials, 2, "an evaluation")
    refuse_training_patients(dataset, frame, trials)
    doubts = [doubt for doubt in rows.doubts if doubt not in dataset.notes]
    for doubt in doubts:
        warn(doubt, DesignWarning)
    return frame, trials, [rows.note] * bool(rows.note) + doubts


def _with_unmeasured(frame: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """The frame with an empty column for each absent one that these studies never measured."""
    recipe, request = dataset.recipe, dataset.recipe.request
    present = (
        [0] if request.study is None else Column.read(frame, request.study).codes(recipe.studies)
    )
    unmeasured = [set(dataset.unmeasured(k)) for k in np.unique(present) if k >= 0]
    absent = [name for name in request.covariates if find_column(frame, name) is None]
    return frame.assign(**{name: np.nan for name in absent if all(name in u for u in unmeasured)})
