"""Shallow decision trees that maximize the weighted classification exactly, on a grid of cuts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.regression.cuts import Cuts
from itrmodels.trials.study import varies

MAX_DEPTH = 5
# The search holds a sum for every pair of steps, so their number is bounded.
_MAX_CUTS, _MAX_STEPS, _MAX_COLUMNS = 64, 800, 80
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Tree:
    """A leaf with a ``value``, or a split that sends ``x[column] > cut`` to ``above``."""

    value: float = 0.0
    column: int = -1
    cut: float = 0.0
    below: "Tree | None" = None
    above: "Tree | None" = None

    def __call__(self, x: NDArray) -> NDArray:
        if self.below is None or self.above is None:
            return np.full(len(x), self.value)
        return np.where(x[:, self.column] > self.cut, self.above(x), self.below(x))

    def nodes(self, path: tuple = ()) -> Iterator[tuple[tuple[tuple["Tree", bool], ...], "Tree"]]:
        """Each node, after the splits that lead to it and whether each was passed."""
        yield path, self
        if self.below is not None and self.above is not None:
            yield from self.below.nodes((*path, (self, False)))
            yield from self.above.nodes((*path, (self, True)))

    @property
    def is_leaf(self) -> bool:
        """Whether it has no split."""
        return self.below is None


def tree_cuts(x: NDArray, signed: NDArray) -> Cuts:
    """The grid: every varying term or, of very many, those that split ``signed`` best alone."""
    columns = np.flatnonzero(varies(x))
    if len(columns) > _MAX_COLUMNS:
        centered = signed - signed.mean()
        reach = [
            np.abs(centered[np.argsort(x[:, c], kind="stable")].cumsum()).max() for c in columns
        ]
        columns = np.sort(columns[np.argsort(reach, kind="stable")[-_MAX_COLUMNS:]])
    return Cuts.learn(x, columns, min(_MAX_CUTS, _MAX_STEPS // max(len(columns), 1)))


def grow(cuts: Cuts, x: NDArray, signed: NDArray, total: NDArray, price: float, depth: int) -> Tree:
    """The tree that maximizes the sum of ``signed * sign(f)``, less ``price`` for each split.

    That is exact to depth 2. In a deeper tree, each split is the first of the best two levels.
    """
    leaf = Tree(float(signed.sum() / (total.sum() or 1.0)))
    if not depth or not len(cuts.columns) or not len(x):
        return leaf
    bins = cuts.bins(x)
    price = max(price, _ROUNDING * np.abs(signed).sum())
    sides = np.abs(cuts.halves(bins, signed))
    if depth > 1:
        sums = cuts.quadrants(bins, signed)
        sides = np.maximum(sides, np.abs(sums, out=sums).sum(axis=1).max(axis=2) - price)
    worth = sides.sum(axis=0) - price
    if worth.max() <= abs(signed.sum()):
        return leaf
    column, cut = cuts.step(int((worth >= worth.max() * (1 - _ROUNDING)).argmax()))
    passed = x[:, column] > cut
    below, above = (
        grow(cuts, x[m], signed[m], total[m], price, depth - 1) for m in (~passed, passed)
    )
    return Tree(leaf.value, int(column), float(cut), below, above)
