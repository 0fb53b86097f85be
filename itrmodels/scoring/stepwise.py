"""A regression on blocks of columns in turn, each tested and shrunk as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.aipw import cluster_df, cluster_sums
from itrmodels.scoring.variance import square_freedom

_COLLINEAR = _LEAST_LEFT = 1e-9


@dataclass(frozen=True)
class BlockRegression:
    """Weighted least squares. Each of ``bases`` spans what its block adds to those before it.

    The bases are orthonormal, and they and ``response`` carry the ``root`` of each row's weight.
    """

    design: NDArray
    bases: list[NDArray]
    response: NDArray
    root: NDArray
    group: NDArray | None

    @classmethod
    def fit(
        cls, blocks: Sequence[NDArray], response: NDArray, weight: NDArray, group: NDArray | None
    ) -> "BlockRegression":
        """Columns may be constant or collinear."""
        root, bases = np.sqrt(weight), [np.empty((len(weight), 0))]
        for block in blocks:
            columns, earlier = root[:, None] * block, np.hstack(bases)
            columns /= _lengths(columns)
            for _ in range(2):  # once leaves rounding errors along the earlier blocks
                columns -= earlier @ (earlier.T @ columns)
            added, sizes, _ = np.linalg.svd(columns, full_matrices=False)
            bases.append(added[:, sizes > _COLLINEAR])
        return cls(np.hstack(blocks), bases[1:], root * response, root, group)

    def chance(self, block: int) -> float:
        """A block's p-value. What later blocks explain counts as noise, which is cautious."""
        return self._test(block, block + 1)[1]

    def shrunk_coefficients(self) -> NDArray:
        """Those of ``design``, with each block's part less what noise would explain of it."""
        fitted = np.zeros(len(self.root))
        for k, basis in enumerate(self.bases):
            ratio = self._test(k, len(self.bases))[0]
            fitted += (1 - 1 / max(ratio, 1)) * basis @ (basis.T @ self.response)
        unit = _lengths(self.design)
        return np.linalg.lstsq(self.design / unit, fitted / self.root, rcond=_COLLINEAR)[0] / unit

    def _test(self, block: int, n_fitted: int) -> tuple[float, float]:
        """A block's robust F ratio and p-value, with the noise that the first blocks leave."""
        basis, fitted = self.bases[block], np.hstack(self.bases[:n_fitted])
        explained, spare = ((basis.T @ self.response) ** 2).sum(), len(fitted) - fitted.shape[1]
        if not explained or spare < 1:
            return 0.0, 1.0
        left = self.response - fitted @ (fitted.T @ self.response)
        left /= np.maximum(1 - (fitted**2).sum(axis=1), _LEAST_LEFT)  # as if each row were left out
        errors, pull, freedom = basis * left[:, None], (basis**2).sum(axis=1, keepdims=True), spare
        if self.group is not None:
            errors = cluster_sums(errors, pull, self.group)
            freedom = cluster_df(np.sqrt(pull) * self.root[:, None], self.group)[0]
        # Rows without an event show no noise of their own, so it is at least that of all rows.
        evenly = (left @ left) * np.average(pull[:, 0], weights=self.root**2)
        ratio = explained / max((errors**2).sum(), evenly, 1e-20 * explained)
        return ratio, special.fdtrc(square_freedom(errors), freedom, ratio)


def _lengths(columns: NDArray) -> NDArray:
    length = np.linalg.norm(columns, axis=0)
    return np.where(length > 0, length, 1)
