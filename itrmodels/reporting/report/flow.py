"""The patients who were used and lost, by arm."""

import numpy as np
import pandas as pd

from itrmodels.formulas.columns import Column
from itrmodels.reporting.plots.panels import MANY
from itrmodels.reporting.tables import Table
from itrmodels.validation.analysis import Analysis

_UNKNOWN = "(not given)"


def _labels(analysis: Analysis, name: object) -> tuple[np.ndarray, list[str]]:
    """A column's codes in the selected rows, and their labels. The last is for a gap."""
    column = Column.read(analysis.dataset.frame, name).take(analysis.dataset.selected)
    levels = column.levels()
    return column.codes(levels) % (len(levels) + 1), [*map(str, levels), _UNKNOWN]


def flow_table(analysis: Analysis) -> Table:
    """By study and arm, or by arm alone if the studies are many."""
    dataset, request, horizon = analysis.dataset, analysis.recipe.request, analysis.plan.horizon
    patients, used = analysis.trials.everyone, dataset.used

    def marked(which: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(used)), patients.row[which])

    counts = {"In the data": dataset.selected, "Left out": ~used, "Analysed": used}
    if np.isnan(patients.y).any():
        counts["Of whom no outcome"] = marked(np.isnan(patients.y))
    if horizon is not None:
        counts[f"Censored before {horizon:g}"] = marked(~patients.ended & (patients.y < horizon))
    names = {"Arm": request.treatment}
    if request.study is not None and 1 < len(analysis.recipe.studies) <= MANY:
        names = {"Study": request.study} | names
    codes, labels = zip(*(_labels(analysis, name) for name in names.values()), strict=True)
    table = pd.DataFrame(counts)[dataset.selected].groupby(list(codes)).sum()
    rows = [
        [*(own[code] for own, code in zip(labels, np.ravel(key), strict=True)), *map(str, row)]
        for key, row in table.iterrows()
    ]
    rows.append([*["All", ""][: len(names)], *map(str, table.sum())])
    return Table("Patients used and lost", [*names, *counts], rows, len(names))
