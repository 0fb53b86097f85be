"""From several pairwise rules to one choice of arm, and how sure that choice is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from itrmodels._arrays.folds import row_blocks
from itrmodels._arrays.study import Trials
from itrmodels._estimands.indirect import Network
from itrmodels._policy.multi_arm import best_arm

_CONTRADICTION = 0.05  # the level, over a comparison's studies, at which each side must be shown


def _verdict(wins: Sequence[tuple[int, int]], n_arms: int) -> tuple[list[int], str]:
    """The arms in contention, and why, given which arm beats which."""
    beats = np.zeros((n_arms, n_arms), dtype=bool)
    beats[tuple(np.transpose(wins))] = True
    arms = np.flatnonzero(beats.any(axis=0) | beats.any(axis=1))
    # The arms of a cycle stand or fall together.
    group = connected_components(beats, connection="strong")[1]
    beaten = group[(beats & (group[:, None] != group)).any(axis=0)]
    standing = [int(arm) for arm in arms if group[arm] not in beaten]
    if len(standing) == 1:
        return standing, "decided"
    return standing, "cycle" if beats[:, standing].any() else "undecided"


@dataclass(frozen=True)
class Choices:
    """Which patients each rule gives its ``plus`` arm, as (rule, patient).

    Most recommendations need no effects, so the ``network`` is asked for late.
    """

    trials: Trials
    plus: NDArray
    network: Callable[[], Network]
    x: NDArray

    @cached_property
    def comparisons(self) -> dict[tuple[int, int], list[int]]:
        """The rules of each minus and plus arm."""
        found: dict[tuple[int, int], list[int]] = {}
        for index, pair in enumerate(self.trials.pairs):
            found.setdefault(pair.arms, []).append(index)
        return found

    def _effects(self, arms: tuple[int, int], patients: NDArray) -> NDArray:
        x, effects = self.x[patients], self.network().effects
        return np.array([effects[k](x) for k in self.comparisons[arms]])

    def _mean(self, arms: tuple[int, int], values: NDArray) -> NDArray:
        return np.average(values, 0, self.network().sizes[self.comparisons[arms]])

    def _direct(self, arms: tuple[int, int]) -> tuple[NDArray, NDArray]:
        """Who gets a comparison's plus arm, and for whom its studies contradict each other."""
        rules = self.comparisons[arms]
        plus, is_split = self.plus[rules[0]].copy(), np.ptp(self.plus[rules] * 1, axis=0) > 0
        contradicted = np.zeros(len(plus), dtype=bool)
        if is_split.any():
            effects, x = self._effects(arms, is_split), self.x[is_split]
            plus[is_split] = self._mean(arms, effects) >= 0
            # Only where both signs occur can the standard errors matter.
            both = (effects.max(axis=0) > 0) & (effects.min(axis=0) < 0)
            z = effects[:, both] / [self.network().effects[k].se(x[both]) for k in rules]
            shown = np.minimum(z.max(axis=0), -z.min(axis=0)) > -ndtri(_CONTRADICTION / len(rules))
            contradicted[np.flatnonzero(is_split)[both]] = shown
        return plus, contradicted

    def states(self) -> tuple[list[tuple[int, int]], NDArray]:
        """Each win that is possible, as (winner, loser), and whether it holds, by patient."""
        direct = {arms: self._direct(arms) for arms in self.comparisons}
        wins: dict[tuple[int, int], NDArray] = {}
        for (minus, plus), (chosen, contradicted) in direct.items():
            wins[plus, minus], wins[minus, plus] = chosen | contradicted, ~chosen | contradicted
        trials = self.trials
        stars = (trials.rules_of(study) for study in range(len(trials.studies)))
        for star in dict.fromkeys(tuple(trials.pairs[k].arms for k in own) for own in stars):
            # Of the arms that beat a study's plus arm, the best beats the others too.
            chosen = np.array([direct[arms][0] for arms in star])
            effect, contested = np.zeros(chosen.shape), (~chosen).sum(axis=0) > 1
            if contested.any():
                effect[:, contested] = [self._mean(a, self._effects(a, contested)) for a in star]
            best = best_arm(chosen, effect)
            for (k, (winner, _)), (loser, _) in product(enumerate(star), star):
                if winner != loser:
                    wins[winner, loser] = wins.get((winner, loser), False) | (best == k)
        return list(wins), np.array(list(wins.values())).T


