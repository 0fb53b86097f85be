"""A table of estimates, and its intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from itrmodels.inference.events import Events
from itrmodels.inference.variance import Precise


def with_intervals(
    table: pd.DataFrame, freedom: NDArray | None, alpha: float, events: Events | None
) -> pd.DataFrame:
    """Add t intervals, or normal ones, and two-sided p-values against zero.

    With ``events``, each estimate is first held within its range, as its interval will be.
    """
    if events is not None:
        table = table.assign(estimate=events.within_range(table["estimate"].to_numpy()))
    estimate, se = table["estimate"], table["se"]
    z = -(estimate / se).mask(estimate == 0, 0.0).abs().to_numpy()
    degrees = np.full(len(table), np.inf) if freedom is None else freedom
    normal, degrees = ~np.isfinite(degrees), np.nan_to_num(degrees, nan=1, posinf=1)
    half = (
        np.where(normal, special.ndtri(1 - alpha / 2), special.stdtrit(degrees, 1 - alpha / 2)) * se
    )
    pvalue = 2 * np.where(normal, special.ndtr(z), special.stdtr(degrees, z))
    table = table.assign(lower=estimate - half, upper=estimate + half, pvalue=pvalue)
    return table if events is None else events.mended(table, alpha)


def limits(found: Precise, alpha: float, events: Events | None = None) -> pd.DataFrame:
    """The same table for estimates without labels."""
    table = pd.DataFrame({"estimate": found.estimate, "se": np.sqrt(found.variance)})
    return with_intervals(table, found.freedom, alpha, events)


@dataclass(frozen=True)
class Estimates:
    """``table`` has ``estimate`` and ``se``; ``nobs`` counts observed outcomes.

    With groups, ``freedom`` has each row's degrees of freedom. ``events`` is there if any
    value is a probability. A ``joint`` table is by study, not by rule.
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

    def with_intervals(self, alpha: float) -> pd.DataFrame:
        """Add intervals and p-values."""
        return with_intervals(self.table, self.freedom, alpha, self.events)
