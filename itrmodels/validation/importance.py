"""What drives a rule: how far its answers move when one term is shuffled."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.trials.folds import at_most
from itrmodels.validation.analysis import Analysis

_ROWS, _SHUFFLES = 1000, 3


def changes(
    analysis: Analysis,
    x: NDArray,
    mass: NDArray,
    answer: Callable[[NDArray], NDArray],
    distance: Callable[[NDArray, NDArray], NDArray],
) -> NDArray:
    """For each written term, the mean ``distance`` between the answers before and after."""
    rows, folding = at_most(_ROWS, len(x)), analysis.folding
    x, mass = x[rows][:, folding.written], mass[rows] / mass[rows].sum()
    rng = np.random.default_rng(0)
    orders = [rng.choice(len(x), len(x), p=mass) for _ in range(_SHUFFLES)]
    fitted, change = answer(folding.columns(x)), np.zeros(x.shape[1])
    for k, column in enumerate(np.eye(x.shape[1], dtype=bool)):
        shuffled = (folding.columns(np.where(column, x[order], x)) for order in orders)
        change[k] = np.mean([distance(answer(terms), fitted) @ mass for terms in shuffled])
    return change


def importance(analysis: Analysis) -> pd.DataFrame:
    """Terms by rule: the share of each term in how much f(x) moves when one is shuffled."""
    columns = []
    for index, rule in enumerate(analysis.fit.rules):
        own = analysis.sample(index)
        squares = changes(analysis, own.patients.x, own.mass, rule.decision, _squared_gap)
        columns.append(np.sqrt(squares) / (np.sqrt(squares).sum() or 1.0))
    return pd.DataFrame(
        np.transpose(columns), pd.Index(analysis.design.written_names, name="term"), analysis.names
    )


def _squared_gap(first: NDArray, second: NDArray) -> NDArray:
    return (first - second) ** 2
