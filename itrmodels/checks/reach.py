"""Warnings where a comparison reaches beyond the patients who were studied."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammaln

from itrmodels.data.dataset import Dataset
from itrmodels.exceptions import OverlapWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.names import find_column
from itrmodels.trials.study import Trials

_FALSE_ALARMS = 0.002  # over all the columns, arms and patients of one call
_FAR = 0.5  # SDs beyond the last patient
_TAIL_SHARE, _MIN_TAIL, _MIN_TAIL_SCALE = 0.1, 5, 0.25


@dataclass(frozen=True)
class ExtremesTest:
    """A ``level`` of significance, for patients who come in independent units of some ``size``."""

    level: float
    size: float

    @classmethod
    def of(cls, trials: Trials, count: int) -> "ExtremesTest":
        """One of ``count`` tests. A group's rows may all have one value, so they count as one."""
        sizes = [np.bincount(s.group)[s.group] for s in trials.studies if s.group is not None]
        size = float(np.concatenate(sizes).mean()) if sizes else 1.0
        return cls(_FALSE_ALARMS / max(count, 1), size)

    def are_apart(self, count: float, among: float, others: float) -> bool:
        """Whether it is no chance that ``count`` patients are all among so many, not the others."""
        sizes = np.array([among, among + others - count, among - count, among + others])
        return bool(np.exp(gammaln(sizes / self.size + 1) @ [1, 1, -1, -1]) < self.level)

    def is_beyond(self, given: NDArray, value: float, count: int) -> bool:
        """Whether it is no chance that the highest of ``count`` patients has this ``value``."""
        given = np.sort(given)[:: -round(self.size)]
        if len(given) <= _MIN_TAIL or not np.ptp(given):
            return False
        chance = _chance_above(given, value)
        if given.min() >= 0:  # such a column is often skewed, and its log less so
            unit = given[given > 0].min()
            chance = max(chance, _chance_above(np.log(given + unit), np.log(value + unit)))
        return chance * count < self.level


def _chance_above(given: NDArray, value: float) -> float:
    """That of a patient so far above the ``given`` ones, whose tail is taken to be exponential."""
    tail = np.sort(given)[-max(int(_TAIL_SHARE * len(given)), _MIN_TAIL) - 1 :]
    scale = max(np.mean(tail[1:] - tail[0]), _MIN_TAIL_SCALE * given.std())
    return (1 + (value - tail[-1]) / scale / len(tail)) ** (1 - len(tail)) / (len(given) + 1)


def _far_above(given: NDArray, values: NDArray, studied: NDArray, test: ExtremesTest) -> NDArray:
    """Mask of the values that are far above the ``given`` ones, unless chance explains them.

    It does not where they are many or very far, or where many other ``studied`` patients are there.
    """
    far, others = (own > given.max() + _FAR * given.std() for own in (values, studied))
    count = np.isfinite(values).sum()
    return far & bool(
        far.any()
        and (
            test.is_beyond(given, values[far].max(), count)
            or test.are_apart(far.sum(), count, len(given))
            or test.are_apart(others.sum(), len(studied), len(given))
        )
    )


def _is_measurement(dataset: Dataset, name: str, column: Column) -> bool:
    factors = dataset.recipe.design.factors
    is_coded = any(
        f.levels and f.expression.is_column for f in factors if name in f.expression.columns
    )
    return (
        column.values.dtype == float
        and not is_coded
        and len(np.unique(column.values[:10_000][~column.missing[:10_000]])) > 2
    )


def _outside(
    known: Column, given: NDArray, asked: Column, test: ExtremesTest
) -> tuple[NDArray, str]:
    """For a measurement: the patients far outside the ``given`` rows' range, and that range."""
    values = known.values[given & ~known.missing]
    if len(values) <= _MIN_TAIL or not np.ptp(values):
        return _unlike(known, given, asked, test)
    new, others = asked.values.astype(float), known.values[~given & ~known.missing]
    far = _far_above(values, new, others, test) | _far_above(-values, -new, -others, test)
    return far, f"ran from {values.min():.4g} to {values.max():.4g}"


def _unlike(
    known: Column, given: NDArray, asked: Column, test: ExtremesTest
) -> tuple[NDArray, str]:
    """For labels: the patients with one that the ``given`` rows lack beyond chance."""
    levels = known.levels()
    codes = known.codes(levels)
    inside, everywhere = (
        np.bincount(codes[rows & (codes >= 0)], minlength=len(levels)) for rows in (given, True)
    )
    test, others = replace(test, level=test.level / len(levels)), everywhere.sum() - inside.sum()
    lacking = [
        k
        for k in np.flatnonzero(inside == 0)
        if test.are_apart(everywhere[k], others, inside.sum())
    ]
    return np.isin(asked.codes(levels), lacking), f"was never {listing(levels[k] for k in lacking)}"


def check_reach(
    dataset: Dataset, frame: pd.DataFrame, columns: list[str], arms: Iterable[int]
) -> None:
    """Warn, by column, of the patients in ``frame`` who are unlike all those given some arm."""
    studies, arms, found = dataset.trials.studies, list(arms), []
    rows, arm = (
        np.concatenate([getattr(study, name) for study in studies]) for name in ("row", "arm")
    )
    test = ExtremesTest.of(dataset.trials, 2 * len(arms) * len(columns))
    for name in (name for name in columns if find_column(frame, name) is not None):
        known, asked = Column.read(dataset.frame, name).take(rows), Column.read(frame, name)
        is_numeric = _is_measurement(dataset, name, known) and asked.values.dtype.kind in "bf"
        for code in arms:
            far, how = (_outside if is_numeric else _unlike)(known, arm == code, asked, test)
            if far.any():
                found.append(
                    f"{name!r} {how} in those given {dataset.recipe.arms[code]!r} ({far.sum()})"
                )
    if found:
        more = f"; and {len(found) - 6} more" * (len(found) > 6)
        warn(
            f"Some of these {len(frame)} patients lie far outside those who were given an arm: "
            f"{'; '.join(found[:6])}{more}. For them, the comparison is an extrapolation. Check "
            "the units, or choose among the other arms.",
            OverlapWarning,
        )
