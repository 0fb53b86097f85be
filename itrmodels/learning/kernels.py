"""Feature maps that make both kernels one linear problem, and the fitted functions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from itrmodels.trials.folds import at_most, row_blocks
from itrmodels.trials.study import varies

EXACT_KERNEL_ROWS = 1500
NYSTROEM_LANDMARKS = 500
_MEDIAN_ROWS = 3000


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
    """A fitted f(x): linear in the terms' own units, or in a Gaussian kernel."""

    intercept: float
    coef: NDArray
    kernel: Gaussian | None = None

    def __call__(self, x: NDArray) -> NDArray:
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

    @classmethod
    def learn(
        cls,
        x: NDArray,
        mass: NDArray,
        kernel: str,
        sigma: float | None,
        standardize: bool,
        emphasis: NDArray | float = 1.0,
    ) -> "FeatureMap":
        """Fix the scaling and the kernel on a rule's own rows. Constant terms are left out."""
        center = mass @ x / mass.sum()
        varying = varies(x)
        inverse_scale = varying.astype(float)
        if standardize:
            squares = sum(mass[b] @ (x[b] - center) ** 2 for b in row_blocks(*x.shape))
            inverse_scale[varying] = np.sqrt(mass.sum() / np.asarray(squares)[varying])
        if kernel == "linear":
            return cls(center, inverse_scale)
        inverse_scale *= emphasis
        if sigma is None:
            distances = pdist((x[at_most(_MEDIAN_ROWS, len(x))] - center) * inverse_scale)
            # With few distinct rows most pairs coincide, and the median would be zero.
            median = np.median(distances) or distances.mean() or 1.0
            sigma = float(1 / median**2)
        if len(x) > EXACT_KERNEL_ROWS:
            x = x[at_most(NYSTROEM_LANDMARKS, len(x))]
        # In a loaded rule's memory order, so that both round alike.
        landmarks = np.ascontiguousarray((x - center) * inverse_scale)
        gaussian = Gaussian(center, inverse_scale, sigma, landmarks)
        values, vectors = np.linalg.eigh(gaussian.matrix(x))
        kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1]
        return cls(center, inverse_scale, gaussian, vectors[:, kept] / np.sqrt(values[kept]))

    def __call__(self, x: NDArray) -> NDArray:
        if self.kernel is not None and self.whitening is not None:
            return self.kernel.times(x, self.whitening)
        features = x - self.center
        features *= self.inverse_scale
        return features

    def decision(self, intercept: float, coef: NDArray) -> Decision:
        """The function that these feature coefficients stand for."""
        if self.whitening is not None:
            return Decision(float(intercept), self.whitening @ coef, self.kernel)
        own_units = coef * self.inverse_scale + 0.0  # no negative zeros
        return Decision(float(intercept - self.center @ own_units), own_units)
