"""Minimize the penalized Huberized hinge loss, equation (7) of the paper, by L-BFGS-B.

The problems of all the folds and tuning values are stacked, and solved in one call.
"""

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
class WeightedRows:
    """Rows of several weighted classifications. The weights have one column for each problem.

    A row's margin u is its decision value, times any ``multiplier``. With the weight a on phi(u)
    and b on phi(-u), ``total`` is a + b and ``signed`` is a - b, as in ``paper.huberized_loss``.
    """

    features: NDArray
    total: NDArray
    signed: NDArray
    multiplier: NDArray | None = None


@dataclass(frozen=True)
class Preconditioner:
    """The features' mean, principal axes and variances along those, which rescale the problem."""

    center: NDArray
    axes: NDArray | None
    variance: NDArray

    @classmethod
    def of(cls, features: NDArray, rotate: bool) -> "Preconditioner":
        """Without ``rotate``, the axes are the features themselves, as an L1 penalty needs."""
        center = features.mean(axis=0)
        if not rotate:
            return cls(center, None, features.var(axis=0))
        centered = features[subsample_rows(20_000, len(features))] - center
        variance, axes = np.linalg.eigh(centered.T @ centered / len(centered))
        return cls(center, axes, np.maximum(variance, 1e-14 * variance.max(initial=0)))


@dataclass(frozen=True)
class _Solution:
    """One intercept, and one column of ``coef``, for each problem."""

    intercept: NDArray
    coef: NDArray
    converged: bool


def solve(
    rows: Sequence[WeightedRows],
    lam: NDArray,
    l1_ratio: float,
    preconditioner: Preconditioner,
    tolerance: float,
) -> _Solution:
    """Minimize each problem's loss plus ``lam * ((1 - l1_ratio) |b|^2 + l1_ratio |b|_1)``.

    There are k problems with d features. The variables are scaled so that every problem's Hessian
    is near the identity. With an L1 penalty, each coefficient is the difference of two non-negative
    variables, so the solver's bounds give exact zeros.
    """
    d, k = len(preconditioner.center), len(lam)
    curvature = sum(
        (r.total if r.multiplier is None else r.total * r.multiplier**2).sum(axis=0) for r in rows
    )
    curvature = np.where(curvature > 0, 0.5 * curvature, 1.0)
    ridge, lasso = lam * (1 - l1_ratio), lam * l1_ratio
    diagonal = preconditioner.variance[:, None] + 2 * ridge / curvature
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    has_lasso = l1_ratio > 0

    def unpack(theta: NDArray) -> tuple[NDArray, NDArray]:
        """Convert the solver's variables to the intercepts and the coefficients."""
        variables = theta.reshape(-1, k)
        coef = scale * (variables[1 : d + 1] - variables[d + 1 :] if has_lasso else variables[1:])
        if preconditioner.axes is not None:
            coef = preconditioner.axes @ coef
        return variables[0] - preconditioner.center @ coef, coef

    def objective(theta: NDArray) -> tuple[float, NDArray]:
        intercept, coef = unpack(theta)
        value = ridge * np.einsum("ij,ij->j", coef, coef)
        d_intercept = np.zeros(k)
        d_coef = 2 * ridge * coef
        for block in rows:
            margin = block.features @ coef
            margin += intercept
            if block.multiplier is not None:
                margin *= block.multiplier
            loss, d_margin = huberized_loss(margin, block.total, block.signed)
            if block.multiplier is not None:
                d_margin *= block.multiplier
            value += loss
            d_intercept += d_margin.sum(axis=0)
            d_coef += block.features.T @ d_margin
        d_coef -= preconditioner.center[:, None] * d_intercept
        if preconditioner.axes is not None:
            d_coef = preconditioner.axes.T @ d_coef
        d_coef *= scale
        if has_lasso:
            penalty = lasso * scale
            value += (theta[k:].reshape(2, d, k) * penalty).sum(axis=(0, 1))
            d_coef = np.concatenate([penalty + d_coef, penalty - d_coef])
        gradient = np.concatenate([d_intercept[None], d_coef]) / curvature
        return float((value / curvature).sum()), gradient.ravel()

    lower = np.concatenate([np.full(k, -np.inf), np.zeros(2 * d * k)]) if has_lasso else None
    result = optimize.minimize(
        objective,
        np.zeros((1 + d) * k if lower is None else len(lower)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, np.inf) if has_lasso else None,
        options={"gtol": tolerance, "ftol": 0.0, "maxiter": MAX_ITERATIONS, "maxcor": 6},
    )
    gradient = result.jac if lower is None else np.minimum(result.jac, result.x - lower)
    converged = np.abs(gradient).max() <= max(tolerance, _ACCEPTED_GRADIENT)
    return _Solution(*unpack(result.x), bool(converged))
