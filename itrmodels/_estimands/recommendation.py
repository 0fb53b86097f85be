"""One recommended arm from several two-arm rules, and the probability that it is the best."""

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
from itrmodels._estimands.indirect import EffectNetwork
from itrmodels._policy.multi_arm import best_arm

_CONTRADICTION = 0.05  # the level, over a comparison's studies, at which each sign must be shown
_SOBOL_POINTS = 4096  # they give a probability to about 0.001


@dataclass(frozen=True)
class PairwiseDecisions:
    """The two-arm rules' decisions for the patients with terms ``x``.

    ``plus`` marks whom each rule gives its plus arm, as (rule, patient). Most recommendations need
    no effects, so ``network`` is a function that is called only when they do.
    """

    trials: Trials
    plus: NDArray
    network: Callable[[], EffectNetwork]
    x: NDArray

    @cached_property
    def comparisons(self) -> dict[tuple[int, int], list[int]]:
        """The rules of each comparison, by its (minus, plus) arms."""
        rules: dict[tuple[int, int], list[int]] = {}
        for index, pair in enumerate(self.trials.pairs):
            rules.setdefault(pair.arms, []).append(index)
        return rules

    def _effects(self, arms: tuple[int, int], patients: NDArray) -> NDArray:
        """Return these patients' effects under each rule of a comparison, as (rule, patient)."""
        effects = self.network().effects
        return np.array([effects[k](self.x[patients]) for k in self.comparisons[arms]])

    def _pooled(self, arms: tuple[int, int], effects: NDArray) -> NDArray:
        """Average the effects of a comparison's rules, weighted by their effective sizes."""
        return np.average(effects, axis=0, weights=self.network().sizes[self.comparisons[arms]])

    def _direct(self, arms: tuple[int, int]) -> tuple[NDArray, NDArray]:
        """Return who gets a comparison's plus arm, and for whom its studies contradict each other.

        Where its rules disagree, the pooled effect decides. They contradict each other where one
        effect is significantly positive and another significantly negative.
        """
        rules = self.comparisons[arms]
        plus = self.plus[rules[0]].copy()
        disagree = (self.plus[rules] != plus).any(axis=0)
        contradicted = np.zeros(len(plus), dtype=bool)
        if disagree.any():
            effects = self._effects(arms, disagree)
            plus[disagree] = self._pooled(arms, effects) >= 0
            # Only where both signs occur can the standard errors matter.
            both_signs = (effects.max(axis=0) > 0) & (effects.min(axis=0) < 0)
            rows = np.flatnonzero(disagree)[both_signs]
            z = effects[:, both_signs] / [self.network().effects[k].se(self.x[rows]) for k in rules]
            critical = -ndtri(_CONTRADICTION / len(rules))
            contradicted[rows] = np.minimum(z.max(axis=0), -z.min(axis=0)) > critical
        return plus, contradicted

    def wins(self) -> tuple[list[tuple[int, int]], NDArray]:
        """Return each possible (winner, loser) of two arms, and a (patient, pair) mask of them.

        Where studies contradict each other, each of the two arms beats the other.
        """
        trials = self.trials
        direct = {arms: self._direct(arms) for arms in self.comparisons}
        wins: dict[tuple[int, int], NDArray] = {}
        for (minus, plus), (gets_plus, contradicted) in direct.items():
            wins[plus, minus] = gets_plus | contradicted
            wins[minus, plus] = ~gets_plus | contradicted
        rule_sets = (trials.rules_of(study) for study in range(len(trials.studies)))
        designs = dict.fromkeys(tuple(trials.pairs[k].arms for k in rules) for rules in rule_sets)
        for design in designs:
            # Of the arms that beat a study's plus arm, the best beats the others too.
            gets_plus = np.array([direct[arms][0] for arms in design])
            contested = (~gets_plus).sum(axis=0) > 1
            effect = np.zeros(gets_plus.shape)
            if contested.any():
                for k, arms in enumerate(design):
                    effect[k, contested] = self._pooled(arms, self._effects(arms, contested))
            best = best_arm(gets_plus, effect)
            for (k, (winner, _)), (loser, _) in product(enumerate(design), design):
                if winner != loser:
                    wins[winner, loser] = wins.get((winner, loser), False) | (best == k)
        return list(wins), np.array(list(wins.values())).T


