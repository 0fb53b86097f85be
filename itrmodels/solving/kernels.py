"""Feature maps that make both kernels one linear problem, and the fitted functions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist

from itrmodels.nuisance.filling import Filler
from itrmodels.solving.trees import Tree
from itrmodels.trials.folds import at_most, row_blocks
from itrmodels.trials.study import varies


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

    With a ``filler``, it takes terms that have gaps.
    """

    intercept: float
    coef: NDArray
    kernel: Gaussian | None = None
    filler: Filler | None = None
    tree: Tree | None = None

    @property
    def kind(self) -> str:
        """The name of its class of rules."""
        return "tree" if self.tree else "rbf" if self.kernel else "linear"

    def __call__(self, x: NDArray) -> NDArray:
        x = x if self.filler is None else self.filler(x)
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
    filler: Filler | None = None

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
            distances = pdist((x[at_most(rank.median_rows, len(x))] - center) * inverse_scale)
            # With few distinct rows most pairs coincide, and the median would be zero.
            median = np.median(distances) or distances.mean() or 1.0
            sigma = float(1 / median**2)
        if len(x) > rank.exact_rows:
            x = x[at_most(rank.landmarks, len(x))]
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
        x = x if self.filler is None else self.filler(x)
        if self.kernel is not None and self.whitening is not None:
            return self.kernel.times(x, self.whitening)
        features = x - self.center
        features *= self.inverse_scale
        return features

    def decision(self, intercept: float | NDArray, coef: NDArray) -> Decision:
        """The function that these feature coefficients stand for."""
        if self.whitening is not None:
            return Decision(float(intercept), self.whitening @ coef, self.kernel, self.filler)
        own_units = coef * self.inverse_scale + 0.0  # no negative zeros
        return Decision(float(intercept - self.center @ own_units), own_units, None, self.filler)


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
