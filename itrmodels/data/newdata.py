"""Columns and patients that arrive after the model was built."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.columns import Column
from itrmodels.data.dataset import Dataset
from itrmodels.data.design import Design
from itrmodels.data.frames import aligned, as_frame, covariate_frame, is_by_study
from itrmodels.data.request import study_keys
from itrmodels.data.rows import complete_rows, non_negative
from itrmodels.data.study import Trials
from itrmodels.exceptions import MissingDataWarning, listing, warn


def named_or_given(frame: pd.DataFrame, values: Any, role: str) -> Column:
    """The column that ``values`` names, or ``values`` themselves aligned with ``frame``."""
    if isinstance(values, str):
        return Column.read(frame, values)
    series = aligned(values, frame, role)
    return Column.of(series, series.name or role)


def patient_frame(data: Any, design: Design) -> pd.DataFrame:
    """New patients as a frame. An array holds the design's data columns, in order."""
    if not isinstance(data, np.ndarray | list):
        frame = as_frame(data)
        return frame if set(design.columns) <= set(frame.columns) else frame.rename(columns=str)
    if len(data) and isinstance(data[0], dict):
        return pd.DataFrame(data)
    single = np.ndim(data) == 1 and len(design.columns) > 1
    frame = covariate_frame([data] if single else data)
    if frame.shape[1] != len(design.columns):
        raise ValueError(
            f"The array has {frame.shape[1]} columns, but the rule reads {len(design.columns)}: "
            f"{listing(design.columns, 12)}. Pass those, or a frame with named columns."
        )
    return frame.set_axis(design.columns, axis=1)


def target_matrix(target: Any, design: Design) -> NDArray:
    """The rule's terms in the target population."""
    frame = patient_frame(target, design)
    try:
        x, complete = design.transform(frame)
    except ValueError as error:
        raise ValueError(f"In target: {error}") from None
    if len(x) < 2:
        raise ValueError(f"target needs at least two complete rows, and has {len(x)}.")
    if not complete.all():
        warn(
            f"Dropped {(~complete).sum()} of the target's {len(frame)} rows for missing values.",
            MissingDataWarning,
        )
    return x


def candidate_names(candidates: Any, design_names: Sequence[str] = ()) -> tuple[str, ...]:
    """The distinct candidate moderators that are not terms already."""
    if isinstance(candidates, str) or not all(isinstance(name, str) for name in candidates):
        raise TypeError(f"The candidates must be a list of column names, not {candidates!r}.")
    names = tuple(name for name in dict.fromkeys(candidates) if name not in design_names)
    if not names:
        raise ValueError("There are no candidates to screen, beyond the rule's own terms.")
    return names


def fusion_multipliers(dataset: Dataset, fusion_weights: Any) -> NDArray:
    """One multiplier of kappa for each row of the frame."""
    used = dataset.used
    if callable(fusion_weights):
        frame = dataset.frame[used].copy()
        column = named_or_given(frame, fusion_weights(frame), "fusion_weights")
    else:
        column = named_or_given(dataset.frame, fusion_weights, "fusion_weights").take(used)
    if column.missing.any():
        raise ValueError(
            f"fusion_weights ({column.name!r}) is missing for {column.missing.sum()} patients. "
            "Fill it in: 1 borrows as usual, and 0 not at all."
        )
    weights = np.ones(len(used))
    weights[used] = non_negative(column, "fusion_weights")
    return weights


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
