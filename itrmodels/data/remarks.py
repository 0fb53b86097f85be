"""Notes on how the data were read, and on what may not have been meant."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from itrmodels.data.recipe import Recipe
from itrmodels.data.request import Request
from itrmodels.data.rows import UsableRows
from itrmodels.exceptions import listing
from itrmodels.formulas.checks import unmatched_labels
from itrmodels.formulas.factors import keeps_labels_apart, training_rows
from itrmodels.formulas.names import find_column, folded
from itrmodels.trials.study import Trials

_STUDY_NAME = re.compile(
    r"(source|parent|orig)?(study|studies|trial|protocol|nct|experiment)"
    r"(id|no|nr|num|number|name|code|label|identifier|key)?"
)
_MIN_STUDY_SIZE = 8  # with fewer rows for each value, "study_id" numbers the patients
# Cluster-robust intervals are known to run short below about this many groups.
_FEW_GROUPS, _FEW_GROUPS_IN_ARM = 20, 8


def readings(frame: pd.DataFrame, rows: UsableRows, request: Request) -> Iterator[str]:
    """What was read as the one thing that it could mean."""
    for name in request.columns:
        if name not in frame.columns:
            yield f"The column {find_column(frame, name)!r} was read as {name!r}."
    tidied = [*request.roles]
    tidied += [
        c for term in request.expressions if not keeps_labels_apart(term) for c in term.columns
    ]
    for name in dict.fromkeys(tidied):
        if rows.columns[name].verbatim is not None:
            yield f"Labels in {name!r} were read without padding, and in one Unicode form."
    if frame.attrs.get("synthetic") is True:
        yield "The data are synthetic."


def unmatched(rows: UsableRows, request: Request) -> list[str]:
    """Labels in the user's formulas that no row has."""
    found = [
        note
        for term in request.own_expressions
        if not term.is_column
        for note in unmatched_labels(term, training_rows(term, rows.columns, len(rows))[0])
    ]
    return list(dict.fromkeys(found))


def unnoticed_study(frame: pd.DataFrame, rows: UsableRows, request: Request) -> Iterator[str]:
    """Columns, or levels of the index, that seem to name studies which are being pooled."""
    if request.study is not None:
        return
    sources = [(name, frame.index.get_level_values(k)) for k, name in enumerate(frame.index.names)]
    for name, values in [*frame.items(), *sources]:
        if _STUDY_NAME.fullmatch(re.sub(r"[\W_]", "", folded(name))) and name != request.treatment:
            labels = pd.Series(np.asarray(values)[rows.position]).dropna().astype(str).unique()
            if 1 < len(labels) <= len(rows) / _MIN_STUDY_SIZE:
                yield (
                    f"All rows are pooled as one study, although {name!r} has {len(labels)} values "
                    f"({listing(labels, 3)}). Pooling trials can make an inert treatment look "
                    f"effective. Pass study={name!r} (for an index, after reset_index()), or drop "
                    "it to pool them."
                )


def few_groups(trials: Trials, recipe: Recipe) -> Iterator[str]:
    """Studies with too few independent units for their intervals to be trusted."""
    for label, study in zip(recipe.studies, trials.studies, strict=True):
        if study.group is not None and len(study):
            total = study.count_units(np.ones(len(study), dtype=bool))
            least = min(study.count_units(study.arm == arm) for arm in np.unique(study.arm))
            if total < _FEW_GROUPS or least < _FEW_GROUPS_IN_ARM:
                yield (
                    f"Study {label!r} has few groups in {recipe.request.groups!r}: {total}, and "
                    f"{least} in its smallest arm. Standard errors rest on those, and may be too "
                    "small."
                )
