"""Moving one threshold of a tree, so that arms go to no more patients than a budget allows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.solving.growing import Shape
from itrmodels.solving.trees import Axis, Tree, grafted, places, reaching


@dataclass(frozen=True)
class Trimmer:
    """Trees of one ``shape`` on these patients, whose ``mass`` adds up to 1.

    ``gains`` is (patient, arm), of what each adds to a tree's worth, and ``limits`` are the arms'
    largest shares. A split has a ``price``.
    """

    shape: Shape
    x: NDArray
    mass: NDArray
    gains: NDArray
    limits: NDArray
    price: float

    def shares(self, tree: Tree) -> NDArray:
        """Each arm's."""
        return np.bincount(self._given(tree, self.x), self.mass, len(self.limits))

    def best(self, trees: Iterable[Tree]) -> Tree:
        """Of those that pass the limits by least, the one that is worth most."""

        def merit(tree: Tree) -> tuple[float, float]:
            worth = self.gains[np.arange(len(self.x)), self._given(tree, self.x)].sum()
            excess = np.maximum(self.shares(tree) - self.limits, 0).sum()
            return -excess, worth - self.price * len(tree.leaves)

        return max(trees, key=merit)

    def trimmed(self, tree: Tree) -> Tree:
        """The tree after the best change for each arm in turn that has too many patients."""
        for arm in np.argsort(self.limits - self.shares(tree), kind="stable"):
            if (shares := self.shares(tree))[arm] > self.limits[arm]:
                allowed = np.maximum(self.limits, shares * (np.arange(len(shares)) != arm))
                tree = self.best([tree, *self._changes(tree, arm, allowed - shares)])
        return tree

    def _given(self, tree: Tree, x: NDArray) -> NDArray:
        return places(tree(x), len(self.limits))

    def _changes(self, tree: Tree, arm: int, room: NDArray) -> Iterator[Tree]:
        """Each node's best changes that add at most ``room`` to the arms' shares.

        A split has its cut moved, and a leaf of ``arm`` is split if the depth allows.
        """
        for path, node in tree.nodes():
            options: list[tuple[Axis, Tree, Tree]] = []
            if node.below and node.above:
                options = [(Axis(node.column, node.category), node.below, node.above)]
            elif places(node.value, len(room)) == arm and len(path) < self.shape.depth:
                axes = [*map(Axis, self.shape.cuts.columns.tolist())]
                axes += [Axis(category=category) for category in self.shape.categories]
                others = [Tree.giving(other) for other in range(len(room)) if other != arm]
                sides = [both for other in others for both in ((node, other), (other, node))]
                options = [(axis, *both) for axis in axes for both in sides]
            rows = reaching(path, self.x)
            for option in options:
                if moved := self._best_cut(node, rows, room, *option):
                    yield grafted(path, moved)

    def _best_cut(
        self, node: Tree, rows: NDArray, room: NDArray, axis: Axis, below: Tree, above: Tree
    ) -> Tree | None:
        """The best split between two subtrees, in place of ``node``; None if none is allowed."""
        x, mass, gains = self.x[rows], self.mass[rows], self.gains[rows]

        def amounts(tree: Tree) -> NDArray:
            """By patient: the worth, and then the share of each arm."""
            given = np.eye(len(room))[self._given(tree, x)]
            return np.column_stack([(gains * given).sum(axis=1), mass[:, None] * given])

        low, high = amounts(below), amounts(above)
        if (category := axis.category) is not None:
            label = category(x)
            gain, size = (np.bincount(label, v, len(category)) for v in ((high - low)[:, 0], mass))
            mean = gain.sum() / (size.sum() or 1.0)
            scores = np.where(size > 0, gain / np.where(size > 0, size, 1), mean)
            axis = Axis.along(category, scores)
        values, rank = np.unique(axis(x), return_inverse=True)

        def up_to_each_cut(own: NDArray) -> NDArray:
            return np.bincount(rank, own).cumsum()[:-1]

        change = np.array([up_to_each_cut(own) for own in (low - high).T]).T
        change += (high - amounts(node)).sum(axis=0)
        is_allowed = (change[:, 1:] <= room).all(axis=1)
        for side, is_below in (below, True), (above, False):
            for inside in (reaching(path, x) for path in side.leaves):
                count = up_to_each_cut(inside)
                is_allowed &= (count if is_below else inside.sum() - count) >= self.shape.min_leaf
        if not is_allowed.any():
            return None
        best = np.flatnonzero(is_allowed)[change[is_allowed, 0].argmax()]
        return axis.split(float(values[best : best + 2].mean()), node.value, below, above)
