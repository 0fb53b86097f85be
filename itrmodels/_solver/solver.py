"""The one optimization: many weighted classifications as a single L-BFGS-B call."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from itrmodels._arrays.folds import subsample_rows
from itrmodels.paper import huberized_loss

FINAL_TOLERANCE = 1e-8
TUNING_TOLERANCE = 1e-4
MAX_ITERATIONS = 5000
# Rounding can stop the line search short of FINAL_TOLERANCE; this much is still a solution.
_ACCEPTED_GRADIENT = 1e-6


@dataclass(frozen=True)
class Rows:
    """Rows of the problems; the weights have one column for each problem.

    A row's margin is its decision value times ``multiplier``.
    """

    features: NDArray
    total: NDArray
    signed: NDArray
    multiplier: NDArray | None = None


@dataclass(frozen=True)
class Geometry:
    """Centre and principal axes of the features, which precondition the problems."""

    center: NDArray
    axes: NDArray | None
    variance: NDArray

    @classmethod
    def of(cls, features: NDArray, rotate: bool) -> "Geometry":
        """Measure the features. An l1 penalty cannot be rotated."""
        center = features.mean(axis=0)
        if not rotate:
            return cls(center, None, features.var(axis=0))
        centered = features[subsample_rows(20_000, len(features))] - center
        variance, axes = np.linalg.eigh(centered.T @ centered / len(centered))
        return cls(center, axes, np.maximum(variance, 1e-14 * variance.max(initial=0)))


@dataclass(frozen=True)
class Solution:
    """One intercept, and one column of ``coef``, for each problem."""

    intercept: NDArray
    coef: NDArray
    converged: bool


def solve(
    rows: Sequence[Rows], lam: NDArray, l1_ratio: float, geometry: Geometry, tolerance: float
) -> Solution:
    """Minimize each problem's loss plus ``lam * ((1 - l1_ratio) |b|^2 + l1_ratio |b|_1)``.

    Variables are scaled so that every problem's Hessian is near the identity. With
    an l1 part, each coefficient is the difference of two bounded variables, so the
    solver's bounds give exact zeros.
    """
    d, k = len(geometry.center), len(lam)
    curvature = sum(
        (r.total if r.multiplier is None else r.total * r.multiplier**2).sum(axis=0) for r in rows
    )
    curvature = np.where(curvature > 0, 0.5 * curvature, 1.0)
    ridge, lasso = lam * (1 - l1_ratio), lam * l1_ratio
    diagonal = geometry.variance[:, None] + 2 * ridge / curvature
    step = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    split = l1_ratio > 0

    def unpack(theta: NDArray) -> tuple[NDArray, NDArray]:
        table = theta.reshape(-1, k)
        coef = step * (table[1 : d + 1] - table[d + 1 :] if split else table[1:])
        if geometry.axes is not None:
            coef = geometry.axes @ coef
        return table[0] - geometry.center @ coef, coef

    def objective(theta: NDArray) -> tuple[float, NDArray]:
        intercept, coef = unpack(theta)
        value = ridge * np.einsum("ij,ij->j", coef, coef)
        by_intercept, by_coef = np.zeros(k), 2 * ridge * coef
        for block in rows:
            margin = block.features @ coef
            margin += intercept
            if block.multiplier is not None:
                margin *= block.multiplier
            loss, slope = huberized_loss(margin, block.total, block.signed)
            if block.multiplier is not None:
                slope *= block.multiplier
            value += loss
            by_intercept += slope.sum(axis=0)
            by_coef += block.features.T @ slope
        by_coef -= geometry.center[:, None] * by_intercept
        if geometry.axes is not None:
            by_coef = geometry.axes.T @ by_coef
        by_coef *= step
        if split:
            price = lasso * step
            value += (theta[k:].reshape(2, d, k) * price).sum(axis=(0, 1))
            by_coef = np.concatenate([price + by_coef, price - by_coef])
        gradient = np.concatenate([by_intercept[None], by_coef]) / curvature
        return float((value / curvature).sum()), gradient.ravel()

    lower = np.concatenate([np.full(k, -np.inf), np.zeros(2 * d * k)]) if split else None
    result = optimize.minimize(
        objective,
        np.zeros((1 + (1 + split) * d) * k),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, np.inf) if split else None,
        options={"gtol": tolerance, "ftol": 0.0, "maxiter": MAX_ITERATIONS, "maxcor": 6},
    )
    gradient = result.jac if lower is None else np.minimum(result.jac, result.x - lower)
    converged = np.abs(gradient).max() <= max(tolerance, _ACCEPTED_GRADIENT)
    return Solution(*unpack(result.x), bool(converged))
