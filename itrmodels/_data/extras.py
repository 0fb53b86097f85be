"""Columns, covariates and secondary outcomes that arguments supply beside the training data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.family import Family
from itrmodels._arrays.study import Trials
from itrmodels._data.dataset import Dataset
from itrmodels._data.frames import aligned, as_frame, covariate_frame
from itrmodels._data.rows import non_negative
from itrmodels._data.surv import Surv, attach_surv, check_event_codes, learn_response, read_response
from itrmodels._formula.columns import Column, read_columns
from itrmodels._formula.design import Design
from itrmodels._formula.formula import FormulaReader
from itrmodels._formula.labels import refuse_confusable
from itrmodels.exceptions import DesignWarning, MissingDataWarning, listing, warn

MISSING_GROUP, MAX_GROUPS = "(missing)", 30


def named_or_given(frame: pd.DataFrame, values: Any, role: str) -> Column:
    """Return the column that ``values`` names, or the values themselves aligned with ``frame``."""
    if isinstance(values, str):
        return Column.read(frame, values)
    series = aligned(values, frame, role)
    return Column.of(series, series.name or role)


def subgroup_labels(column: Column, trials: Trials, role: str) -> list[Any]:
    """Return a column's values among these patients, and refuse too many for subgroups."""
    levels = column.take(np.concatenate([study.row for study in trials.studies])).levels()
    if len(levels) > MAX_GROUPS:
        raise ValueError(
            f"{role}={column.name!r} has {len(levels)} values ({listing(levels, 3)}), and the "
            f"limit is {MAX_GROUPS}. Group it first, as with pandas.cut."
        )
    refuse_confusable(column.name, levels)
    return levels


def patient_frame(data: Any, design: Design) -> pd.DataFrame:
    """Read new patients as a frame. An array holds the design's data columns, in order."""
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
    """Build the design matrix of the target population."""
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
    """Read ``fusion_weights`` as one multiplier of kappa for each row of the frame."""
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


@dataclass(frozen=True)
class Outcome:
    """A secondary outcome: the ``trials`` with it in place of their own, and any ``cautions``."""

    label: str
    trials: Trials
    cautions: Sequence[str] = ()

    @classmethod
    def read(
        cls, frame: pd.DataFrame, outcome: Any, trials: Trials, studies: Sequence[Any]
    ) -> "Outcome":
        """Read a column name, values, a ``Surv``, or the text ``"Surv(time, event)"``."""
        rows = np.concatenate([study.row for study in trials.studies])
        if isinstance(outcome, Surv):
            frame = frame.copy()
            response = attach_surv(frame, outcome)
        elif (
            isinstance(outcome, str)
            and outcome.lstrip().startswith("Surv(")
            and outcome not in frame
        ):
            response = FormulaReader(frame, {}).response(outcome)
        else:
            column = named_or_given(frame, outcome, "outcome")
            return cls(str(column.name), _with_outcome(trials, {"y": column.numbers()[rows]}))
        columns = {name: c.take(rows) for name, c in read_columns(frame, response.columns).items()}
        study = np.repeat(np.arange(len(studies)), [len(patients) for patients in trials.studies])
        arm = np.concatenate([patients.arm for patients in trials.studies])
        cautions = check_event_codes(response, columns, study, studies, arm)
        values = read_response(learn_response(response, columns, len(rows)), columns, study)
        for caution in cautions:
            warn(caution, DesignWarning)
        return cls(response.outcome.label, _with_outcome(trials, values), cautions)


def _with_outcome(trials: Trials, values: Mapping[str, NDArray]) -> Trials:
    """Give the trials these fields of an outcome, which run through the studies in order."""
    studies, start = [], 0
    family = Family.from_outcomes(values["y"], values.get("event"))
    for study in trials.studies:
        fields: dict[str, Any] = {"event": None, "competing": None, "family": family}
        fields |= {name: array[start : start + len(study)] for name, array in values.items()}
        studies.append(replace(study, **fields))
        start += len(study)
    return replace(trials, studies=tuple(studies))
