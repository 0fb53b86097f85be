"""The patients of each study as they were observed, without weights or models."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._formula.columns import Column
from itrmodels._validation.analysis import Analysis, ordered_index

MAX_LEVELS = 20


@dataclass(frozen=True)
class Covariate:
    """A measurement, or whether a patient has one label of a ``column``, for the frame's rows."""

    column: str
    name: str
    values: NDArray
    is_share: bool


def covariates(analysis: Analysis) -> tuple[list[Covariate], list[str]]:
    """The baseline columns that the fit reads, and the names of those that cannot be described."""
    preprocessing, used = analysis.preprocessing, analysis.dataset.used
    designs = analysis.design, preprocessing.outcome_design, preprocessing.propensity_design
    factors = [factor for design in designs for factor in design.factors]
    coded = {f.expression.columns[0] for f in factors if f.levels and f.expression.is_column}
    found, left_out = [], []
    for name in dict.fromkeys(name for design in designs for name in design.columns):
        own = list(_described(Column.read(analysis.dataset.frame, name), name in coded, used))
        found += own
        left_out += [name] * (not own)
    return found, left_out


def _described(column: Column, is_coded: bool, used: NDArray) -> Iterator[Covariate]:
    name, kind = str(column.name), column.values.dtype.kind
    if kind == "b" or (kind == "f" and not is_coded):
        values = column.with_gaps.astype(float)
        yield Covariate(
            name, name, values, bool(np.isin(values[used & ~column.missing], (0, 1)).all())
        )
    elif kind in "fO" and len(levels := column.take(used).levels()) <= MAX_LEVELS:
        codes = column.codes(levels)
        for k, level in enumerate(levels):
            yield Covariate(name, f"{name}: {level}", np.where(codes < 0, np.nan, codes == k), True)


def moments(values: NDArray) -> tuple[int, float, float]:
    """The number, mean and SD of the values that are known."""
    known = values[~np.isnan(values)]
    return (
        len(known),
        known.mean() if len(known) else np.nan,
        known.std(ddof=1) if len(known) > 1 else np.nan,
    )


def standardized_difference(first: NDArray, second: NDArray, is_share: bool) -> float:
    """The difference of means, over the root of the mean of the two variances."""
    (_, *one), (_, *other) = moments(first), moments(second)
    variances = [mean * (1 - mean) if is_share else sd**2 for mean, sd in (one, other)]
    with np.errstate(all="ignore"):
        return (one[0] - other[0]) / np.sqrt(np.mean(variances)) if one[0] != other[0] else 0.0


@dataclass(frozen=True)
class Description:
    """The tables of ``Baseline``. ``shares`` names the covariates that are yes or no."""

    covariates: pd.DataFrame
    outcomes: pd.DataFrame
    shares: frozenset[str]
    left_out: tuple[str, ...]
    outcome: str
    horizon: float | None
    is_binary: bool


def describe(analysis: Analysis, by: str = "study") -> Description:
    """The covariates ``by`` study or arm, and the outcome by both."""
    parts = dict(zip(analysis.preprocessing.studies, analysis.trials.studies, strict=True))
    if by == "arm":
        everyone, arms = analysis.trials.all_patients, analysis.preprocessing.arms
        parts = {arms[k]: everyone.take(everyone.arm == k) for k in np.unique(everyone.arm)}
    (described, left_out), rows = covariates(analysis), {}
    for covariate in described:
        for label, part in parts.items():
            others = analysis.dataset.used.copy()
            others[part.row] = False
            own, rest = covariate.values[part.row], covariate.values[others]
            count, mean, sd = moments(own)
            gap = standardized_difference(own, rest, covariate.is_share)
            rows[covariate.name, label] = count, len(own) - count, mean, sd, gap
    index, columns = (
        ordered_index(list(rows), ["covariate", by]),
        ["n", "missing", "mean", "sd", "smd"],
    )
    return Description(
        pd.DataFrame(list(rows.values()), index, columns),
        _outcomes(analysis),
        frozenset(covariate.name for covariate in described if covariate.is_share),
        tuple(left_out),
        analysis.preprocessing.roles.outcome.label,
        analysis.settings.horizon,
        analysis.trials.family.is_zero_or_one,
    )


def _outcomes(analysis: Analysis) -> pd.DataFrame:
    rows, horizon = {}, analysis.settings.horizon
    for label, study in zip(analysis.preprocessing.studies, analysis.trials.studies, strict=True):
        for arm in np.unique(study.arm):
            own = study.take(study.arm == arm)
            count, mean, sd = moments(own.y)
            row: dict[str, float] = {"n": count, "missing": len(own) - count}
            if horizon is None:
                row |= {"mean": mean, "sd": sd}
            else:
                row["events"] = (own.had_event & (own.y <= horizon)).sum()
                if own.competing is not None:
                    row["competing"] = (own.competing & (own.y <= horizon)).sum()
                row["censored"] = (~own.had_any_event & (own.y < horizon)).sum()
            rows[label, analysis.preprocessing.arms[arm]] = row
    return pd.DataFrame(list(rows.values()), ordered_index(list(rows), ["study", "arm"]))
