"""Any arm against any other through the comparisons that connect them, and their transitivity."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri, stdtr

from itrmodels._arrays.folds import row_blocks, subsample_rows
from itrmodels._arrays.study import Pair, Trials
from itrmodels._cate.effect import Effect
from itrmodels._estimands.description import Covariate, covariates, moments, standardized_difference
from itrmodels._meta.averages import Averages
from itrmodels._meta.estimates import PATIENTS
from itrmodels._meta.random_effects import RandomEffects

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
        return [
            *self.trials.pairs,
            *(self.trials.evidence_files[number].pair for number in self.files),
        ]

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
        files = (
            self.trials.evidence_files[number].summary.average.effective_size
            for number in self.files
        )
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
        z = self.inconsistency(x[subsample_rows(_CONFLICT_ROWS, len(x))])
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


_LEVEL = 0.01  # over all the tests of one kind for one shared arm
_NOTABLE = 0.25  # a smaller standardized difference between populations seldom matters

Side = tuple[int, ...]  # the studies that have one set of arms


@dataclass(frozen=True)
class Gap:
    """The means of something on the two ``sides`` of a bridge through ``arm``.

    It is a ``covariate``, or else the outcome on that arm.
    """

    arm: int
    covariate: Covariate | None
    sides: tuple[Side, Side]
    means: tuple[float, float]


def gaps(averages: Averages) -> Iterator[Gap]:
    """For each shared arm, its results and each covariate, where they differ most and clearly."""
    analysis, sides = averages.analysis, dict[tuple, Side]()
    for k, study in enumerate(analysis.trials.studies):
        arms = tuple(np.unique(study.arm))
        sides[arms] = *sides.get(arms, ()), k
    # Standardized to a target, the studies' own patients no longer matter.
    described = covariates(analysis)[0] if analysis.settings.target is None else []
    present = {study.study for study in averages.subgroups[None]}
    files = {
        k: file for k, file in analysis.trials.evidence_files.items() if file.pair.study in present
    }
    if analysis.settings.target is not None:
        files = {}
    bridged = {
        arm
        for network in averages.networks[None]
        if len({frozenset(study.pooled_arms) for study in network.studies}) > 1
        for arm in network.arms
    }
    for arm in sorted(bridged):
        yield from _in_results(averages, arm)
        local = {arms: side for arms, side in sides.items() if arm in arms}
        bridges = list(combinations(local.values(), 2))
        filed = [
            (side, number)
            for (arms, side), (number, file) in product(local.items(), files.items())
            if arm in file.pair.arms and set(arms) != set(file.pair.arms)
        ]
        for covariate in described if bridges else ():
            yield from _in_patients(averages, arm, bridges, covariate, len(described))
        for side, number in filed:
            yield from _in_file(averages, arm, side, number, len(filed))


def _in_results(averages: Averages, arm: int) -> Iterator[Gap]:
    """A random-effects meta-regression of the arm's mean outcome on the side of each bridge."""
    designs: dict[frozenset[int], dict[int, tuple[float, float]]] = {}
    for study in averages.subgroups[None]:
        is_standardized = study.source == PATIENTS or averages.analysis.settings.target is None
        if study.means is not None and arm in study.pooled_arms and is_standardized:
            k = study.means.arms.index(arm)
            if (variance := study.means.covariance[k, k]) > 0:
                design = designs.setdefault(frozenset(study.means.arms), {})
                design[study.study] = study.means.estimate[k], variance
    tests = []
    for first, second in combinations(designs.values(), 2):
        y, variance = np.transpose([*first.values(), *second.values()])
        is_second = np.arange(len(y)) >= len(first)
        model = RandomEffects(y, variance, np.column_stack([np.ones(len(y)), is_second]))
        fit = model.fit(model.tau_squared(averages.tau_estimator))
        difference, variance, df = fit.hartung_knapp(1) if fit.df > 1 else fit.wald(1)
        z = -abs(difference) / np.sqrt(variance)
        pvalue = 2 * (ndtr(z) if np.isinf(df) else stdtr(df, z))
        means = fit.coef[0], fit.coef.sum()
        tests.append((pvalue, Gap(arm, None, (tuple(first), tuple(second)), means)))
    if tests:
        pvalue, gap = min(tests, key=lambda test: test[0])
        if pvalue * len(tests) < _LEVEL:
            yield gap


def _in_patients(
    averages: Averages,
    arm: int,
    bridges: Sequence[tuple[Side, Side]],
    covariate: Covariate,
    count: int,
) -> Iterator[Gap]:
    trials, bar = averages.analysis.trials, -ndtri(_LEVEL / 2 / count / len(bridges))
    sides = dict.fromkeys(side for bridge in bridges for side in bridge)
    values: dict[Side, NDArray] = {
        side: covariate.values[trials.patients_of(side).row] for side in sides
    }
    clear = {}
    for first, second in bridges:
        size = abs(standardized_difference(values[first], values[second], covariate.is_share))
        counts = [max(moments(values[side])[0], 1) for side in (first, second)]
        if size > max(_NOTABLE, bar * np.sqrt(1 / counts[0] + 1 / counts[1])):
            clear[first, second] = size
    if clear:
        first, second = max(clear, key=clear.__getitem__)
        yield Gap(
            arm, covariate, (first, second), (moments(values[first])[1], moments(values[second])[1])
        )


def _in_file(averages: Averages, arm: int, side: Side, number: int, count: int) -> Iterator[Gap]:
    """The terms of a file on which its study's patients differ from those of one side."""
    trials, roles = averages.analysis.trials, averages.analysis.preprocessing.roles
    file, foreign = trials.evidence_files[number], trials.patients_of(side).evidence_terms
    assert foreign is not None
    terms, names = file.summary.terms, roles.externals[number - len(trials.pairs)].design.names
    lines = foreign[:, file.columns][:, : len(terms.columns)]
    chance = np.sqrt(1 / len(lines) + 1 / file.summary.n_units)
    bar = max(_NOTABLE, -ndtri(_LEVEL / 2 / count / max(lines.shape[1], 1)) * chance)
    gaps = lines.mean(axis=0)
    for k in np.flatnonzero(np.abs(gaps) > bar * np.sqrt((1 + lines.var(axis=0)) / 2)):
        name, there = names[terms.columns[k]], terms.center[k] + terms.scale[k] * terms.means[k]
        means = there + terms.scale[k] * gaps[k], there
        yield Gap(arm, Covariate(name, name, np.empty(0), False), (side, (file.pair.study,)), means)
