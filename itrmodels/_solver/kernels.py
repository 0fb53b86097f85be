"""Feature maps that make both kernels one linear problem, and the RBF kernel's scales."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist

from itrmodels._arrays.folds import row_blocks, subsample_rows
from itrmodels._arrays.study import varies
from itrmodels._arrays.study_summary import MAX_SDS
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._regression.spike_and_slab import inverse_cholesky
from itrmodels._solver.trees import Tree


@dataclass(frozen=True)
class Rank:
    """How a kernel matrix is approximated.

    Up to ``exact_rows`` patients are all landmarks, and of more, a random ``landmarks``. With a
    ``tolerance``, pivoting picks at most ``leading`` of those, until none is further than that
    from their span. Without one, the ``leading`` eigenvectors are kept.
    """

    exact_rows: int
    landmarks: int
    median_rows: int
    leading: int
    tolerance: float | None = None


@dataclass(frozen=True)
class Gaussian:
    """``exp(-sigma |z - landmark|^2)`` for ``z = (x - center) * inverse_scale``."""

    center: NDArray
    inverse_scale: NDArray
    sigma: float
    landmarks: NDArray

    def times(self, x: NDArray, weights: NDArray) -> NDArray:
        """The kernel matrix of ``x`` times ``weights``, a block of rows at a time."""
        out = np.empty((len(x), *weights.shape[1:]))
        for block in row_blocks(len(x), len(self.landmarks)):
            out[block] = self.matrix(x[block]) @ weights
        return out

    def matrix(self, x: NDArray) -> NDArray:
        """Kernel between each row of ``x`` and each landmark."""
        z = (x - self.center) * self.inverse_scale
        distance = (z * z).sum(axis=1)[:, None] - 2 * z @ self.landmarks.T
        distance += (self.landmarks**2).sum(axis=1)
        return np.exp(-self.sigma * np.maximum(distance, 0))


@dataclass(frozen=True)
class Decision:
    """A fitted f(x): linear in the terms' own units, in a Gaussian kernel, or a tree.

    With a ``imputer``, it takes terms that have gaps.
    """

    intercept: float
    coef: NDArray
    kernel: Gaussian | None = None
    imputer: CovariateImputer | None = None
    tree: Tree | None = None

    @property
    def kind(self) -> str:
        """The name of its class of rules."""
        return "tree" if self.tree else "rbf" if self.kernel else "linear"

    def __call__(self, x: NDArray) -> NDArray:
        x = x if self.imputer is None else self.imputer(x)
        if self.tree is not None:
            return self.tree(x)
        if self.kernel is None:
            return self.intercept + x @ self.coef
        return self.intercept + self.kernel.times(x, self.coef)


@dataclass(frozen=True)
class FeatureMap:
    """Features in which the rule's norm is the Euclidean norm of its coefficients."""

    center: NDArray
    inverse_scale: NDArray
    kernel: Gaussian | None = None
    whitening: NDArray | None = None
    imputer: CovariateImputer | None = None

    @classmethod
    def linear(cls, x: NDArray, mass: NDArray, standardize: bool) -> "FeatureMap":
        """Fix the scaling on a rule's own rows. Constant terms are left out."""
        center = mass @ x / mass.sum()
        varying = varies(x)
        inverse_scale = varying.astype(float)
        if standardize:
            squares = sum(mass[b] @ (x[b] - center) ** 2 for b in row_blocks(*x.shape))
            inverse_scale[varying] = np.sqrt(mass.sum() / np.asarray(squares)[varying])
        return cls(center, inverse_scale)

    def curved(
        self, x: NDArray, sigma: float | None, rank: Rank, emphasis: NDArray | None = None
    ) -> "FeatureMap":
        """RBF features on this scaling, in which each term counts by its ``emphasis``."""
        center = self.center
        inverse_scale = self.inverse_scale * (1.0 if emphasis is None else emphasis)
        if sigma is None:
            distances = pdist(
                (x[subsample_rows(rank.median_rows, len(x))] - center) * inverse_scale
            )
            # With few distinct rows most pairs coincide, and the median would be zero.
            median = np.median(distances) or distances.mean() or 1.0
            sigma = float(1 / median**2)
        if len(x) > rank.exact_rows:
            x = x[subsample_rows(rank.landmarks, len(x))]
        # In a loaded rule's memory order, so that both round alike.
        landmarks = np.ascontiguousarray((x - center) * inverse_scale)
        gaussian = Gaussian(center, inverse_scale, sigma, landmarks)
        if rank.tolerance is None:
            values, vectors = np.linalg.eigh(gaussian.matrix(x))
            kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1][: rank.leading]
            whitening = vectors[:, kept] / np.sqrt(values[kept])
        else:
            pivots, whitening = _pivoted_cholesky(landmarks, sigma, rank.leading, rank.tolerance)
            gaussian = replace(gaussian, landmarks=landmarks[pivots])
        return FeatureMap(center, inverse_scale, gaussian, whitening)

    def __len__(self) -> int:
        return len(self.center) if self.whitening is None else self.whitening.shape[1]

    def __call__(self, x: NDArray) -> NDArray:
        x = x if self.imputer is None else self.imputer(x)
        if self.kernel is not None and self.whitening is not None:
            return self.kernel.times(x, self.whitening)
        features = x - self.center
        features *= self.inverse_scale
        return features

    def decision(self, intercept: float | NDArray, coef: NDArray) -> Decision:
        """The function that these feature coefficients stand for."""
        if self.whitening is not None:
            return Decision(float(intercept), self.whitening @ coef, self.kernel, self.imputer)
        own_units = coef * self.inverse_scale + 0.0  # no negative zeros
        return Decision(float(intercept - self.center @ own_units), own_units, None, self.imputer)


