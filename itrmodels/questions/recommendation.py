"""From several pairwise rules to one choice of arm."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels.scoring.scores import best_arm
from itrmodels.trials.study import Trials

# For some rules and a mask of patients, the plus arm's expected advantage as (rule, patient).
Effects = Callable[[Sequence[int], NDArray], NDArray]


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


def _winners(trials: Trials, plus: NDArray, effects: Effects) -> NDArray:
    """For each rule and patient, the arm that wins that rule's study."""
    winners = np.empty(plus.shape, dtype=int)
    for study in range(len(trials.studies)):
        rules = trials.rules_of(study)
        effect, contested = np.zeros(plus[rules].shape), (~plus[rules]).sum(axis=0) > 1
        if contested.any():
            effect[:, contested] = effects(rules, contested)
        arms = [*(trials.pairs[k].minus for k in rules), trials.pairs[rules[0]].plus]
        winners[rules] = np.array(arms)[best_arm(plus[rules], effect)]
    return winners


def recommend(
    decisions: pd.DataFrame,
    trials: Trials,
    arms: Sequence[Any],
    effects: Effects,
    indirect: bool,
) -> pd.DataFrame:
    """``best``, ``candidates`` and ``status`` for each row of decision values.

    The effects are asked for the complete rows only. They settle a study's own arms, and
    with ``indirect`` those of different studies.
    """
    complete = decisions.notna().all(axis=1).to_numpy()
    plus = decisions.to_numpy()[complete].T >= 0
    states = np.vstack([plus, _winners(trials, plus, effects)]).T
    patterns, which = np.unique(states, axis=0, return_inverse=True)
    rows: list[tuple] = [(None, (), "missing covariates")]
    found, incidence = np.zeros(len(states), dtype=int), np.zeros((len(plus), len(arms)))
    for row, pair in zip(incidence, trials.pairs, strict=True):
        row[[pair.minus, pair.plus]] = -1, 1
    component = connected_components(incidence.T @ incidence != 0)[1]
    for k, pattern in enumerate(patterns):
        wins = []
        for pair, chose_plus, winner in zip(
            trials.pairs, *pattern.reshape(2, -1).tolist(), strict=True
        ):
            wins.append((pair.plus, pair.minus) if chose_plus else (pair.minus, pair.plus))
            wins += [(winner, pair.minus)] * (winner != pair.minus)
        standing, status = _verdict(wins, len(arms))
        patients, labels = which.ravel() == k, tuple(arms[arm] for arm in standing)
        found[patients] = len(rows)
        if indirect and status == "undecided" and len(set(component[standing])) == 1:
            # Each arm's level is whatever fits the rules' effects best: A - C = (A - B) - (C - B).
            level = np.linalg.pinv(incidence)[standing] @ effects(range(len(plus)), patients)
            found[patients] += level.argmax(axis=0)
            rows += [(label, (label,), "indirect") for label in labels]
        else:
            rows.append((labels[0] if status == "decided" else None, labels, status))
    position = np.zeros(len(decisions), dtype=int)
    position[complete] = found
    table = pd.DataFrame(rows, columns=["best", "candidates", "status"], dtype=object)
    return table.iloc[position].set_axis(decisions.index)
