"""What drives a rule: how far its answers move when one term, or one covariate, is shuffled."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels.formulas.columns import read_columns
from itrmodels.formulas.design import Design
from itrmodels.trials.folds import at_most
from itrmodels.validation.analysis import Analysis

_ROWS, _SHUFFLES = 1000, 3

Answer = Callable[[NDArray], NDArray]
Distance = Callable[[NDArray, NDArray], NDArray]


def importance(analysis: Analysis) -> pd.DataFrame:
    """Terms by rule: the share of each column in how much f(x) moves."""
    moves = [_column_changes(analysis, index) ** 0.5 for index in analysis.chosen(None)]
    terms = pd.Index(analysis.design.written_names, name="term")
    shares = np.transpose([own / (own.sum() or 1.0) for own in moves])
    return pd.DataFrame(shares, terms, analysis.names)


def _column_changes(analysis: Analysis, index: int) -> NDArray:
    sample, folding = analysis.sample(index), analysis.folding
    rows = at_most(_ROWS, len(sample.mass))
    columns = sample.patients.x[rows][:, folding.written].T

    def answer(parts: list[NDArray]) -> NDArray:
        written = np.reshape(parts, columns.shape).T
        return analysis.fit.rules[index].decision(folding.columns(written))

    alone = ([k] for k in range(len(columns)))
    return _changes(list(columns), sample.mass[rows], answer, squared_gap, alone)


def covariate_changes(
    analysis: Analysis, row: NDArray, mass: NDArray, answer: Answer, distance: Distance
) -> pd.Series:
    """By covariate, the mean ``distance`` that shuffling it moves an answer for these data rows.

    It is shuffled in every term that reads it. How terms such as ``age`` and ``age:sex`` split
    their effect depends on where age's 0 is, and on the reference level, and this does not.
    """
    design, kept = analysis.design, at_most(_ROWS, len(row))
    frame, groups = analysis.dataset.frame.iloc[row[kept]], _covariates(analysis.design)
    values = design.factor_values(read_columns(frame, design.columns), len(frame))

    def from_values(parts: list[NDArray]) -> NDArray:
        return answer(design.products(parts, len(frame)))

    found = _changes(values, mass[kept], from_values, distance, groups.values())
    return pd.Series(found, list(groups), float)


def squared_gap(first: NDArray, second: NDArray) -> NDArray:
    """The distance between two values of f(x)."""
    return (first - second) ** 2


def _covariates(design: Design) -> dict[str, list[int]]:
    """By name, the factors that read a covariate. Those that one factor reads go together."""
    read, found = [set(factor.expression.columns) for factor in design.factors], {}
    shared = [[not own.isdisjoint(other) for other in read] for own in read]
    group = connected_components(np.reshape(shared, 2 * [len(read)]))[1]
    for places in (np.flatnonzero(group == own).tolist() for own in dict.fromkeys(group)):
        names = [name for name in design.columns if any(name in read[k] for k in places)]
        label = design.factors[places[0]].expression.label
        found[" with ".join(names) if len(places) > 1 else label] = places
    return found


def _changes(
    parts: list[NDArray],
    mass: NDArray,
    answer: Callable[[list[NDArray]], NDArray],
    distance: Distance,
    groups: Iterable[Sequence[int]],
) -> NDArray:
    """For each group of the ``parts``, the mean ``distance`` that shuffling it moves an answer."""
    rng, mass = np.random.default_rng(0), mass / mass.sum()
    orders = [rng.choice(len(mass), len(mass), p=mass) for _ in range(_SHUFFLES)]
    fitted, change = answer(parts), []
    for moved in groups:
        shuffled = (
            [part[order] if k in moved else part for k, part in enumerate(parts)]
            for order in orders
        )
        change.append(np.mean([distance(answer(own), fitted) @ mass for own in shuffled]))
    return np.array(change)
