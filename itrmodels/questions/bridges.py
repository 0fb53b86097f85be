"""Whether the studies that an indirect comparison bridges are alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr

from itrmodels._meta.averages import Averages
from itrmodels._meta.estimates import PATIENTS
from itrmodels._meta.random_effects import RandomEffects
from itrmodels.questions.description import Covariate, covariates, moments, standardized_difference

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
    described = covariates(analysis)[0] if analysis.plan.target is None else []
    present = {study.study for study in averages.subgroups[None]}
    files = {k: file for k, file in analysis.trials.files.items() if file.pair.study in present}
    if analysis.plan.target is not None:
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
        is_standardized = study.source == PATIENTS or averages.analysis.plan.target is None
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
    values: dict[Side, NDArray] = {side: covariate.values[trials.of(side).row] for side in sides}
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
    trials, request = averages.analysis.trials, averages.analysis.recipe.request
    file, foreign = trials.files[number], trials.of(side).foreign
    assert foreign is not None
    terms, names = file.digest.terms, request.externals[number - len(trials.pairs)].design.names
    lines = foreign[:, file.place][:, : len(terms.columns)]
    chance = np.sqrt(1 / len(lines) + 1 / file.digest.units)
    bar = max(_NOTABLE, -ndtri(_LEVEL / 2 / count / max(lines.shape[1], 1)) * chance)
    gaps = lines.mean(axis=0)
    for k in np.flatnonzero(np.abs(gaps) > bar * np.sqrt((1 + lines.var(axis=0)) / 2)):
        name, there = names[terms.columns[k]], terms.center[k] + terms.scale[k] * terms.means[k]
        means = there + terms.scale[k] * gaps[k], there
        yield Gap(arm, Covariate(name, name, np.empty(0), False), (side, (file.pair.study,)), means)
