"""The search for the best tree among two arms or more, and for one that keeps to a budget."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Category
from itrmodels._arrays.study import varies
from itrmodels._regression.thresholds import CutPoints
from itrmodels._solver.trees import Axis, Tree, grafted, places, reaching

# The search holds a sum for every pair of steps, so their number is bounded.
_MAX_CUTS, _MAX_STEPS, _MAX_COLUMNS = 64, 800, 80
_MAX_PAIRS = 10  # of arms, each of which orders a category's labels
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Shape:
    """The trees that are allowed: ``cuts`` of numeric terms, and ``count`` for each category."""

    cuts: CutPoints
    categories: tuple[Category, ...]
    count: int
    depth: int
    min_leaf: int

    @classmethod
    def of(
        cls, x: NDArray, advantage: NDArray, categories: Sequence[Category], depth: int, least: int
    ) -> "Shape":
        """Every varying term or, of very many, those that split ``advantage`` best alone."""
        is_numeric, centred = varies(x), advantage - advantage.mean(axis=0)
        categories = [own for own in categories if is_numeric[list(own.columns)].any()]
        is_numeric[[column for own in categories for column in own.columns]] = False
        axes = [*map(Axis, np.flatnonzero(is_numeric).tolist())]
        axes += [next(_orders(own, own(x), centred)) for own in categories]
        if len(axes) > _MAX_COLUMNS:
            orders = (np.argsort(axis(x), kind="stable") for axis in axes)
            reach = [np.abs(centred[order].cumsum(axis=0)).max() for order in orders]
            axes = [axes[k] for k in np.sort(np.argsort(reach, kind="stable")[-_MAX_COLUMNS:])]
        columns = np.array([axis.column for axis in axes if axis.category is None], dtype=int)
        kept = tuple(axis.category for axis in axes if axis.category is not None)
        each = 1 + min(advantage.shape[1] * (advantage.shape[1] + 1) // 2, _MAX_PAIRS)
        width = len(columns) + sum(1 if own.is_ordered else each for own in kept)
        count = max(min(_MAX_CUTS, _MAX_STEPS // max(width, 1)), 1)
        return cls(CutPoints.from_quantiles(x, columns, count), kept, count, depth, least)


def _orders(category: Category, label: NDArray, advantage: NDArray) -> Iterator[Axis]:
    """The labels by their mean advantage of one arm over another, for each two arms.

    The best set for a last split is a cut of one of these. A label without rows is as the mean.
    """
    gains = np.column_stack([np.zeros(len(label)), advantage])
    count = np.bincount(label, minlength=len(category))[:, None]
    sums = np.column_stack([np.bincount(label, own, len(category)) for own in gains.T])
    means = np.where(count > 0, sums / np.maximum(count, 1), gains.mean(axis=0))
    gaps = sorted((a - b for a, b in combinations(means.T, 2)), key=lambda gap: -np.abs(gap).sum())
    return (Axis.along(category, gap) for gap in gaps[: 1 if category.is_ordered else _MAX_PAIRS])


def _best(sums: Iterator[NDArray]) -> NDArray:
    """What the best arm gains over the first, from what each of the others does."""
    best = reduce(lambda a, b: np.maximum(a, b, out=a), sums)
    return np.maximum(best, 0, out=best)


@dataclass(frozen=True)
class Growth:
    """The search on some rows, of which the first ``patients`` count toward the size of a leaf.

    ``advantage`` has a column for each arm after the first, of what a row gains by it over that
    one. A split has a ``price``, and ``value`` gives that of a leaf from the numbers of its rows.
    """

    shape: Shape
    x: NDArray
    patients: int
    advantage: NDArray
    price: float
    value: Callable[[NDArray], float]

    def tree(self) -> Tree:
        """The one whose rows gain most, less the price of its splits.

        On numeric terms that is exact to depth 2. In a deeper tree, each split is the first of
        the best two levels.
        """
        return self._grow(np.arange(len(self.x)), self.shape.depth)

    def _grow(self, rows: NDArray, depth: int) -> Tree:
        leaf = Tree(self.value(rows))
        if not depth or not len(rows) or not (self.shape.categories or self.shape.cuts.table.size):
            return leaf
        x, advantage = self.x[rows], self.advantage[rows]
        axes, cuts, bins = self._grid(x, advantage, depth)
        rounding = _ROUNDING * np.abs(advantage).sum()
        price, counts = max(self.price, rounding), 1.0 * (rows < self.patients)
        sides = _best(cuts.sums_by_side(bins, own) for own in advantage.T)
        if self.shape.min_leaf > 1:
            sides[cuts.sums_by_side(bins, counts) < self.shape.min_leaf] = -np.inf
        if depth > 1:
            corners = _best(cuts.sums_by_quadrant(bins, own) for own in advantage.T)
            if self.shape.min_leaf > 1:
                corners[cuts.sums_by_quadrant(bins, counts) < self.shape.min_leaf] = -np.inf
            sides = np.maximum(sides, corners.sum(axis=1).max(axis=2) - price)
        worth = sides.sum(axis=0) - price
        if worth.max() <= max(advantage.sum(axis=0).max(), 0):
            return leaf
        number, cut = cuts.column_and_cut(int((worth >= worth.max() - rounding / 2).argmax()))
        passed = axes[number](x) > cut
        below, above = (self._grow(rows[own], depth - 1) for own in (~passed, passed))
        return axes[number].split(float(cut), leaf.value, below, above)

    def _grid(
        self, x: NDArray, advantage: NDArray, depth: int
    ) -> tuple[list[Axis], CutPoints, NDArray]:
        """These rows' axes, the cuts of those by number, and the rows' bins."""
        numeric, ranked = self.shape.cuts, list[Axis]()
        for category in self.shape.categories:
            label = category(x)
            ranked += _orders(category, label, advantage)
            if depth > 1 and not category.is_ordered and numeric.table.size:
                ranked.append(
                    Axis.along(category, _patterns(category, label, numeric, x, advantage))
                )
        axes = [*map(Axis, numeric.columns.tolist()), *ranked]
        values = np.column_stack([axis(x) for axis in axes])
        added = CutPoints.from_quantiles(
            values, np.arange(len(numeric.columns), len(axes)), self.shape.count
        )
        width = max(numeric.table.shape[1], added.table.shape[1])
        tables = (
            np.pad(own.table, ((0, 0), (0, width - own.table.shape[1])), constant_values=np.inf)
            for own in (numeric, added)
        )
        cuts = CutPoints(np.arange(len(axes)), np.vstack(list(tables)))
        return axes, cuts, cuts.bins(values)


def _patterns(
    category: Category, label: NDArray, cuts: CutPoints, x: NDArray, advantage: NDArray
) -> NDArray:
    """The labels' scores on the main way in which they differ in how the advantage varies.

    Sets that only matter together with a further question have the same mean advantage.
    """
    bins, profiles = (
        cuts.bins(x),
        np.zeros((len(category), 2 * cuts.table.size * advantage.shape[1])),
    )
    for own in np.unique(label):
        rows = label == own
        sums = [cuts.sums_by_side(bins[rows], values[rows]) for values in advantage.T]
        profiles[own] = np.ravel(sums) / rows.sum()
    share = np.bincount(label, minlength=len(category)) / len(label)
    centred = (profiles - share @ profiles) * (share > 0)[:, None]
    return centred @ np.linalg.svd(np.sqrt(share)[:, None] * centred, False)[2][0]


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
