"""Times to an event: reading them, and checking them against a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.frames import attach
from itrmodels.exceptions import OverlapWarning, listing, warn
from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.formula import Response
from itrmodels.formulas.names import find_column, folded
from itrmodels.nuisance.censoring import uncensored_share
from itrmodels.trials.study import Trials

# Fewer patients than this at the horizon, or a smaller chance of being followed to it, and a
# handful of patients carry the estimate.
_FEW_AT_RISK, _FEW_FOLLOWED = 10, 0.1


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


def _suggested_horizon(follow_ups: Sequence[NDArray]) -> float:
    """A round time that enough patients of every arm reach."""
    reached = min(
        np.sort(times)[::-1][min(max(_FEW_AT_RISK, len(times) // 10), len(times) // 2)]
        for times in follow_ups
    ) or min(times.max() for times in follow_ups)
    unit = 10.0 ** (np.floor(np.log10(reached or 1.0)) - 1)
    return float(f"{np.floor(reached / unit) * unit:.2g}")


def check_follow_up(
    trials: Trials, horizon: float | None, label: str, studies: Sequence[Any], arms: Sequence[Any]
) -> list[str]:
    """Refuse a horizon that the data cannot speak to, and warn of one that they barely can."""
    cells = {}
    for name, study in zip(studies, trials.studies, strict=True):
        for arm in np.unique(study.arm[~np.isnan(study.y)]):
            rows = (study.arm == arm) & ~np.isnan(study.y)
            cells[f"arm {arms[arm]!r} of study {name!r}"] = study.y[rows], study.seen[rows]
    if not cells:
        raise ValueError(f"{label} has no values.")
    advice = f"horizon={_suggested_horizon([time for time, _ in cells.values()]):g}"
    if horizon is None:
        raise ValueError(
            f"{label} needs horizon=, the time up to which patients are compared, in the unit of "
            f"the times. Choose it on clinical grounds; the follow-up allows {advice}."
        )
    for where, (time, _) in cells.items():
        if horizon > time.max():
            raise ValueError(
                f"horizon={horizon:g} is beyond the follow-up of {where}, which ends at "
                f"{time.max():g}. Use an earlier one, such as {advice}."
            )
    for name, study in zip(studies, trials.studies, strict=True):
        if not np.isnan(study.y).all() and not (study.seen & (study.y <= horizon)).any():
            raise ValueError(
                f"{label} has no events by horizon={horizon:g} in study {name!r}. Check that 1 "
                "marks an event, or use a later horizon."
            )
    few = [
        f"{(time >= horizon).sum()} of {len(time)} in {where}"
        for where, (time, event) in cells.items()
        if (time >= horizon).sum() < _FEW_AT_RISK
        or uncensored_share(time, event, horizon) < _FEW_FOLLOWED
    ]
    if not few:
        return []
    note = (
        f"Few patients are followed to horizon={horizon:g}: {'; '.join(few)}. Estimates may be "
        f"unstable; consider an earlier one, such as {advice}."
    )
    warn(note, OverlapWarning)
    return [note]