def _pivoted_cholesky(
    z: NDArray, sigma: float, most: int, tolerance: float
) -> tuple[list[int], NDArray]:
    """The rows that span the kernel matrix of ``z``, and what whitens their kernel functions."""
    factor, left, size = np.empty((most, len(z))), np.ones(len(z)), (z * z).sum(axis=1)
    pivots: list[int] = []
    while len(pivots) < most and left.max() > tolerance:
        # The first of any near ties, so that rounding cannot pick among equal rows.
        k, pivot = len(pivots), int((left >= left.max() * (1 - 1e-6)).argmax())
        column = np.exp(sigma * (2 * (z @ z[pivot]) - size - size[pivot]))
        factor[k] = (column - factor[:k, pivot] @ factor[:k]) / np.sqrt(left[pivot])
        left -= factor[k] ** 2
        pivots.append(pivot)
    return pivots, solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots)))


# These bound the work.
_ROWS, _LANDMARKS, _MOST_TERMS, _ROUNDS = 20_000, 64, 24, 3
_JITTER = 1e-6
# At the start two patients are about one kernel width apart. The largest scale makes a term's
# SD several widths, which is as fine as the landmarks can follow.
_FIRST_NORM, _LARGEST = 0.7, 3.0
# A fit shrinks a scale only to this share, or one long step could set a needed one to 0 for good.
_FLOOR, _FIRST_STEP = 0.1, 0.2


