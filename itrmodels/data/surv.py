"""Reading times to an event, and how each of them ended."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.data.frames import attach
from itrmodels.exceptions import listing
from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.columns import Column
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.factors import Factor, learn_outcome
from itrmodels.formulas.formula import Response
from itrmodels.formulas.names import find_column, folded


@dataclass(frozen=True, eq=False)
class Surv:
    """A time to an event, which may be censored. Use it as ``endog``, or as a secondary outcome.

    In a formula, write ``"Surv(time, event) ~ ..."``, which needs no import.

    Parameters
    ----------
    time : values or column name
        Time from randomization to the first event, or to the end of follow-up.
    event : values or column name
        True, or 1, where the event was seen. False, or 0, where it was not.
    competing : values or column name, optional
        True, or 1, where another event ended follow-up and rules this one out, as death does
        relapse. ``estimand="survival"`` is then one less the cumulative incidence, and
        ``"rmst"`` is the horizon less the time lost to this event. A time that ends in
        neither event is censored.
    """

    time: Any
    event: Any
    competing: Any = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.time)


def attach_surv(frame: pd.DataFrame, surv: Surv) -> Response:
    """The response, with any values added to our own ``frame``."""
    given = {"time": surv.time, "event": surv.event}
    if isinstance(surv.event, pd.Series) and _outlived_its_name(surv.event, frame):
        given["event"] = surv.event.rename("event")
    if surv.competing is not None:
        given["competing"] = surv.competing
        if getattr(surv.event, "name", 0) == getattr(surv.competing, "name", 1):
            # Two codes of one column, whose name describes neither.
            given |= {role: given[role].rename(role) for role in ("event", "competing")}
    time, event, *competing = (str(attach(frame, values, role)) for role, values in given.items())
    label = f"Surv({', '.join([time, event, *(f'competing={name}' for name in competing)])})"
    codes = (Expression.of_column(name).code for name in (time, event, *competing))
    return Response(*(Expression(label, code) for code in codes))


def _outlived_its_name(event: pd.Series, frame: pd.DataFrame) -> bool:
    """Whether these are values such as ``data.CNSR == 0``, which keep the name and are right."""
    if not _is_cnsr(event.name):
        return False
    source = find_column(frame, event.name)
    return event.dtype.kind == "b" if source is None else not frame[source].equals(event)


def _is_cnsr(name: Any) -> bool:
    return folded(name) == "cnsr"


def refuse_cnsr(event: Expression) -> None:
    """CDISC codes censoring as 1, which is the reverse of an event."""
    if _is_cnsr(name := column_name(event.tree)):
        raise ValueError(
            f"In CDISC data {name!r} is 1 where a time is censored, but Surv needs 1 where the "
            f"event was seen. Write Surv(time, {name} == 0)."
        )


def learn_response(response: Response, columns: Mapping[str, Column], n: int) -> list[Factor]:
    """A factor for the outcome, then for any event, and then for any competing one."""
    marks = [part for part in (response.event, response.competing) if part]
    return [learn_outcome(part, columns, n) for part in (response.outcome, *marks)]


def read_response(
    factors: Sequence[Factor], columns: Mapping[str, Column], n: int
) -> dict[str, Any]:
    """A study's ``y``, and any ``event`` and ``competing``. A row that lacks one lacks all."""
    y, *marks = (factor.evaluate(columns, n)[:, 0] for factor in factors)
    label = factors[0].expression.label
    if marks and (y < 0).any():
        raise ValueError(
            f"{label} has {(y < 0).sum()} negative times ({listing(np.unique(y[y < 0]))}). "
            "Measure time from randomization, and correct those rows."
        )
    for factor, mark in zip(factors[1:], marks, strict=True):
        codes = np.unique(mark[~np.isnan(mark)])
        if not np.isin(codes, (0, 1)).all():
            raise ValueError(
                f"The event in {factor.expression.label} has the codes "
                f"{listing(f'{c:g}' for c in codes)}, where only 1 (seen) and 0 (not seen) are "
                "allowed. Say which code is the event, as in Surv(time, status == 2). Competing "
                "events go in competing=."
            )
    if len(marks) == 2 and (both := (marks[0] == 1) & (marks[1] == 1)).any():
        raise ValueError(
            f"{label} marks {both.sum()} rows as both the event and the competing one, in "
            f"{listing(dict.fromkeys(c for f in factors[1:] for c in f.expression.columns))}. Only "
            "the first to happen counts, and the time is to that one. Leave the later one out, "
            "as in competing=(death == 1) & (relapse == 0)."
        )
    unknown = np.isnan([y, *marks]).any(axis=0)
    seen = dict(zip(("event", "competing"), ((m == 1) & ~unknown for m in marks), strict=False))
    return {"y": np.where(unknown, np.nan, y), **seen}
