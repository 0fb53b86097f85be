"""From several pairwise rules to one choice of arm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels.trials.study import Pair


def _verdict(pairs: Sequence[Pair], plus: NDArray, n_arms: int) -> tuple[list[int], str]:
    """The arms in contention, and why, given each rule's choice."""
    beats = np.zeros((n_arms, n_arms), dtype=bool)
    for pair, chose_plus in zip(pairs, plus, strict=True):
        beats[(pair.plus, pair.minus) if chose_plus else (pair.minus, pair.plus)] = True
    arms = np.flatnonzero(beats.any(axis=0) | beats.any(axis=1))
    # The arms of a cycle stand or fall together.
    group = connected_components(beats, connection="strong")[1]
    beaten = group[(beats & (group[:, None] != group)).any(axis=0)]
    standing = [int(arm) for arm in arms if group[arm] not in beaten]
    if len(standing) == 1:
        return standing, "decided"
    return standing, "cycle" if beats[:, standing].any() else "undecided"


def recommend(decisions: pd.DataFrame, pairs: Sequence[Pair], arms: Sequence[Any]) -> pd.DataFrame:
    """``best``, ``candidates`` and ``status`` for each row of decision values."""
    complete = decisions.notna().all(axis=1).to_numpy()
    patterns, which = np.unique(decisions.to_numpy()[complete] >= 0, axis=0, return_inverse=True)
    rows: list[tuple] = [(None, (), "missing covariates")]
    for pattern in patterns:
        standing, status = _verdict(pairs, pattern, len(arms))
        labels = tuple(arms[arm] for arm in standing)
        rows.append((labels[0] if status == "decided" else None, labels, status))
    position = np.zeros(len(decisions), dtype=int)
    position[complete] = which.ravel() + 1
    table = pd.DataFrame(rows, columns=["best", "candidates", "status"], dtype=object)
    return table.iloc[position].set_axis(decisions.index)