@dataclass(frozen=True)
class Regression:
    """The contrasts ``y`` as a Gaussian process in ``z``, with this prior ``variance``."""

    z: NDArray
    y: NDArray
    precision: NDArray
    variance: float

    def misfit(self, scales: NDArray, terms: NDArray) -> tuple[float, NDArray, NDArray]:
        """Minus the log evidence, its gradient in these terms' scales, and the residuals."""
        z = self.z[:, terms]
        marks = z[subsample_rows(_LANDMARKS, len(z))]
        across, among = (_kernel(own * scales, marks * scales) for own in (z, marks))
        weighted = across * self.precision[:, None]
        prior = (among + _JITTER * np.eye(len(marks))) / self.variance
        before, after = (
            inverse_cholesky(prior.copy()),
            inverse_cholesky(prior + weighted.T @ across),
        )
        covariance = after.T @ after
        coef = covariance @ (self.y @ weighted)
        residual = self.y - across @ coef
        volume = np.log(before.diagonal() / after.diagonal()).sum()
        by_across = weighted @ covariance - np.outer(self.precision * residual, coef)
        by_among = (np.outer(coef, coef) + covariance - before.T @ before) / (2 * self.variance)
        slope = _distances(by_across * across, z, marks) + _distances(
            by_among * among, marks, marks
        )
        return (self.precision * self.y) @ residual / 2 + volume, -2 * scales * slope, residual

    def residual(self, scales: NDArray) -> NDArray:
        """What the process with these scales leaves of the contrasts."""
        terms = np.flatnonzero(scales)
        return self.misfit(scales[terms], terms)[2] if len(terms) else self.y

    def penalized(self, start: NDArray, lasso: NDArray | float) -> NDArray:
        """The scales under an L1 penalty. One that starts at 0 stays there."""
        terms, scales = np.flatnonzero(start), np.zeros(len(start))
        # In units of the start, every scale has a like curvature.
        unit, price = start[terms], (lasso * start)[terms]

        def objective(relative: NDArray) -> tuple[float, NDArray]:
            value, slope, _ = self.misfit(relative * unit, terms)
            return value + price @ relative, slope * unit + price

        # The solver's first step is the gradient itself, which must not reach the floor.
        size = max(np.abs(objective(np.ones(len(terms)))[1]).max(), 1) / _FIRST_STEP
        found = optimize.minimize(
            lambda relative: tuple(part / size for part in objective(relative)),
            np.ones(len(terms)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(_FLOOR, _LARGEST / unit),
            options={"gtol": 1e-2 / size, "ftol": 1e-8, "maxiter": 60},
        )
        scales[terms] = found.x * unit
        return scales

    def signals(self, residual: NDArray) -> NDArray:
        """For each term, the largest squared z-value of its line, its curves or a product."""
        z, score, precision = self.z, self.precision * residual, self.precision
        found = []
        for shape in (z, z * z, z**3, np.cos(3 * z), np.sin(3 * z)):
            shape = shape - np.average(shape, 0, precision)
            found.append((score @ shape) ** 2 / (precision @ shape**2 + 1e-9 * precision.sum()))
        products = ((z.T * score) @ z) ** 2 / ((z.T**2 * precision) @ z**2 + 1e-300)
        np.fill_diagonal(products, 0)
        return np.max([*found, products.max(axis=0) - 2 * np.log(len(products))], axis=0)


def _kernel(first: NDArray, second: NDArray) -> NDArray:
    return np.exp(2 * first @ second.T - (first**2).sum(axis=1)[:, None] - (second**2).sum(axis=1))


def _distances(weight: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """By column, the weighted sum of the squared gaps between the rows of the two."""
    squares = weight.sum(axis=1) @ first**2 + weight.sum(axis=0) @ second**2
    return squares - 2 * np.einsum("ij,ij->j", first, weight @ second)


def learn_scales(x: NDArray, contrast: NDArray, mass: NDArray, se: float, share: float) -> NDArray:
    """Each term's scale, in its own unit. ``se`` sets the noise, as that of a mean.

    The penalty is adaptive, so that every term that stays pays about the same: a ``share`` of a
    price that grows with the number of terms to choose from.
    """
    rows = subsample_rows(_ROWS, len(x))
    noise = se**2 * len(x)
    x, contrast, mass = x[rows], contrast[rows], mass[rows] / mass[rows].mean()
    standard = FeatureMap.linear(x, mass, True)
    y = contrast - np.average(contrast, weights=mass)
    scales, count = np.zeros(x.shape[1]), np.count_nonzero(standard.inverse_scale)
    if not (count and y.any()):
        return scales
    spread = np.average(y**2, weights=mass)
    noise = max(noise, _JITTER * spread)
    z = np.clip(standard(x), -MAX_SDS, MAX_SDS)
    model = Regression(z, y, mass / noise, max(noise, spread))
    price, residual, tried = share * np.log(2 * count) / 2, y, np.zeros(len(scales), dtype=bool)
    for _ in range(_ROUNDS):
        # A scale of 0 has no gradient, so terms enter by what they show in the residuals.
        signals = model.signals(residual) * (scales == 0)
        signals *= ~tried | (signals > 2 * np.log(2 * count))  # a second chance, if beyond chance
        signals[np.argsort(-signals, kind="stable")[_MOST_TERMS:]] = 0
        signals *= signals > 1 + price
        if not signals.any():
            break
        tried |= signals > 0
        entering = np.sqrt(signals / max(signals.sum(), model.precision @ (y - residual) ** 2))
        first = model.penalized(np.minimum(scales + _FIRST_NORM * entering, _LARGEST), price)
        scales = model.penalized(first, price / np.where(first > 0, first, 1))
        scales *= scales > 1.01 * _FLOOR * first
        residual = model.residual(scales)
    return scales * standard.inverse_scale