def recommend(choices: Choices, arms: Sequence[Any], indirect: bool) -> tuple[list[tuple], NDArray]:
    """Rows of ``best``, ``candidates`` and ``status``, and each patient's number among them.

    With ``indirect``, the effects settle the choice between the arms of different studies.
    """
    possible, states = choices.states()
    patterns, which = np.unique(states, axis=0, return_inverse=True)
    verdicts = [_verdict(list(compress(possible, pattern)), len(arms)) for pattern in patterns]
    rows = [
        (
            arms[standing[0]] if status == "decided" else None,
            tuple(arms[a] for a in standing),
            status,
        )
        for standing, status in verdicts
    ]
    which = which.ravel()
    first = {"decided": len(rows), "indirect": len(rows) + len(arms)}
    rows += [(arm, (arm,), status) for status in first for arm in arms]
    for k, (pattern, (standing, status)) in enumerate(zip(patterns, verdicts, strict=True)):
        if status == "decided" or (status == "undecided" and not indirect):
            continue
        network, patients = choices.network(), np.flatnonzero(which == k)
        if len(set(network.component[standing])) > 1:
            continue
        if status == "cycle":
            wins = set(compress(possible, pattern))
            if any(win[::-1] in wins for win in wins):  # studies contradict each other
                continue
            # Where only chance parts the rules of a loop, the arms' levels settle it.
            z = np.max(list(network.inconsistency(choices.x[patients]).values()), axis=0)
            patients = patients[z < -ndtri(_CONTRADICTION / 2)]
        best = np.take(standing, network.levels(choices.x[patients])[:, standing].argmax(axis=1))
        which[patients] = first["decided" if status == "cycle" else "indirect"] + best
    return rows, which


_POINTS = 4096  # of a Sobol sequence, which give a probability to about 0.001


def certainty(network: Network, x: NDArray, best: int) -> tuple[NDArray, NDArray]:
    """The ``best`` arm's expected lead over the next, and its probability of leading them all."""
    arms = range(network.trials.n_arms)
    others = [
        arm for arm in arms if arm != best and network.component[arm] == network.component[best]
    ]
    levels = network.levels(x)
    lead = levels[:, [best]] - levels[:, others]
    variance = np.column_stack([network.se(network.path(best, arm), x) ** 2 for arm in others])
    # The variances of all the differences determine the covariance of the leads.
    covariance = (variance[:, :, None] + variance[:, None, :]) / 2
    for j, k in combinations(range(len(others)), 2):
        covariance[:, j, k] -= network.se(network.path(others[j], others[k]), x) ** 2 / 2
        covariance[:, k, j] = covariance[:, j, k]
    return lead.min(axis=1), all_positive(lead, covariance)


def all_positive(mean: NDArray, covariance: NDArray) -> NDArray:
    """For each row, the probability that a multivariate normal is positive in every component."""
    if mean.shape[1] == 1:
        return ndtr(mean[:, 0] / np.sqrt(covariance[:, 0, 0]))
    from scipy.stats.qmc import Sobol  # slow to import

    normal = ndtri(Sobol(mean.shape[1], scramble=False).random(_POINTS) + 0.5 / _POINTS).T
    values, vectors = np.linalg.eigh(covariance)
    root, probability = vectors * np.sqrt(values.clip(0))[:, None, :], np.empty(len(mean))
    for rows in row_blocks(len(mean), normal.size):
        draws = mean[rows, :, None] + root[rows] @ normal
        probability[rows] = (draws > 0).all(axis=1).mean(axis=1)
    return probability
