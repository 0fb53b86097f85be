"""A table of estimates, and its intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.events import Events
from itrmodels.scoring.labels import Label
from itrmodels.scoring.variance import Precise

_HALVINGS, _LARGEST_Z = 40, 37.0  # the normal tail underflows beyond it


def with_intervals(
    table: pd.DataFrame, freedom: NDArray | None, alpha: float, events: Events | None
) -> pd.DataFrame:
    """Add t intervals, or normal ones, and two-sided p-values against zero.

    With ``events``, each estimate is first held within its range, as its interval will be.
    """
    if events is not None:
        table = table.assign(estimate=events.within_range(table["estimate"].to_numpy()))
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    z = -(table["estimate"] / table["se"]).mask(estimate == 0, 0.0).abs().to_numpy()
    degrees = np.full(len(table), np.inf) if freedom is None else freedom
    normal, degrees = ~np.isfinite(degrees), np.nan_to_num(degrees, nan=1, posinf=1)

    def half(level: NDArray | float) -> NDArray:
        return -np.where(normal, special.ndtri(level / 2), special.stdtrit(degrees, level / 2)) * se

    lower, upper = estimate - half(alpha), estimate + half(alpha)
    pvalue = 2 * np.where(normal, special.ndtr(z), special.stdtr(degrees, z))
    if events is not None:
        lower, upper = events.limits(estimate, lower, upper, alpha)
        if (widened := events.few & ~events.is_value).any():
            level = _level_reaching_zero(estimate, lambda a: events.difference_reach(half(a), a))
            pvalue = np.where(widened, np.maximum(pvalue, level), pvalue)
    return table.assign(lower=lower, upper=upper, pvalue=pvalue)


def _level_reaching_zero(estimate: NDArray, reach: Callable[[NDArray], NDArray]) -> NDArray:
    """The alpha at which each interval, which at any alpha has this ``reach``, touches zero."""
    low, high = np.zeros(len(estimate)), np.full(len(estimate), _LARGEST_Z)
    for _ in range(_HALVINGS):
        z = (low + high) / 2
        reaches = np.where(estimate > 0, *reach(2 * special.ndtr(-z))) >= np.abs(estimate)
        low, high = np.where(reaches, low, z), np.where(reaches, z, high)
    return 2 * special.ndtr(-low)


def limits(found: Precise, alpha: float, events: Events | None = None) -> pd.DataFrame:
    """The same table for estimates without labels."""
    table = pd.DataFrame({"estimate": found.estimate, "se": np.sqrt(found.variance)})
    return with_intervals(table, found.freedom, alpha, events)


@dataclass(frozen=True)
class Estimates:
    """``table`` has ``estimate`` and ``se``; ``nobs`` counts observed outcomes.

    With groups, ``freedom`` has each row's degrees of freedom. ``events`` is there if any
    value is a probability. A ``joint`` table is by study, not by rule. ``labels`` say what
    each row is. With ``left_out``, each study was scored by rules fitted without it. Under
    ``by=``, ``variables`` has the name of each group's.
    """

    table: pd.DataFrame
    nobs: pd.Series
    outcome: str
    direction: int
    estimator: str
    n_boot: int
    cross_fitted: bool
    notes: tuple[str, ...]
    freedom: NDArray | None = None
    events: Events | None = None
    joint: bool = False
    labels: tuple[Label, ...] = ()
    left_out: bool = False
    variables: Mapping[Any, str] | None = None
    single_studies: tuple[Any, ...] = ()  # the rules whose patients are all of one study
    first_imputation: "Estimates | None" = None  # which says how each of several was estimated

    def with_intervals(self, alpha: float) -> pd.DataFrame:
        """Add intervals and p-values."""
        return with_intervals(self.table, self.freedom, alpha, self.events)

    def labelled(self, alpha: float) -> pd.DataFrame:
        """That table with each row's ``label``, for reports."""
        names = self.table.index.get_level_values("quantity")
        labels = list(self.labels or map(Label.of_early_release, names))
        return self.with_intervals(alpha).assign(label=labels)
