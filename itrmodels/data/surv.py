"""Reading times to an event."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.frames import attach
from itrmodels.exceptions import listing
from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.formula import Response
from itrmodels.formulas.names import find_column, folded


@dataclass(frozen=True, eq=False)
class Surv:
    """A time to an event, which may be censored. Use it as ``endog``, or as a secondary outcome.

    In a formula, write ``"Surv(time, event) ~ ..."``, which needs no import.

    Parameters
    ----------
    time : values or column name
        Time from randomization to the event, or to the end of follow-up.
    event : values or column name
        True, or 1, where the event was seen. False, or 0, where the time is censored.
    """

    time: Any
    event: Any

    def __len__(self) -> int:
        return len(self.time)


def attach_surv(frame: pd.DataFrame, surv: Surv) -> Response:
    """The response, with any values added to our own ``frame``."""
    event = surv.event
    if isinstance(event, pd.Series) and _is_cnsr(event.name):
        # ``data.CNSR == 0`` keeps the name, and is right.
        source = find_column(frame, event.name)
        if event.dtype.kind == "b" if source is None else not frame[source].equals(event):
            event = event.rename("event")
    names = str(attach(frame, surv.time, "time")), str(attach(frame, event, "event"))
    label = f"Surv({names[0]}, {names[1]})"
    return Response(*(Expression(label, Expression.of_column(name).code) for name in names))


def _is_cnsr(name: Any) -> bool:
    return folded(name) == "cnsr"


def refuse_cnsr(event: Expression) -> None:
    """CDISC codes censoring as 1, which is the reverse of an event."""
    if _is_cnsr(name := column_name(event.tree)):
        raise ValueError(
            f"In CDISC data {name!r} is 1 where a time is censored, but Surv needs 1 where the "
            f"event was seen. Write Surv(time, {name} == 0)."
        )


def checked_times(time: NDArray, event: NDArray, label: str) -> tuple[NDArray, NDArray]:
    """Times, which are NaN where either part is missing, and events as booleans."""
    if (time < 0).any():
        raise ValueError(
            f"{label} has {(time < 0).sum()} negative times ({listing(np.unique(time[time < 0]))})."
            " Measure time from randomization, and correct those rows."
        )
    codes = np.unique(event[~np.isnan(event)])
    if not np.isin(codes, (0, 1)).all():
        raise ValueError(
            f"The event in {label} has the codes {listing(f'{c:g}' for c in codes)}, where only 1 "
            "(seen) and 0 (censored) are allowed. Say which code is the event, as in "
            "Surv(time, status == 2). Competing events are not supported: count any of them as "
            "the event, as in Surv(time, status > 0)."
        )
    time = np.where(np.isnan(event), np.nan, time)
    return time, (event == 1) & ~np.isnan(time)
