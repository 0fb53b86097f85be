"""Made-up patients, over whom a rule or an effect is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.formulas.columns import Column
from itrmodels.formulas.design import Design
from itrmodels.validation.analysis import Analysis


def patient_columns(analysis: Analysis, index: int) -> dict[str, Column]:
    """The data columns that a rule reads, for its own patients."""
    rows, frame = analysis.sample(index).patients.row, analysis.dataset.frame
    names = analysis.design_for([index]).columns
    return {name: Column.read(frame, name).take(rows) for name in names}


def _typical(column: Column) -> Any:
    """A middle value that occurs in the data, or the commonest label."""
    values = (column.verbatim or column).values[~column.missing]
    if not len(values):
        return None
    if values.dtype == float:
        return np.quantile(values, 0.5, method="lower")
    return pd.Series(values).value_counts().index[0]


def typical_patients(columns: Mapping[str, Column], varied: Mapping[str, Any]) -> pd.DataFrame:
    """Patients with the ``varied`` values, and the other columns at their median or mode."""
    return pd.DataFrame({name: _typical(column) for name, column in columns.items()} | dict(varied))


def where_defined(design: Design, frame: pd.DataFrame) -> NDArray:
    """Mask of the rows whose terms can be computed. Made-up ones may leave a term's domain."""
    try:
        return design.transform(frame)[1]
    except ValueError:
        if len(frame) == 1:
            return np.zeros(1, dtype=bool)
    half = len(frame) // 2
    return np.r_[where_defined(design, frame.iloc[:half]), where_defined(design, frame.iloc[half:])]
