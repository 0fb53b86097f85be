"""Whether the follow-up can speak to a horizon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.exceptions import OverlapWarning, warn
from itrmodels.nuisance.censoring import uncensored_share
from itrmodels.trials.study import Trials

# Fewer patients than this at the horizon, or a smaller chance of being followed to it, and a
# handful of patients carry the estimate.
_FEW_AT_RISK, _FEW_FOLLOWED = 10, 0.1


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
            cells[f"arm {arms[arm]!r} of study {name!r}"] = study.y[rows], study.ended[rows]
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
        for where, (time, ended) in cells.items()
        if (time >= horizon).sum() < _FEW_AT_RISK
        or uncensored_share(time, ended, horizon) < _FEW_FOLLOWED
    ]
    if not few:
        return []
    note = (
        f"Few patients are followed to horizon={horizon:g}: {'; '.join(few)}. Estimates may be "
        f"unstable; consider an earlier one, such as {advice}."
    )
    warn(note, OverlapWarning)
    return [note]
