"""Any arm against any other, through the comparisons that connect them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels.effects.effect import Effect
from itrmodels.trials.folds import at_most, row_blocks
from itrmodels.trials.study import Pair, Trials

_NEGLIGIBLE = 1e-6  # as a rule's part in a comparison
_CONFLICT_Z, _CONFLICT_ROWS = 3.3, 500  # a two-sided level of 0.1%


def incidence(edges: Sequence[tuple[int, int]], n_arms: int) -> NDArray:
    """A row for each edge, with 1 for its first arm and -1 for its second."""
    unit = np.eye(n_arms)
    return np.array([unit[first] - unit[second] for first, second in edges]).reshape(-1, n_arms)


def components(edges: NDArray) -> NDArray:
    """For each arm, a number that those connected with it share."""
    return connected_components(edges.T @ edges != 0)[1]


def level_weights(edges: NDArray, precision: NDArray) -> NDArray:
    """From the edges' differences to the arms' levels that fit them best, as (arm, edge)."""
    root = np.sqrt(precision / precision.max())
    return np.linalg.pinv(root[:, None] * edges, 1e-13) * root


def path_weights(edges: NDArray, precision: NDArray, first: int, second: int) -> NDArray | None:
    """Each edge's part in the first arm's level less the second's; None if they are apart."""
    if np.ptp(components(edges)[[first, second]]):
        return None
    return np.subtract(*level_weights(edges, precision)[[first, second]])


@dataclass(frozen=True)
class Network:
    """The rules' effects as differences between the arms' levels, which are larger where better.

    Where several rules, or several paths, join two arms, each counts by its number of patients.
    Those of a given ``study`` decide between its own arms. The ``effects`` are the rules', and
    then those of the ``files`` with these numbers.
    """

    trials: Trials
    effects: Sequence[Effect]
    study: int | None = None
    files: tuple[int, ...] = ()

    @cached_property
    def pairs(self) -> list[Pair]:
        """The arms of each effect."""
        return [*self.trials.pairs, *(self.trials.files[number].pair for number in self.files)]

    @cached_property
    def edges(self) -> NDArray:
        """A row for each rule."""
        ends = [(pair.plus, pair.minus) for pair in self.pairs]
        return incidence(ends, 1 + max(map(max, ends)))

    @cached_property
    def component(self) -> NDArray:
        """For each arm, a number that those connected with it share."""
        return components(self.edges)

    @cached_property
    def sizes(self) -> NDArray:
        """For each rule, the size of a mean that would be as precise as its average effect."""
        files = (self.trials.files[number].digest.average.size for number in self.files)
        return np.array([*(pair.precision(self.trials) for pair in self.trials.pairs), *files])

    @cached_property
    def precision(self) -> NDArray:
        """How much each rule counts."""
        is_own = [pair.studies == (self.study,) for pair in self.pairs]
        return self.sizes * np.where(is_own, _NEGLIGIBLE**-2.5, 1)

    @cached_property
    def weights(self) -> NDArray:
        """From the rules' effects to the arms' levels, as (arm, rule)."""
        return level_weights(self.edges, self.precision)

    def path(self, first: int, second: int) -> dict[int, float]:
        """By rule, its part in the first arm's advantage over the second."""
        parts = self.weights[first] - self.weights[second]
        return {int(k): float(parts[k]) for k in np.flatnonzero(np.abs(parts) > _NEGLIGIBLE)}

    def levels(self, x: NDArray) -> NDArray:
        """As (patient, arm)."""
        return (self.weights @ np.array([effect(x) for effect in self.effects])).T

    def advantage(self, path: dict[int, float], x: NDArray) -> NDArray:
        """Each patient's, along a ``path``."""
        return np.sum([part * self.effects[k](x) for k, part in path.items()], axis=0)

    def se(self, path: dict[int, float], x: NDArray) -> NDArray:
        """The advantage's. Studies of the same arms may share their errors, so theirs add up."""
        together: dict[int, dict[int, float]] = {}
        for k, part in path.items():
            together.setdefault(id(self.effects[k].model.posterior), {})[k] = part
        by_arms: dict[frozenset[int], NDArray | float] = {}
        for parts in together.values():
            arms = frozenset(arm for k in parts for arm in self.pairs[k].arms)
            by_arms[arms] = by_arms.get(arms, 0.0) + np.sqrt(self._variance(parts, x))
        return np.sqrt(sum(se**2 for se in by_arms.values()))

    def conflicts(self, x: NDArray) -> list[tuple[int, int]]:
        """The comparisons whose rules clearly differ from the levels, for some patient."""
        arms, found = [pair.arms for pair in self.pairs], []
        x = x[at_most(_CONFLICT_ROWS, len(x))]
        for own in dict.fromkeys(arms):
            direct = self.precision * [own == other for other in arms]
            gap = direct / direct.sum() - (self.weights[own[1]] - self.weights[own[0]])
            path = {int(k): float(gap[k]) for k in np.flatnonzero(np.abs(gap) > _NEGLIGIBLE)}
            if path and (np.abs(self.advantage(path, x)) > _CONFLICT_Z * self.se(path, x)).any():
                found.append(own)
        return found

    def _variance(self, parts: dict[int, float], x: NDArray) -> NDArray:
        """For rules with one posterior, whose errors are correlated through the arm they share."""
        variance = np.sum(
            [(part * self.effects[k].se(x)) ** 2 for k, part in parts.items()], axis=0
        )
        width = len(self.effects[next(iter(parts))].model.posterior.root) * len(parts)
        for rows in row_blocks(len(x), width) if len(parts) > 1 else ():
            errors = np.array([part * self.effects[k].error(x[rows]) for k, part in parts.items()])
            variance[rows] += (errors.sum(axis=0) ** 2 - (errors**2).sum(axis=0)).sum(axis=1)
        return np.maximum(variance, 0)
