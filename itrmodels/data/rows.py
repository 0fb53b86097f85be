"""Which rows can be used, and an account of those that cannot."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.request import ONLY_STUDY, Request
from itrmodels.exceptions import listing
from itrmodels.formulas.columns import Column, refuse_confusable


@dataclass(frozen=True)
class CompleteRows:
    """The usable rows' positions and columns. ``note`` counts the others, or is empty."""

    position: NDArray
    columns: Mapping[Any, Column]
    study: Column
    note: str

    def __len__(self) -> int:
        return len(self.position)


def complete_rows(frame: pd.DataFrame, selected: NDArray, request: Request) -> CompleteRows:
    """The selected rows that have every column the request needs, and a positive weight."""
    n = int(selected.sum())
    columns: dict[Hashable, Column] = {
        name: Column.read(frame, name).take(selected) for name in request.columns
    }
    if n == 0:
        raise ValueError("The data have no rows.")
    study = columns.get(request.study) or Column("study", np.full(n, ONLY_STUDY), np.zeros(n, bool))
    labels = study.levels()
    if request.study is not None:
        _refuse_repeated_header(study, columns[request.treatment])
        refuse_confusable(request.study, labels)
    codes = study.codes(labels)
    gaps = {name: column.missing for name, column in columns.items() if column.missing.any()}
    for name, gap in gaps.items():
        present = np.bincount(codes[~gap] + 1, minlength=len(labels) + 1)[1:]
        if not present.all() or gap.all():
            where = listing([labels[k] for k in np.flatnonzero(present == 0)]) or "any"
            raise ValueError(
                f"Column {name!r} has no values in study {where}, so the whole study would be "
                "dropped. Use only columns that every study measured, under one name, or leave "
                "that study out. If it is a row of totals or notes, remove the row."
            )
    causes = [f"{name!r} ({gap.sum()})" for name, gap in gaps.items()]
    if gaps and request.missing == "raise":
        raise ValueError(
            f"There are missing values in {', '.join(causes)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    reasons = [f"missing values in {', '.join(causes)}"] if gaps else []
    dropped = np.logical_or.reduce([np.zeros(n, dtype=bool), *gaps.values()])
    if request.weights is not None:
        zero = non_negative(columns[request.weights], "weights") == 0
        reasons += [f"zero weight ({zero.sum()})"] if zero.any() else []
        dropped |= zero
    note = ""
    if dropped.any():
        counts = np.bincount(codes[dropped] + 1, minlength=len(labels) + 1)
        by_study = [f"{k} in {label!r}" for label, k in zip(labels, counts[1:], strict=True)]
        by_study += [f"{counts[0]} with no study"] if counts[0] else []
        note = (
            f"Dropped {dropped.sum()} of {n} rows ({', '.join(by_study)}) for "
            f"{' and '.join(reasons)}."
        )
        if (counts[1:] == np.bincount(codes + 1)[1:]).any():
            raise ValueError(f"A study has no usable rows. {note} Use fewer columns, or impute.")
    kept = {name: column.take(~dropped) for name, column in columns.items()}
    return CompleteRows(np.flatnonzero(selected)[~dropped], kept, study.take(~dropped), note)


def _refuse_repeated_header(study: Column, treatment: Column) -> None:
    if study.values.dtype == treatment.values.dtype == object and np.any(
        (study.values == study.name) & (treatment.values == treatment.name)
    ):
        raise ValueError(
            f"A row repeats the header ({study.name!r}, {treatment.name!r}), as when files are "
            "pasted together. Remove it and read the file again."
        )


def non_negative(column: Column, role: str) -> NDArray:
    """The column's numbers, none of which may be negative."""
    values = column.numbers()
    if (values < 0).any():
        raise ValueError(
            f"The {role} in column {column.name!r} include negative values: "
            f"{listing(np.unique(values[values < 0]))}. Make them zero or more."
        )
    return values
