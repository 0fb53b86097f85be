"""What drives a rule: how far its answers move when one term, or one covariate, is shuffled."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.formulas.design import Design
from itrmodels.regression.least_squares import least_squares
from itrmodels.trials.folds import at_most
from itrmodels.validation.analysis import Analysis

_ROWS, _SHUFFLES = 1000, 3


class Reach(NamedTuple):
    """The written columns that read a covariate, and those of its ``partners`` that do not.

    How ``sex`` and ``age:sex`` split their effect depends on where age's 0 is. What is left of
    ``age`` and ``age:sex`` once ``sex`` is regressed out does not, and counts as age's.
    """

    columns: list[int]
    partners: list[int]

    def own_part(self, x: NDArray, mass: NDArray) -> NDArray:
        """Of those columns, what the partners do not explain."""
        own = x[:, self.columns]
        return own - least_squares(x[:, self.partners], own, mass) if self.partners else own


def covariates(design: Design) -> dict[str, Reach]:
    """Each by its name or, if one factor reads it and nothing else, by that factor's."""
    read, labels = [], defaultdict(set)
    for column in design.written:
        factors = [design.factors[k].expression for k, _ in design.source(column)[0]]
        read.append({name for factor in factors for name in factor.columns})
        for factor in factors:
            for name in factor.columns:
                labels[name].add(factor.label if len(factor.columns) == 1 else name)
    found = {}
    for name, own in labels.items():
        columns = [k for k, names in enumerate(read) if name in names]
        others = set().union(*(read[k] for k in columns)) - {name}
        partners = [k for k, names in enumerate(read) if names and names <= others]
        found[own.pop() if len(own) == 1 else name] = Reach(columns, partners)
    return found


def changes(
    analysis: Analysis,
    x: NDArray,
    mass: NDArray,
    answer: Callable[[NDArray], NDArray],
    distance: Callable[[NDArray, NDArray], NDArray],
    reaches: Iterable[Reach],
) -> NDArray:
    """For each of the ``reaches``, the mean ``distance`` that shuffling it moves an answer."""
    rows, folding = at_most(_ROWS, len(x)), analysis.folding
    x, mass = x[rows][:, folding.written], mass[rows] / mass[rows].sum()
    rng = np.random.default_rng(0)
    orders = [rng.choice(len(x), len(x), p=mass) for _ in range(_SHUFFLES)]
    fitted, change = answer(folding.columns(x)), []
    for reach in reaches:
        own, shuffled, moves = reach.own_part(x, mass), x.copy(), []
        for order in orders:
            shuffled[:, reach.columns] = x[:, reach.columns] - own + own[order]
            moves.append(distance(answer(folding.columns(shuffled)), fitted) @ mass)
        change.append(np.mean(moves))
    return np.array(change)


def pull(analysis: Analysis, index: int, reaches: dict[str, Reach]) -> pd.Series:
    """How far each covariate moves a rule's f(x), on a scale that is the rule's own."""
    if analysis.fit.kernel != "linear":
        return pd.Series(_moves(analysis, index, reaches.values()), list(reaches), float)
    # A linear rule needs no shuffling, so no sample of its rows either.
    sample, slopes = analysis.sample(index), analysis.params.iloc[1:, index].to_numpy()
    x, mass = sample.patients.x[:, analysis.design.written], sample.mass
    parts = (own.own_part(x, mass) @ slopes[own.columns] for own in reaches.values())
    return pd.Series([np.cov(own, aweights=mass) ** 0.5 for own in parts], list(reaches), float)


def importance(analysis: Analysis) -> pd.DataFrame:
    """Terms by rule: the share of each column in how much f(x) moves."""
    terms = pd.Index(analysis.design.written_names, name="term")
    alone = [Reach([k], []) for k in range(len(terms))]
    moves = (_moves(analysis, index, alone) for index in analysis.chosen(None))
    shares = np.transpose([own / (own.sum() or 1.0) for own in moves])
    return pd.DataFrame(shares, terms, analysis.names)


def _moves(analysis: Analysis, index: int, reaches: Iterable[Reach]) -> NDArray:
    sample, decision = analysis.sample(index), analysis.fit.rules[index].decision
    x, mass = sample.patients.x, sample.mass
    return np.sqrt(changes(analysis, x, mass, decision, _squared_gap, reaches))


def _squared_gap(first: NDArray, second: NDArray) -> NDArray:
    return (first - second) ** 2