def _unbeaten_arms(wins: Sequence[tuple[int, int]], n_arms: int) -> tuple[list[int], str]:
    """Return the unbeaten arms, given the (winner, loser) pairs, and the status of the choice."""
    beats = np.zeros((n_arms, n_arms), dtype=bool)
    beats[tuple(np.transpose(wins))] = True
    arms = np.flatnonzero(beats.any(axis=0) | beats.any(axis=1))
    # The arms of a cycle stand or fall together.
    cycle = connected_components(beats, connection="strong")[1]
    beaten = cycle[(beats & (cycle[:, None] != cycle)).any(axis=0)]
    unbeaten = [int(arm) for arm in arms if cycle[arm] not in beaten]
    if len(unbeaten) == 1:
        return unbeaten, "decided"
    return unbeaten, "cycle" if beats[:, unbeaten].any() else "undecided"


def recommend(
    decisions: PairwiseDecisions, arms: Sequence[Any], indirect: bool
) -> tuple[list[tuple], NDArray]:
    """Return the possible rows of (best, candidates, status), and the number of each patient's row.

    With ``indirect``, the network's effects decide between arms that no study compared.
    """
    pairs, wins = decisions.wins()
    patterns, row_of_patient = np.unique(wins, axis=0, return_inverse=True)
    row_of_patient = row_of_patient.ravel()
    verdicts = [_unbeaten_arms(list(compress(pairs, pattern)), len(arms)) for pattern in patterns]
    rows = []
    for unbeaten, status in verdicts:
        candidates = tuple(arms[arm] for arm in unbeaten)
        rows.append((candidates[0] if status == "decided" else None, candidates, status))
    # Further rows are for the patients whose arm the network decides.
    first_row = {"decided": len(rows), "indirect": len(rows) + len(arms)}
    rows += [(arm, (arm,), status) for status in first_row for arm in arms]
    for k, (pattern, (unbeaten, status)) in enumerate(zip(patterns, verdicts, strict=True)):
        if status == "decided" or (status == "undecided" and not indirect):
            continue
        network = decisions.network()
        if len(set(network.component[unbeaten])) > 1:
            continue
        patients = np.flatnonzero(row_of_patient == k)
        if status == "cycle":
            won = set(compress(pairs, pattern))
            if any((loser, winner) in won for winner, loser in won):  # studies contradict
                continue
            # Where a loop's inconsistency is within chance, the network's estimates decide.
            z = np.max(list(network.inconsistency(decisions.x[patients]).values()), axis=0)
            patients = patients[z < -ndtri(_CONTRADICTION / 2)]
        arm_effects = network.arm_effects(decisions.x[patients])
        best = np.take(unbeaten, arm_effects[:, unbeaten].argmax(axis=1))
        row_of_patient[patients] = first_row["decided" if status == "cycle" else "indirect"] + best
    return rows, row_of_patient


def certainty(network: EffectNetwork, x: NDArray, best: int) -> tuple[NDArray, NDArray]:
    """Return the ``best`` arm's expected lead over the next, and its probability of being best."""
    is_connected = network.component == network.component[best]
    rivals = [arm for arm in range(network.trials.n_arms) if arm != best and is_connected[arm]]
    arm_effects = network.arm_effects(x)
    lead = arm_effects[:, [best]] - arm_effects[:, rivals]
    variance = np.column_stack([network.se(network.path(best, arm), x) ** 2 for arm in rivals])
    # For two leads a and b, cov(a, b) = (var(a) + var(b) - var(a - b)) / 2.
    covariance = (variance[:, :, None] + variance[:, None, :]) / 2
    for j, k in combinations(range(len(rivals)), 2):
        covariance[:, j, k] -= network.se(network.path(rivals[j], rivals[k]), x) ** 2 / 2
        covariance[:, k, j] = covariance[:, j, k]
    return lead.min(axis=1), _orthant_probability(lead, covariance)


def _orthant_probability(mean: NDArray, covariance: NDArray) -> NDArray:
    """Return for each row the probability that a multivariate normal is all positive."""
    if mean.shape[1] == 1:
        return ndtr(mean[:, 0] / np.sqrt(covariance[:, 0, 0]))
    from scipy.stats.qmc import Sobol  # slow to import

    uniform = Sobol(mean.shape[1], scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
    normal = ndtri(uniform).T
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))[:, None, :]
    probability = np.empty(len(mean))
    for rows in row_blocks(len(mean), normal.size):
        draws = mean[rows, :, None] + root[rows] @ normal
        probability[rows] = (draws > 0).all(axis=1).mean(axis=1)
    return probability
