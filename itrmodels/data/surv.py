"""Reading times to an event, and how each of them ended."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.endings import is_cnsr, spelt, suggests_censoring
from itrmodels.data.frames import attach
from itrmodels.exceptions import listing
from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.columns import Column
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.factors import Factor, learn_outcome
from itrmodels.formulas.formula import Response
from itrmodels.formulas.labels import plain
from itrmodels.formulas.names import find_column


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
    if (source := find_column(frame, event.name)) is not None:
        return suggests_censoring(event.name) and not frame[source].equals(event)
    return is_cnsr(event.name) and event.dtype.kind == "b"


def learn_response(response: Response, columns: Mapping[str, Column], n: int) -> list[Factor]:
    """A factor for the outcome, then for any event, and then for any competing one."""
    marks = [part for part in (response.event, response.competing) if part]
    for mark in marks:
        _refuse_categories(mark, columns)
    return [learn_outcome(part, columns, n) for part in (response.outcome, *marks)]


def _refuse_categories(mark: Expression, columns: Mapping[str, Column]) -> None:
    """R takes a factor's first level as censoring, but which of the others is wanted?"""
    match mark.tree:
        case ast.Call(ast.Name("C"), [inner, *_]) if (name := column_name(inner)) is not None:
            levels = columns[name].levels()
        case tree if (name := column_name(tree)) and columns[name].values.dtype == object:
            columns[name].refuse_numbers_as_text()
            levels = columns[name].levels()
            if not any(isinstance(level, str) for level in levels):
                return
        case _:
            return
    raise ValueError(
        f"In {mark.label}, {name!r} has the categories {listing(levels)}, where 1 (seen) or 0 "
        f"(not seen) is needed. {_how_to_choose(name, levels)}"
    )


def _refuse_codes(mark: Expression, values: NDArray, study: NDArray) -> None:
    known = ~np.isnan(values)
    if np.isin(values[known], (0, 1)).all():
        return
    codes, name = [plain(code) for code in np.unique(values[known])], column_name(mark.tree)
    lowest = {values[known & (study == k)].min() for k in np.unique(study[known])}
    raise ValueError(
        f"In {mark.label}, {'an event' if name is None else repr(name)} has the codes "
        f"{listing(codes)}, where only 1 (seen) and 0 (not seen) are allowed. "
        + "Not every study has the same codes: first check that they mean the same in each. "
        * (len(lowest) > 1)
        + _how_to_choose(name or "status", codes)
    )


def _how_to_choose(name: str, codes: list[Any]) -> str:
    """An example in which the first code is censoring, as in R, unless another says that it is."""
    codes = sorted(codes, key=lambda code: not suggests_censoring(code))
    tests = [f"{spelt(name)} == {code!r}" for code in codes]
    if len(codes) < 3:
        return f"Say which is the event. If it is {codes[-1]!r}, write Surv(time, {tests[-1]})."
    return (
        f"Say which is the event, and which rules it out, as in Surv(time, {tests[1]}, "
        f"competing={tests[2]}). The rest are taken as censoring. If that is only {codes[0]!r}, "
        f"the first event of any kind is Surv(time, {spelt(name)} != {codes[0]!r})."
    )


def read_response(
    factors: Sequence[Factor], columns: Mapping[str, Column], study: NDArray
) -> dict[str, Any]:
    """``y``, and any ``event`` and ``competing``, of rows in these studies. One gap voids all."""
    y, *marks = (factor.evaluate(columns, len(study))[:, 0] for factor in factors)
    label = factors[0].expression.label
    if marks and (y < 0).any():
        raise ValueError(
            f"{label} has {(y < 0).sum()} negative times ({listing(np.unique(y[y < 0]))}). "
            "Measure time from randomization, and correct those rows."
        )
    for factor, mark in zip(factors[1:], marks, strict=True):
        _refuse_codes(factor.expression, mark, study)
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
