"""A shallow decision tree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Category

MAX_DEPTH = 5

Path = tuple[tuple["Tree", bool], ...]  # the splits that lead to a node, and whether each is passed


@dataclass(frozen=True)
class Tree:
    """A leaf with a ``value``, or a split that sends those who pass it to ``above``.

    They have ``x[column] > cut``, or one of these ``labels`` of a ``category``.
    """

    value: float = 0.0
    column: int = -1
    cut: float = 0.0
    below: "Tree | None" = None
    above: "Tree | None" = None
    category: Category | None = None
    labels: tuple[int, ...] = ()

    @classmethod
    def giving(cls, place: int) -> "Tree":
        """A leaf for the arm in this place."""
        return cls(place - 0.5)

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
        """Each node, after the path to it."""
        yield path, self
        if self.below is not None and self.above is not None:
            yield from self.below.nodes((*path, (self, False)))
            yield from self.above.nodes((*path, (self, True)))

    @property
    def leaves(self) -> list[Path]:
        """The path to each."""
        return [path for path, node in self.nodes() if node.is_leaf]

    @property
    def is_leaf(self) -> bool:
        """Whether it has no split."""
        return self.below is None


def places(values: NDArray | float, n_arms: int) -> NDArray:
    """The arms that decision values pick: the first below 0, the second from 0, a third from 1."""
    return np.searchsorted(np.arange(n_arms - 1), values, "right")


def reaching(path: Path, x: NDArray) -> NDArray:
    """Mask of the rows that take this path."""
    return np.all([np.ones(len(x), dtype=bool), *(s.passes(x) == side for s, side in path)], axis=0)


def grafted(path: Path, node: Tree) -> Tree:
    """The tree in which ``path`` leads to ``node``."""
    for split, passed in reversed(path):
        node = replace(split, above=node) if passed else replace(split, below=node)
    return node


@dataclass(frozen=True)
class Axis:
    """What a split may cut: a ``column``, or a ``category`` with its labels in some ``rank``."""

    column: int = -1
    category: Category | None = None
    rank: NDArray | None = None

    @classmethod
    def along(cls, category: Category, scores: NDArray) -> "Axis":
        """With the labels in the order of their ``scores``, unless they have their own."""
        rank = np.arange(len(category)) if category.is_ordered else scores
        return cls(-1, category, np.unique(rank, return_inverse=True)[1])

    def __call__(self, x: NDArray) -> NDArray:
        if self.category is None or self.rank is None:
            return x[:, self.column]
        return self.rank[self.category(x)]

    def split(self, cut: float, value: float, below: Tree, above: Tree) -> Tree:
        """The split that those above ``cut`` pass."""
        if self.rank is None:
            return Tree(value, self.column, cut, below, above)
        labels = tuple(np.flatnonzero(self.rank > cut).tolist())
        return Tree(value, -1, 0.0, below, above, self.category, labels)
