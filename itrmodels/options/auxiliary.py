"""Checking ``auxiliary``."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.second_outcome import MIN_VALUES
from itrmodels.data.dataset import Dataset
from itrmodels.exceptions import MissingDataWarning, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.names import find_column


def with_second_outcome(dataset: Dataset, name: Hashable) -> Dataset:
    """The dataset with this column of its frame as the second outcome."""
    frame, request = dataset.frame, dataset.recipe.request
    column = Column.read(frame, name)
    # A change score is made of a baseline and a later value, and the latter may serve.
    main = request.response.columns if len(request.response.columns) == 1 else []
    for what, names in (
        ("the outcome itself", main),
        ("a part of the trial's design", request.roles),
        ("a covariate", request.covariates),
    ):
        if find_column(frame, name) in [find_column(frame, other) for other in names]:
            raise ValueError(
                f"auxiliary={name!r} is {what}. Name another outcome, measured after treatment."
            )
    values = np.full(len(frame), np.nan)
    values[dataset.used] = _numbers(column.take(dataset.used))
    dataset = replace(dataset, auxiliary=name).with_field("auxiliary", values)
    return replace(dataset, notes=(*dataset.notes, *_notes(dataset, values)))


def _numbers(column: Column) -> NDArray:
    """Two labels, or ordered ones, count by their places."""
    if column.values.dtype == object and (column.is_ordered or len(column.levels()) <= 2):
        return np.where(column.missing, np.nan, column.codes(column.levels()))
    return column.numbers()


def _notes(dataset: Dataset, values: NDArray) -> list[str]:
    """Refuse an outcome that no rule can use, and say where it is missing."""
    name, lacking = dataset.auxiliary, []
    populations = dataset.recipe.populations(dataset.trials)
    for called, study in populations.items():
        own = values[study.row]
        seen = ~np.isnan(own)
        fewest = min(seen[study.arm == arm].sum() for arm in np.unique(study.arm))
        if fewest < MIN_VALUES or not np.ptp(own[seen]):
            lacking.append(called)
    cause = f"is constant, or has fewer than {MIN_VALUES} values in an arm, in {', '.join(lacking)}"
    if len(lacking) == len(populations):
        raise ValueError(f"auxiliary={name!r} {cause}. Leave it out, or name another outcome.")
    notes = [f"The second outcome {name!r} {cause}, and is not used there."] * bool(lacking)
    for note in notes:
        warn(note, MissingDataWarning)
    if gaps := np.isnan(values[dataset.used]).sum():
        notes.append(
            f"The second outcome {name!r} is missing for {gaps} patients, who are all kept. It is "
            "assumed to be missing at random, given the arm, the terms and the main outcome."
        )
    return notes
