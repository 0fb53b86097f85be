"""Shallow decision trees, and the axes along which they split."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Category

MAX_DEPTH = 5

# The splits that lead to a node, each with whether the path goes to its ``above`` side.
Path = tuple[tuple["Tree", bool], ...]


@dataclass(frozen=True)
class Tree:
    """A leaf with a decision ``value``, or a split into the subtrees ``below`` and ``above``.

    A patient passes the split, and goes to ``above``, if ``x[column] > cut``. On a ``category``, a
    patient passes with one of its ``labels``.
    """

    value: float = 0.0
    column: int = -1
    cut: float = 0.0
    below: "Tree | None" = None
    above: "Tree | None" = None
    category: Category | None = None
    labels: tuple[int, ...] = ()

    @classmethod
    def leaf_for_arm(cls, position: int) -> "Tree":
        """A leaf that recommends the arm at this position."""
        return cls(position - 0.5)

    def __call__(self, x: NDArray) -> NDArray:
        if self.below is None or self.above is None:
            return np.full(len(x), self.value)
        return np.where(self.passes(x), self.above(x), self.below(x))

    def passes(self, x: NDArray) -> NDArray:
        """Mask of the rows that pass this split."""
        if self.category is None:
            return x[:, self.column] > self.cut
        return np.isin(self.category(x), self.labels)

    def nodes(self, path: Path = ()) -> Iterator[tuple[Path, "Tree"]]:
        """Yield the path to each node, and the node, in preorder."""
        yield path, self
        if self.below is not None and self.above is not None:
            yield from self.below.nodes((*path, (self, False)))
            yield from self.above.nodes((*path, (self, True)))

    @property
    def leaves(self) -> list[Path]:
        """The path to each leaf."""
        return [path for path, node in self.nodes() if node.is_leaf]

    @property
    def is_leaf(self) -> bool:
        """Whether this node has no split."""
        return self.below is None


def arm_positions(values: NDArray | float, n_arms: int) -> NDArray:
    """Convert decision values to positions of arms: 0 below 0, 1 in [0, 1), and so on."""
    return np.searchsorted(np.arange(n_arms - 1), values, "right")


def rows_on_path(path: Path, x: NDArray) -> NDArray:
    """Mask of the rows that take this path."""
    return np.all([np.ones(len(x), dtype=bool), *(s.passes(x) == side for s, side in path)], axis=0)


def grafted(path: Path, node: Tree) -> Tree:
    """Return the whole tree, with ``node`` in place of the subtree at the end of ``path``."""
    for split, passed in reversed(path):
        node = replace(split, above=node) if passed else replace(split, below=node)
    return node


@dataclass(frozen=True)
class SplitAxis:
    """A variable to split on: a numeric ``column``, or the ``rank`` of a ``category``'s labels."""

    column: int = -1
    category: Category | None = None
    rank: NDArray | None = None

    @classmethod
    def along(cls, category: Category, scores: NDArray) -> "SplitAxis":
        """Rank the labels by their ``scores``, unless the category is ordered already."""
        rank = np.arange(len(category)) if category.is_ordered else scores
        return cls(-1, category, np.unique(rank, return_inverse=True)[1])

    def __call__(self, x: NDArray) -> NDArray:
        if self.category is None or self.rank is None:
            return x[:, self.column]
        return self.rank[self.category(x)]

    def split(self, cut: float, value: float, below: Tree, above: Tree) -> Tree:
        """Make the node that sends the patients with a value over ``cut`` to ``above``."""
        if self.rank is None:
            return Tree(value, self.column, cut, below, above)
        labels = tuple(np.flatnonzero(self.rank > cut).tolist())
        return Tree(value, below=below, above=above, category=self.category, labels=labels)
