"""The summary of ``heterogeneity``."""

from collections.abc import Iterable, Iterator

import pandas as pd

from itrmodels.questions.heterogeneity import ALPHA, Findings
from itrmodels.reporting import wording
from itrmodels.reporting.document import Document
from itrmodels.reporting.tables import Table, confidence, decimals_for, fixed, p_value
from itrmodels.reporting.wording import amount, where
from itrmodels.validation.analysis import Analysis


def heterogeneity_findings(analysis: Analysis, found: Findings) -> Iterator[str]:
    """For each rule, whether the effect varies, and the terms that pass a corrected test."""
    for index, name in enumerate(analysis.names):
        minus, plus = analysis.arms(index)
        autoc, slopes = found.table.loc[(name, "autoc")], _of(found.moderators, name)
        claim = (
            "varies between patients"
            if autoc["lower"] > 0
            else "is not shown to vary between patients"
        )
        clear = slopes.index[slopes["pvalue"] * slopes["pvalue"].count() < ALPHA]
        terms = f" Allowing for the number tested, it changes with {', '.join(clear)}." * bool(
            len(clear)
        )
        yield (
            f"The advantage of {plus} over {minus}{where('in', name)} {claim}: the area under "
            f"the targeting curve is {amount(autoc, ALPHA)}.{terms}"
        )


def _of(table: pd.DataFrame, name: object) -> pd.DataFrame:
    return table[table.index.get_level_values("study") == name].droplevel("study")


def _table(title: str, rows: pd.DataFrame, labels: Iterable[str]) -> Table:
    cells = [
        [
            label,
            *(
                fixed(row[c], decimals_for([row["se"]]))
                for c in ("estimate", "se", "lower", "upper")
            ),
            p_value(row["pvalue"]),
        ]
        for label, (_, row) in zip(labels, rows.iterrows(), strict=True)
    ]
    return Table(title, ["", "Estimate", "SE", f"[{confidence(ALPHA)}", "CI]", "p"], cells)


def heterogeneity_summary(analysis: Analysis, found: Findings) -> Document:
    """Each rule's tests, groups and moderators."""
    tables = []
    for index, name in enumerate(analysis.names):
        minus, plus = analysis.arms(index)
        groups = [f"Effect in group {k + 1}" for k in range(len(found.rules[index].predicted))]
        labels = ["Area under the targeting curve", "Calibration slope", *groups]
        tests, slopes = _of(found.table, name), _of(found.moderators, name)
        tables += [
            _table(f"Advantage of {plus} over {minus}: {name}", tests, labels),
            _table(f"Change in it for one unit of each term: {name}", slopes, slopes.index),
        ]
    notes = [
        *found.notes,
        "Each patient's effect is predicted by a model fitted without them. Group 1 has the lowest "
        "predictions. The area is above 0 when the predictions sort patients by their true effect, "
        "and the slope is 1 when they also have the right spread.",
        "The terms' slopes are least squares on doubly robust scores, each given the other terms. "
        "Their p-values are not adjusted for the number of terms.",
    ]
    title = f"Heterogeneity of the effect on {wording.model_outcome(analysis)}"
    return Document(title, tables, notes, list(heterogeneity_findings(analysis, found)))
