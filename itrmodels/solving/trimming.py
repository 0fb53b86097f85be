"""Moving one threshold of a tree, so that an arm goes to no more patients than a budget allows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.solving.trees import Tree


def trimmings(
    tree: Tree, x: NDArray, side: int, gain: NDArray, mass: NDArray, limit: float, depth: int
) -> Iterator[Tree]:
    """Each node's best change that leaves at most ``limit`` of the ``mass`` on ``side``.

    A split has its cut moved, and a leaf on that side is split if ``depth`` allows. ``gain`` is
    what each patient adds to the tree's worth by being there.
    """

    def given(own: Tree, rows: NDArray) -> NDArray:
        return 1.0 * ((own(rows) >= 0) == (side > 0))

    excess = mass @ given(tree, x) - limit
    for path, node in tree.nodes():
        reach = np.ones(len(x), dtype=bool)
        for split, passed in path:
            reach &= (x[:, split.column] > split.cut) == passed
        rows, amounts = x[reach], np.array([gain, mass])[:, reach]
        for split in _splits(node, side, x.shape[1] * (len(path) < depth)):
            assert split.below and split.above
            below, above = given(split.below, rows), given(split.above, rows)
            values, rank = np.unique(rows[:, split.column], return_inverse=True)
            moved = np.array([np.bincount(rank, a * (below - above)) for a in amounts]).cumsum(
                axis=1
            )
            worth, used = moved[:, :-1] + (amounts @ (above - given(node, rows)))[:, None]
            if (allowed := np.flatnonzero(used + excess <= 0)).size:
                best = allowed[worth[allowed].argmax()]
                yield _with(path, replace(split, cut=float(values[best : best + 2].mean())))


def _splits(node: Tree, side: int, columns: int) -> Iterator[Tree]:
    """The node if it is a split, or else each way to take part of a leaf off ``side``."""
    if not node.is_leaf:
        yield node
    elif (node.value >= 0) == (side > 0):
        other = Tree(-node.value or -1e-9)
        for column in range(columns):
            yield from (
                Tree(node.value, column, 0.0, *two) for two in ((node, other), (other, node))
            )


def _with(path: tuple[tuple[Tree, bool], ...], node: Tree) -> Tree:
    """The tree in which ``path`` leads to ``node``."""
    for split, passed in reversed(path):
        node = replace(split, above=node) if passed else replace(split, below=node)
    return node
