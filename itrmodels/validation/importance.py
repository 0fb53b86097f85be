"""What drives a rule: how far its answers move when one term is shuffled."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels.formulas.design import Design
from itrmodels.trials.folds import at_most
from itrmodels.validation.analysis import Analysis

_ROWS, _SHUFFLES = 1000, 3


def whole_terms(design: Design) -> dict[str, list[int]]:
    """By name, each term's places among the written columns. A category or spline has several.

    Terms that share a covariate count as one, such as ``age*sex``. How they split their effect
    depends on where the covariate's 0 is, or on its reference level.
    """
    factors = [
        [design.factors[k].expression for k, _ in design.source(c)[0]] for c in design.written
    ]
    read = [[name for factor in own for name in factor.columns] for own in factors]
    shared = [[not set(own).isdisjoint(other) for other in read] for own in read]
    group, found = connected_components(np.reshape(shared, 2 * [len(read)]))[1], {}
    for places in (np.flatnonzero(group == own).tolist() for own in dict.fromkeys(group)):
        labels = {":".join(factor.label for factor in factors[k]) for k in places}
        if len(labels) > 1:
            name = "*".join(c for c in design.columns if any(c in read[k] for k in places))
        else:
            name = labels.pop() if len(places) > 1 else design.written_names[places[0]]
        found[name] = places
    return found


def changes(
    analysis: Analysis,
    x: NDArray,
    mass: NDArray,
    answer: Callable[[NDArray], NDArray],
    distance: Callable[[NDArray, NDArray], NDArray],
    terms: Iterable[Sequence[int]],
) -> NDArray:
    """For each set of written columns, the mean ``distance`` that shuffling moves an answer."""
    rows, folding = at_most(_ROWS, len(x)), analysis.folding
    x, mass = x[rows][:, folding.written], mass[rows] / mass[rows].sum()
    rng = np.random.default_rng(0)
    orders = [rng.choice(len(x), len(x), p=mass) for _ in range(_SHUFFLES)]
    fitted, change = answer(folding.columns(x)), []
    for places in terms:
        is_moved = np.isin(np.arange(x.shape[1]), places)
        shuffled = (folding.columns(np.where(is_moved, x[order], x)) for order in orders)
        change.append(np.mean([distance(answer(own), fitted) @ mass for own in shuffled]))
    return np.array(change)


def importance(analysis: Analysis, terms: dict[str, list[int]] | None = None) -> pd.DataFrame:
    """Terms by rule: the share of each in how much f(x) moves. By default, a term is a column."""
    columns = []
    if terms is None:
        terms = {name: [k] for k, name in enumerate(analysis.design.written_names)}
    for index, rule in enumerate(analysis.fit.rules):
        own = analysis.sample(index)
        x, places = own.patients.x, terms.values()
        moved = np.sqrt(changes(analysis, x, own.mass, rule.decision, _squared_gap, places))
        columns.append(moved / (moved.sum() or 1.0))
    return pd.DataFrame(np.transpose(columns), pd.Index(list(terms), name="term"), analysis.names)


def _squared_gap(first: NDArray, second: NDArray) -> NDArray:
    return (first - second) ** 2
