"""Any arm against any other, through the comparisons that connect them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels._cate.effect import Effect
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

    def se(self, path: dict[int, float], x: NDArray, in_new_study: bool = True) -> NDArray:
        """The advantage's. Fits of the same arms may share their errors, so their SDs add up.

        The variance between studies is that of one new study, however long the path is.
        """
        components = {k: self.effects[k].variance_components(x) for k in path}
        by_fit: dict[Hashable, dict[int, float]] = {}
        for k, part in path.items():
            (fit, _), *_ = self.effects[k].model.roots
            by_fit.setdefault(fit, {})[k] = part
        by_arms: dict[frozenset[int], NDArray | float] = {}
        for parts in by_fit.values():
            arms = frozenset(arm for k in parts for arm in self.pairs[k].arms)
            # Rules of one fit may miss the same shape, so what it left out does not average away.
            size = min(sum(map(abs, parts.values())), 1)
            left_out = size * sum(abs(part) * components[k][1] for k, part in parts.items())
            by_arms[arms] = by_arms.get(arms, 0.0) + np.sqrt(self._variance(parts, x) + left_out)
        variance = sum(se**2 for se in by_arms.values())
        if in_new_study:
            between = [components[k][2] for k in path]
            variance += np.average(between, axis=0, weights=np.abs(list(path.values())))
        return np.sqrt(variance)

    def conflicts(self, x: NDArray) -> list[tuple[int, int]]:
        """The comparisons whose rules clearly differ from the levels, for some patient."""
        z = self.inconsistency(x[at_most(_CONFLICT_ROWS, len(x))])
        return [arms for arms, own in z.items() if (own > _CONFLICT_Z).any()]

    def inconsistency(self, x: NDArray) -> dict[tuple[int, int], NDArray]:
        """By comparison in a loop, each patient's z-value for its rules' gap from the levels."""
        arms, found = [pair.arms for pair in self.pairs], {}
        for own in dict.fromkeys(arms):
            direct = self.precision * [own == other for other in arms]
            gap = direct / direct.sum() - (self.weights[own[1]] - self.weights[own[0]])
            if path := {int(k): float(gap[k]) for k in np.flatnonzero(np.abs(gap) > _NEGLIGIBLE)}:
                found[own] = np.abs(self.advantage(path, x)) / (self.se(path, x, False) + 1e-300)
        return found

    def _variance(self, parts: dict[int, float], x: NDArray) -> NDArray:
        """The posterior's, for rules of one fit, whose errors have common sources."""
        effects, variance = [self.effects[k] for k in parts], np.zeros(len(x))
        width = sum(len(root) for effect in effects for root in effect.model.roots.values())
        for rows in row_blocks(len(x), width):
            errors: dict[Hashable, NDArray] = {}
            for effect, part in zip(effects, parts.values(), strict=True):
                for source, root in effect.model.roots.items():
                    error = part * effect.model.contrast_error(effect.filled(x[rows]), root)
                    errors[source] = errors.get(source, 0) + error
            variance[rows] += sum((error**2).sum(axis=1) for error in errors.values())
        return variance
