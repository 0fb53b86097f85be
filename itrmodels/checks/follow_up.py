"""Whether the follow-up can speak to a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.exceptions import OverlapWarning, warn
from itrmodels.nuisance.censoring import uncensored_share
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Study, Trials

# Fewer patients than this at the horizon, or a smaller chance of being followed to it, and a
# handful of patients carry the estimate.
_FEW_AT_RISK, _FEW_FOLLOWED = 10, 0.1
_MOSTLY_FOLLOWED = 0.9  # then it is events, not losses, that left few at the horizon
# An arm has died out if this many of its last patients had an event, so that those of a training
# fold did too, and none of them stands for more than this share of the arm, lost earlier.
_LAST_PATIENTS, _MAX_STOOD_FOR = 5, 0.05


@dataclass(frozen=True)
class _Arm:
    """One arm's known times, and which of them ended in an event of either kind."""

    time: NDArray
    ended: NDArray

    @property
    def is_complete(self) -> bool:
        """Whether it has run out of patients through events, so that any horizon is known."""
        last = np.sort(self.time)[-_LAST_PATIENTS:][0]
        stood_for = (1 / uncensored_share(self.time, self.ended, last) - 1) / len(self.time)
        return bool(self.ended[self.time >= last].all() and stood_for <= _MAX_STOOD_FOR)

    def is_thin(self, horizon: float) -> bool:
        followed = uncensored_share(self.time, self.ended, horizon)
        few = (self.time >= horizon).sum() < _FEW_AT_RISK
        return followed < (_MOSTLY_FOLLOWED if few else _FEW_FOLLOWED)


def _suggested_horizon(arms: Sequence[_Arm]) -> float:
    """A round time that enough patients reach, in every arm whose follow-up sets a limit."""
    follow_ups = [arm.time for arm in arms if arm.is_thin(np.inf) or not arm.is_complete]
    follow_ups = follow_ups or [arm.time for arm in arms]
    reached = min(
        np.sort(times)[::-1][min(max(_FEW_AT_RISK, len(times) // 10), len(times) // 2)]
        for times in follow_ups
    ) or min(times.max() for times in follow_ups)
    unit = 10.0 ** (np.floor(np.log10(reached or 1.0)) - 1)
    return float(f"{np.floor(reached / unit) * unit:.2g}")


def check_follow_up(
    trials: Trials, plan: Plan, label: str, studies: Sequence[Any], arms: Sequence[Any]
) -> list[str]:
    """Refuse a horizon that the data cannot speak to, and warn of one that they barely can."""
    cells, horizon = {}, plan.horizon
    for name, study in zip(studies, trials.studies, strict=True):
        for arm in np.unique(study.arm[~np.isnan(study.y)]):
            rows = (study.arm == arm) & ~np.isnan(study.y)
            cells[f"arm {arms[arm]!r} of study {name!r}"] = _Arm(study.y[rows], study.ended[rows])
    if not cells:
        raise ValueError(f"{label} has no values.")
    advice = f"horizon={_suggested_horizon(list(cells.values())):g}"
    if horizon is None:
        raise ValueError(
            f"{label} needs horizon=, the time up to which patients are compared, in the unit of "
            f"the times. Choose it on clinical grounds; the follow-up allows {advice}."
        )
    for where, cell in cells.items():
        if horizon > cell.time.max() and not cell.is_complete:
            raise ValueError(
                f"horizon={horizon:g} is beyond the follow-up of {where}, which ends at "
                f"{cell.time.max():g}. Use an earlier one, such as {advice}."
            )
    wholes = {f"study {name!r}": study for name, study in zip(studies, trials.studies, strict=True)}
    for name, study in ({"any study": trials.everyone} if plan.pool else wholes).items():
        if np.isnan(study.y).all():
            continue
        if not (study.seen & (study.y <= horizon)).any():
            raise ValueError(
                f"{label} has no events by horizon={horizon:g} in {name}. Check that 1 "
                "marks an event, or use a later horizon."
            )
        if plan.estimand == "survival" and _nobody_is_spared(study, horizon):
            raise ValueError(
                f"{label} leaves nobody in {name} event-free at horizon={horizon:g}, so "
                f"there is nothing to compare. Use an earlier one, such as {advice}."
            )
    few = [
        f"{(cell.time >= horizon).sum()} of {len(cell.time)} in {where}"
        for where, cell in cells.items()
        if cell.is_thin(horizon)
    ]
    if not few:
        return []
    more = f"; and {len(few) - 8} more" * (len(few) > 8)
    note = (
        f"Few patients are followed to horizon={horizon:g}: {'; '.join(few[:8])}{more}. "
        f"Estimates may be unstable; consider an earlier one, such as {advice}."
    )
    warn(note, OverlapWarning)
    return [note]


def _nobody_is_spared(study: Study, horizon: float) -> bool:
    return horizon > np.nanmax(study.y) and not (study.ended & ~study.seen).any()
