"""A secondary outcome, on which fitted rules are evaluated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.extras import named_or_given
from itrmodels.data.surv import Surv, attach_surv, checked_times, refuse_cnsr
from itrmodels.formulas.columns import read_columns
from itrmodels.formulas.factors import learn_outcome
from itrmodels.formulas.formula import FormulaReader
from itrmodels.trials.study import Trials


@dataclass(frozen=True)
class Outcome:
    """A value, and for a censored time an event, for every row of a frame."""

    label: str
    y: NDArray
    event: NDArray | None = None

    @classmethod
    def read(cls, frame: pd.DataFrame, given: Any, trials: Trials) -> "Outcome":
        """From a column name, values, a ``Surv``, or the text ``"Surv(time, event)"``."""
        if isinstance(given, Surv):
            frame = frame.copy()
            response = attach_surv(frame, given)
        elif isinstance(given, str) and given.lstrip().startswith("Surv(") and given not in frame:
            response = FormulaReader(frame, {}).response(given)
        else:
            column = named_or_given(frame, given, "outcome")
            return cls(str(column.name), column.numbers())
        assert response.event is not None
        refuse_cnsr(response.event)
        rows, label = (
            np.concatenate([study.row for study in trials.studies]),
            response.outcome.label,
        )
        columns = {name: c.take(rows) for name, c in read_columns(frame, response.columns).items()}
        time, event = np.full((2, len(frame)), np.nan)
        for values, expression in ((time, response.outcome), (event, response.event)):
            factor = learn_outcome(expression, columns, len(rows))
            values[rows] = factor.evaluate(columns, len(rows))[:, 0]
        return cls(label, *checked_times(time, event, label))

    def given_to(self, trials: Trials) -> Trials:
        """The trials with this outcome in place of their own."""
        studies = tuple(
            replace(s, y=self.y[s.row], event=None if self.event is None else self.event[s.row])
            for s in trials.studies
        )
        return replace(trials, studies=studies)
