"""A rule file's evidence, as entries and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.storage.entries import count, items, named, numbers, require, text
from itrmodels.trials.digest import (
    MAX_CURVES,
    MAX_LINES,
    N_SHAPES,
    Coefficients,
    Digest,
    Endpoint,
    Mean,
    Terms,
)

MAX_MARKS, _MARK_LENGTH = 10_000, 64
# Amounts in SDs are within the first of these, and SDs within the second, so no fit overflows.
_MOST_SDS, _MOST_UNIT = 1e9, 1e100
_MIN_EIGENVALUE = 1e-12


def encode_evidence(digest: Digest) -> dict[str, Any]:
    """The entries."""
    return {
        **{
            part: {name: values.tolist() for name, values in vars(getattr(digest, part)).items()}
            for part in ("terms", "contrast", "prognosis")
        },
        "sd": float(digest.sd),
        "average": vars(digest.average),
        "arms": [vars(arm) for arm in digest.arms],
        "endpoint": vars(digest.endpoint),
        "marks": list(digest.marks),
    }


def _within(value: Any, shape: tuple[int, ...], what: str, low: float, high: float) -> NDArray:
    array = numbers(value, shape, f"evidence's {what}")
    require(((low <= array) & (array <= high)).all(), f"its evidence's {what} is out of range")
    return array


def _positions(values: list, most: int, what: str) -> NDArray:
    return np.array([count(k, 0, most - 1, f"evidence's {what}") for k in values], dtype=int)


def _terms(entry: Mapping[str, Any], p: int) -> Terms:
    columns = _positions(items(entry["columns"], "evidence's columns", MAX_LINES), p, "column")
    require((np.diff(columns) > 0).all(), "its evidence's columns are not in order")
    pairs = [items(own, "parents", 2) for own in items(entry["parents"], "curves", MAX_CURVES)]
    require(all(len(own) == 2 for own in pairs), "a curve of its evidence lacks a parent")
    lines, curves = len(columns), len(pairs)
    return Terms(
        columns,
        _within(entry["center"], (lines,), "center", -_MOST_UNIT, _MOST_UNIT),
        _within(entry["scale"], (lines,), "scale", 1 / _MOST_UNIT, _MOST_UNIT),
        _positions([k for own in pairs for k in own], lines, "parent").reshape(-1, 2),
        _within(entry["weights"], (curves, N_SHAPES), "weights", -_MOST_SDS, _MOST_SDS),
        _within(entry["means"], (lines + curves,), "means", -_MOST_SDS, _MOST_SDS),
    )


def _coefficients(value: Any, size: int, sd: float) -> Coefficients:
    entry, most = named(value, "evidence's regressions"), (sd * _MOST_SDS) ** 2
    estimate = _within(entry["estimate"], (size,), "estimate", -sd * _MOST_SDS, sd * _MOST_SDS)
    matrix = _within(entry["covariance"], (size, size), "covariance", -most, most)
    cause = "its evidence's covariance is not symmetric and positive definite"
    require((matrix.diagonal() >= (sd / _MOST_SDS) ** 2).all(), cause)
    spread = np.sqrt(matrix.diagonal())
    correlation = matrix / spread / spread[:, None]
    is_symmetric = np.allclose(correlation, correlation.T, 0, 1e-9)
    require(is_symmetric and np.linalg.eigvalsh(correlation)[0] > _MIN_EIGENVALUE, cause)
    return Coefficients(estimate, matrix)


def _mean(value: Any, sd: float) -> Mean:
    entry = named(value, "evidence's means")
    bounds = {
        "estimate": (-_MOST_UNIT, _MOST_UNIT),
        "variance": (0, (sd * _MOST_SDS) ** 2),
        "freedom": (1, _MOST_SDS),
        "size": (1 / _MOST_SDS, 1e15),
    }
    estimate, variance, freedom, size = (
        float(_within(entry[name], (), name, *own)) for name, own in bounds.items()
    )
    return Mean(estimate, variance, freedom, size, count(entry["units"], 1, 1e15, "units"))


def _endpoint(entry: Mapping[str, Any]) -> Endpoint:
    flags = [entry[name] for name in ("larger_is_better", "competing", "is_probability")]
    estimand, horizon = text(entry["estimand"], "estimand"), entry["horizon"]
    require(
        all(type(flag) is bool for flag in flags)
        and estimand in (("mean",) if horizon is None else ("rmst", "survival")),
        "its evidence's endpoint is not valid",
    )
    if horizon is not None:
        horizon = float(_within(horizon, (), "horizon", 0, _MOST_UNIT))
    return Endpoint(flags[0], estimand, horizon, flags[1], flags[2])


def decode_evidence(value: Any, p: int) -> Digest:
    """The digest, for a rule of ``p`` terms."""
    entry = named(value, "evidence")
    terms = _terms(named(entry["terms"], "evidence's terms"), p)
    size, sd = (
        1 + len(terms.means),
        float(_within(entry["sd"], (), "sd", 1 / _MOST_UNIT, _MOST_UNIT)),
    )
    arms = [_mean(own, sd) for own in items(entry["arms"], "evidence's arms", 2)]
    marks = tuple(text(mark, "marks") for mark in items(entry["marks"], "marks", MAX_MARKS))
    require(len(arms) == 2, "its evidence should have two arms")
    require(marks and max(map(len, marks)) <= _MARK_LENGTH, "its evidence's marks are not valid")
    average = _mean(entry["average"], sd)
    require(average.variance > 0, "its evidence's average has no variance")
    return Digest(
        terms,
        _coefficients(entry["contrast"], size, sd),
        _coefficients(entry["prognosis"], size, sd),
        sd,
        average,
        (arms[0], arms[1]),
        _endpoint(named(entry["endpoint"], "evidence's endpoint")),
        marks,
    )
