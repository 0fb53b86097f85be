"""Columns and covariates that arguments supply beside the training data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.dataset import Dataset
from itrmodels.data.frames import aligned, as_frame, covariate_frame
from itrmodels.data.rows import non_negative
from itrmodels.exceptions import MissingDataWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.design import Design
from itrmodels.formulas.labels import refuse_confusable
from itrmodels.trials.study import Trials

MISSING_GROUP, MAX_GROUPS = "(missing)", 30


def named_or_given(frame: pd.DataFrame, values: Any, role: str) -> Column:
    """The column that ``values`` names, or ``values`` themselves aligned with ``frame``."""
    if isinstance(values, str):
        return Column.read(frame, values)
    series = aligned(values, frame, role)
    return Column.of(series, series.name or role)


def subgroup_labels(column: Column, trials: Trials, role: str) -> list[Any]:
    """The values that these patients have, if they are few enough to be subgroups."""
    levels = column.take(np.concatenate([study.row for study in trials.studies])).levels()
    if len(levels) > MAX_GROUPS:
        raise ValueError(
            f"{role}={column.name!r} has {len(levels)} values ({listing(levels, 3)}), and the "
            f"limit is {MAX_GROUPS}. Group it first, as with pandas.cut."
        )
    refuse_confusable(column.name, levels)
    return levels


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
    """These terms in the target population."""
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
