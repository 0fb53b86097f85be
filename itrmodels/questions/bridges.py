"""Whether the studies that an indirect comparison bridges are alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from itrmodels.questions.averages import Averages, pool
from itrmodels.questions.description import Covariate, covariates, moments, standardized_difference
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.meta import combined
from itrmodels.scoring.variance import Precise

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
    for arm in range(analysis.trials.n_arms) if averages.indirect else ():
        bridges = list(combinations([side for arms, side in sides.items() if arm in arms], 2))
        if bridges:
            yield from _in_results(averages, arm, bridges)
            for covariate in described:
                yield from _in_patients(averages, arm, bridges, covariate, len(described))


def _in_results(
    averages: Averages, arm: int, bridges: Sequence[tuple[Side, Side]]
) -> Iterator[Gap]:
    means = averages.groups[None].means[arm]
    pooled = {side: pool([means[k] for k in side]) for bridge in bridges for side in bridge}
    differences = [
        combined([pooled[a], pooled[b]], np.array([1, -1]), np.eye(2), np.arange(2))
        for a, b in bridges
    ]
    chances = limits(Precise.joined(differences), _LEVEL).pvalue.to_numpy()
    if chances.min() * len(bridges) < _LEVEL:
        first, second = bridge = bridges[chances.argmin()]
        yield Gap(
            arm,
            None,
            bridge,
            (pooled[first].between.estimate[0], pooled[second].between.estimate[0]),
        )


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
