"""A rule of the user's, such as a guideline, to compare the fitted one with."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.extras import named_or_given
from itrmodels.exceptions import DesignWarning, listing, suggestion, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.labels import find_label
from itrmodels.formulas.names import find_column
from itrmodels.scoring.labels import REFERENCE
from itrmodels.trials.study import Trials
from itrmodels.validation.analysis import Analysis


def read_reference(
    reference: Any, analysis: Analysis, frame: pd.DataFrame, trials: Trials
) -> tuple[NDArray, list[str]]:
    """The code of the arm that the reference gives each row of the frame, and notes."""
    arms, rows = analysis.recipe.arms, np.sort(np.concatenate([s.row for s in trials.studies]))
    if REFERENCE in arms:
        raise ValueError(f"An arm is named {REFERENCE!r}, as the reference's rows are. Rename it.")
    column = _recommendations(reference, frame, rows, arms)
    if column.missing.any():
        raise ValueError(
            f"The reference gives no arm to {column.missing.sum()} patients. It must recommend one "
            "for everyone: fill the gaps with the arm that those patients would get."
        )
    found = column.codes(arms)
    if (found < 0).any():
        raise ValueError(
            f"The reference recommends {listing(column.take(found < 0).levels())}, which is no arm "
            f"of the trials. It must give one of {listing(arms, 12)} to each patient."
        )
    codes, notes = np.full(len(frame), -1), []
    codes[rows] = found
    if all(np.array_equal(codes[s.row], s.arm) for s in trials.studies):
        raise ValueError(
            "The reference is the arm that each patient received, which was random and is no "
            "rule. Give the arm that the guideline would choose from baseline information."
        )
    if trials is analysis.trials and _was_fitted_here(reference, codes, analysis):
        notes.append(
            "The reference seems to have been learned on these same patients, so its value is "
            "overstated. To set two fitted models side by side, use compare()."
        )
        warn(notes[0], DesignWarning)
    return codes, notes


def _recommendations(reference: Any, frame: pd.DataFrame, rows: NDArray, arms: tuple) -> Column:
    if hasattr(reference, "predict") or callable(reference):
        patients = frame.iloc[rows].copy()
        given = getattr(reference, "predict", reference)(patients)
        if np.ndim(given):
            return named_or_given(patients, given, REFERENCE)
        reference = given
    if np.ndim(reference) == 0:
        if reference not in frame.columns and find_label(reference, arms) in arms:
            return Column.of(pd.Series([reference] * len(rows)), REFERENCE)
        if find_column(frame, reference) is None:
            raise ValueError(
                f"reference={reference!r} is neither an arm nor a column. "
                + suggestion(reference, [*arms, *frame.columns])
            )
        return Column.read(frame, reference).take(rows)
    return named_or_given(frame, reference, REFERENCE).take(rows)


def _was_fitted_here(reference: Any, codes: NDArray, analysis: Analysis) -> bool:
    for index, pair in enumerate(analysis.trials.pairs):
        patients, plus = analysis.sample(index).patients, analysis.decisions(index) >= 0
        same_patients = getattr(reference, "nobs", None) is not None and np.array_equal(
            reference.nobs, len(patients)
        )
        if same_patients and set(getattr(reference, "arms", ())) == set(analysis.arms(index)):
            return True
        # A coarse rule may agree with a guideline by right.
        is_fine = (
            len(np.unique(analysis.decisions(index))) > len(patients) / 2 and 0 < plus.mean() < 1
        )
        if is_fine and np.array_equal(codes[patients.row], np.where(plus, pair.plus, pair.minus)):
            return True
    return False
