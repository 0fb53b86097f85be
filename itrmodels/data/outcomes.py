"""A secondary outcome, on which fitted rules are evaluated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.endings import check_endings
from itrmodels.data.extras import named_or_given
from itrmodels.data.surv import Surv, attach_surv, learn_response, read_response
from itrmodels.exceptions import DesignWarning, warn
from itrmodels.formulas.columns import read_columns
from itrmodels.formulas.formula import FormulaReader
from itrmodels.trials.family import Family
from itrmodels.trials.study import Trials


@dataclass(frozen=True)
class Outcome:
    """The ``trials`` with this outcome in place of their own, and any ``doubts`` about it."""

    label: str
    trials: Trials
    doubts: Sequence[str] = ()

    @classmethod
    def read(
        cls, frame: pd.DataFrame, given: Any, trials: Trials, studies: Sequence[Any]
    ) -> "Outcome":
        """From a column name, values, a ``Surv``, or the text ``"Surv(time, event)"``."""
        rows = np.concatenate([study.row for study in trials.studies])
        if isinstance(given, Surv):
            frame = frame.copy()
            response = attach_surv(frame, given)
        elif isinstance(given, str) and given.lstrip().startswith("Surv(") and given not in frame:
            response = FormulaReader(frame, {}).response(given)
        else:
            column = named_or_given(frame, given, "outcome")
            return cls(str(column.name), _given_to(trials, {"y": column.numbers()[rows]}))
        columns = {name: c.take(rows) for name, c in read_columns(frame, response.columns).items()}
        study = np.repeat(np.arange(len(studies)), [len(own) for own in trials.studies])
        arm = np.concatenate([own.arm for own in trials.studies])
        doubts = check_endings(response, columns, study, studies, arm)
        values = read_response(learn_response(response, columns, len(rows)), columns, study)
        for doubt in doubts:
            warn(doubt, DesignWarning)
        return cls(response.outcome.label, _given_to(trials, values), doubts)


def _given_to(trials: Trials, values: Mapping[str, NDArray]) -> Trials:
    """The trials with these fields of an outcome, which run through the studies in order."""
    studies, start = [], 0
    family = Family.of(values["y"], values.get("event"))
    for study in trials.studies:
        own: dict[str, Any] = {"event": None, "competing": None, "family": family}
        own |= {name: array[start : start + len(study)] for name, array in values.items()}
        studies.append(replace(study, **own))
        start += len(study)
    return replace(trials, studies=tuple(studies))
