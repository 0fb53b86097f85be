"""Design effects: how much more an estimate varies than it would with independent, equal rows.

Rows keep the weights that the estimand gives them. Weighting them by their precision, as GEE
does, would change the estimand wherever the effect relates to a group's size.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from itrmodels._regression.likelihoods import MAX_SPENT

_MIN_EFFECT = 0.01  # exact pairs, or no noise, would otherwise leave nothing to divide by
_TINY = 1e-150


def adder(label: NDArray) -> sparse.csr_array:
    """The (label, row) matrix that adds up rows by their label."""
    return sparse.csr_array((np.ones(len(label)), (label, np.arange(len(label)))))


class Cells:
    """The rows of each group, by arm."""

    def __init__(self, group: NDArray, arm: NDArray) -> None:
        group, n_arms = np.unique(group, return_inverse=True)[1], arm.max() + 1
        cells, cell = np.unique(group * n_arms + arm, return_inverse=True)
        owner, self.arm = np.divmod(cells, n_arms)
        self.in_cell, self.in_group = adder(cell), adder(owner)

    def pairs(self, values: NDArray) -> NDArray:
        """Each group's sum of products over its pairs of rows: within an arm, and between arms."""
        cells = self.in_cell @ values
        by_row, by_cell = self.in_group @ (self.in_cell @ values**2), self.in_group @ cells**2
        return np.array([by_cell - by_row, (self.in_group @ cells) ** 2 - by_cell])

    def sums(self, terms: NDArray, values: NDArray, codes: NDArray) -> Iterator[tuple]:
        """For each row of ``codes``: the coded terms times ``values``, by cell and by group."""
        sums = self.in_cell.multiply(values).tocsr() @ terms.T
        for code in codes:
            in_cell = sums * code[self.arm, None]
            yield in_cell, self.in_group @ in_cell


class Noise:
    """The variance of weighted sums of residuals, for each (layer, term).

    A layer multiplies ``terms``, which are (term, row), by its entry of ``codes`` for the row's
    arm. ``precision`` is what the likelihood states, and ``reach`` is how far a row's standardized
    residual moves a score.

    Residuals have a variance in each arm. In a group, they have one covariance within an arm and
    one between arms. ``table`` is each such component's part in each design effect, ``counts`` its
    weight of pairs of rows, and ``units`` the effective number of patients or groups behind it.
    """

    def __init__(
        self,
        terms: NDArray,
        codes: NDArray,
        arm: NDArray,
        cells: Cells | None,
        precision: NDArray,
        reach: NDArray,
    ) -> None:
        self.terms, self.codes, self.arm, self.cells, self.reach = terms, codes, arm, cells, reach
        self.squares, self.member = terms * terms, (arm == np.arange(codes.shape[1])[:, None]) * 1.0
        self.by_arm = np.maximum((self.member * precision) @ self.squares.T, _TINY)
        self.stated = codes**2 @ self.by_arm
        pairs = self.member * reach**2
        table = codes.T[:, :, None] ** 2 * (pairs @ self.squares.T)[:, None]
        self.counts, squares = pairs.sum(axis=1), (pairs**2).sum(axis=1)
        if cells is not None:
            sums = cells.sums(terms, reach, codes)
            by_cell, by_group = np.swapaxes(
                [[(s * s).sum(axis=0) for s in own] for own in sums], 0, 1
            )
            table = np.concatenate([table, [by_cell - table.sum(axis=0), by_group - by_cell]])
            pairs = cells.pairs(reach)
            pairs[pairs < 1e-9 * reach.max() ** 2] = 0
            self.counts = np.r_[self.counts, pairs.sum(axis=1)]
            squares = np.r_[squares, (pairs**2).sum(axis=1)]
        self.units = self.counts**2 / np.where(squares > 0, squares, 1)
        self.table = (table / self.stated).reshape(len(table), -1)

    @property
    def has_mixed_groups(self) -> bool:
        """Whether some group has patients in several arms."""
        return self.cells is not None and self.counts[-1] > 0

    def modelled(self, residual: NDArray, freedom: NDArray, known_variance: bool) -> NDArray:
        """The design effects, from the standardized residuals of a fit that spent ``freedom``."""
        components = self._components(self.reach * residual, freedom.ravel())
        variance, covariance = components[: len(self.member)], components[len(self.member) :]
        if known_variance:
            variance[:] = 1
        if len(covariance) and self.counts[-2:].all():
            covariance -= min(covariance[1], 0)  # a contrast depends on their difference
        for k in range(len(covariance)):  # each lies between 0 and the one before it
            top = covariance[0] if k and self.counts[-2] else variance.max()
            covariance[k] = min(max(covariance[k], 0), top)
        return np.maximum(components @ self.table, _MIN_EFFECT).reshape(self.stated.shape)

    def _components(self, moved: NDArray, freedom: NDArray) -> NDArray:
        """Mean products of residuals, with what each fitted term took from them put back.

        Counting two units less gives the variance of Student's t in place of the normal's.
        """
        sums = self.member @ moved**2
        if self.cells is not None:
            sums = np.concatenate([sums, self.cells.pairs(moved).sum(axis=1)])
        present, root, table, charge = self._equations
        spent, axes, _ = lapack.dsyev((table * freedom) @ table.T + charge)
        left, components = 1 - np.minimum(spent, MAX_SPENT), np.zeros(len(sums))
        components[present] = axes @ (sums[present] / root @ axes / left) / root
        return components

    @cached_property
    def _equations(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The parts of ``_components`` that no sweep changes."""
        present = self.units > 0
        root = np.sqrt(self.counts[present])
        return present, root, self.table[present] / root[:, None], np.diag(2 / self.units[present])

    def sandwich(self, residual: NDArray) -> tuple[NDArray, NDArray]:
        """The design effects with no model of the noise, and their sampling variances."""
        moved = self.reach * residual
        if self.cells is None:
            parts = (self.codes[:, self.arm] * moved) ** 2
            second, fourth = parts @ self.squares.T, parts**2 @ (self.squares**2).T
        else:
            squares = [s * s for _, s in self.cells.sums(self.terms, moved, self.codes)]
            second = np.array([own.sum(axis=0) for own in squares])
            fourth = np.array([np.einsum("ij,ij->j", own, own) for own in squares])
        # The square of a normal score has a variance of two thirds of its own mean square.
        return second / self.stated, 2 / 3 * fourth / self.stated / self.stated
