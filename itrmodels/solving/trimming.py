"""Moving and adding thresholds of a tree, so that it keeps to a budget and spends it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.solving.growing import Shape
from itrmodels.solving.trees import Axis, Tree, grafted, places, reaching

_MAX_CHANGES, _DIGITS = 30, 9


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
        return max(trees, key=self._merit)

    def trimmed(self, tree: Tree) -> Tree:
        """The tree after the best change, again and again, while that makes it better."""
        for _ in range(_MAX_CHANGES):
            if (changed := self.best([tree, *self._changes(tree)])) is tree:
                break
            tree = changed
        return tree

    def _merit(self, tree: Tree) -> tuple[float, float]:
        given = self._given(tree, self.x)
        worth = self.gains[np.arange(len(given)), given].sum() - self.price * len(tree.leaves)
        shares = np.bincount(given, self.mass, len(self.limits))
        return -float(self._excess(shares)), round(worth / (np.abs(self.gains).sum() or 1), _DIGITS)

    def _excess(self, shares: NDArray) -> NDArray:
        """A length, so that an excess which cannot yet be removed is spread over the arms."""
        return np.linalg.norm(np.maximum(shares - self.limits, 0), axis=-1).round(_DIGITS + 2)

    def _given(self, tree: Tree, x: NDArray) -> NDArray:
        return places(tree(x), len(self.limits))

    def _changes(self, tree: Tree) -> Iterator[Tree]:
        """Each node's best: a split has its cut moved, and a leaf is split if the depth allows."""
        shares = self.shares(tree)
        for path, node in tree.nodes():
            options: list[tuple[Axis, Tree, Tree]] = []
            if node.below and node.above:
                options = [(Axis(node.column, node.category), node.below, node.above)]
            elif len(path) < self.shape.depth:
                arm = places(node.value, len(shares))
                axes = [*map(Axis, self.shape.cuts.columns.tolist())]
                axes += [Axis(category=category) for category in self.shape.categories]
                others = [
                    Tree.giving(k)
                    for k in np.flatnonzero(shares < self.limits).tolist()
                    if k != arm
                ]
                sides = [both for other in others for both in ((node, other), (other, node))]
                options = [(axis, *both) for axis in axes for both in sides]
            rows = reaching(path, self.x)
            for option in options if rows.sum() > 1 else ():
                if moved := self._best_cut(node, rows, shares, *option):
                    yield grafted(path, moved)

    def _best_cut(
        self, node: Tree, rows: NDArray, shares: NDArray, axis: Axis, below: Tree, above: Tree
    ) -> Tree | None:
        """The best split between two subtrees, in place of ``node``; None if none is allowed."""
        x, mass, gains = self.x[rows], self.mass[rows], self.gains[rows]

        def amounts(tree: Tree) -> NDArray:
            """By patient: the worth, and then the share of each arm."""
            given = np.eye(len(shares))[self._given(tree, x)]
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
        is_allowed = np.ones(len(change), dtype=bool)
        for side, is_below in (below, True), (above, False):
            for inside in (reaching(path, x) for path in side.leaves):
                count = up_to_each_cut(inside)
                is_allowed &= (count if is_below else inside.sum() - count) >= self.shape.min_leaf
        if not is_allowed.any():
            return None
        excess = np.where(is_allowed, self._excess(shares + change[:, 1:]), np.inf)
        best = np.where(excess == excess.min(), change[:, 0], -np.inf).argmax()
        return axis.split(float(values[best : best + 2].mean()), node.value, below, above)
