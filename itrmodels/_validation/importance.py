"""What drives a rule: how far its answers move when one term, or one covariate, is shuffled."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from itrmodels._arrays.folds import subsample_rows
from itrmodels._arrays.study import Study
from itrmodels._formula.columns import read_columns
from itrmodels._formula.design import Design
from itrmodels._formula.expressions import Expression
from itrmodels._validation.analysis import Analysis

_ROWS, _SHUFFLES = 1000, 3

Answer = Callable[[NDArray], NDArray]
Distance = Callable[[NDArray, NDArray], NDArray]
Shuffle = Callable[[NDArray], NDArray]  # from an order of the rows to their terms


def importance(analysis: Analysis) -> pd.DataFrame:
    """Terms by rule: the share of each column in how much f(x) moves."""
    moves = (_column_changes(analysis, index) ** 0.5 for index in analysis.chosen(None))
    shares = np.transpose([own / (own.sum() or 1.0) for own in moves])
    terms = pd.Index(analysis.design.written_names, name="term")
    return pd.DataFrame(shares, terms, analysis.names)


def _column_changes(analysis: Analysis, index: int) -> NDArray:
    sample, folding = analysis.sample(index), analysis.folding
    rows = subsample_rows(_ROWS, len(sample))
    x = sample.patients.x[rows][:, folding.written]

    def answer(written: NDArray) -> NDArray:
        return analysis.fit.rules[index].decision(folding.columns(written))

    shuffles = (partial(_shuffled, x, [k]) for k in range(x.shape[1]))
    return _changes(x, sample.weight[rows], answer, _squared_gap, shuffles)


class Covariates:
    """A fit's covariates, each of which is shuffled in every term that reads it.

    How ``sex`` and ``age:sex`` split their effect depends on where age's 0 is, and on how the
    formula is written, and this does not.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, design = analysis, analysis.design
        self._factors = [_factors(design, k) for k in range(len(design.names))]
        self._read = [{name for f in own for name in f.columns} for own in self._factors]
        self._names = [name for name in design.columns if any(name in own for own in self._read)]
        self._interact = any(len(own) > 1 for own in self._read)

    def pull(self, index: int) -> pd.Series:
        """How far each moves a rule's f(x), on a scale that is the rule's own."""
        sample, decision = self._analysis.sample(index), self._analysis.fit.rules[index].decision
        if decision.kind != "linear" or self._interact:
            return self.changes(sample.patients, sample.weight, decision, _squared_gap) ** 0.5
        # A sum of parts needs no shuffling, so no sample of its rows either.
        parts = ((name, sample.patients.x[:, k] @ decision.coef[k]) for name, k in self._groups)
        spreads = {name: np.cov(own, aweights=sample.weight) ** 0.5 for name, own in parts}
        return pd.Series(spreads, dtype=float)

    def changes(
        self, patients: Study, mass: NDArray, answer: Answer, distance: Distance
    ) -> pd.Series:
        """For each, the mean ``distance`` that shuffling it moves these patients' answers."""
        rows = subsample_rows(_ROWS, len(mass))
        x = patients.observed_x[rows]

        def found(shuffles: dict[str, Shuffle]) -> pd.Series:
            moves = _changes(x, mass[rows], answer, distance, shuffles.values())
            return pd.Series(moves, list(shuffles), float)

        if self._interact:
            # log(a - b) need not exist for shuffled values, and a user's function may have changed.
            with suppress(ValueError):
                return found(self._in_data(patients.row[rows], x))
        return found({name: partial(_shuffled, x, own) for name, own in self._groups})

    def _in_data(self, rows: NDArray, x: NDArray) -> dict[str, Shuffle]:
        """Shuffles of one column of the data each, from which the terms are computed again."""
        design = self._analysis.design
        columns = read_columns(self._analysis.dataset.frame.iloc[rows], design.columns)
        size = np.nan_to_num(np.abs(x)).max(axis=0)
        size[size == 0] = 1
        if not np.allclose(design.build(columns, len(x)) / size, x / size, equal_nan=True):
            raise ValueError("The terms are no longer those of the fit.")

        def shuffled(name: str, order: NDArray) -> NDArray:
            terms = design.build({**columns, name: columns[name].take(order)}, len(x))
            if not design.keeps_gaps and np.isnan(terms).any():
                raise ValueError("A term has no value.")
            return terms

        return {self._label([name]): partial(shuffled, name) for name in self._names}

    @cached_property
    def _groups(self) -> list[tuple[str, list[int]]]:
        """The name and the columns of each set of covariates that shares no term with another."""
        reads = np.array([[name in own for own in self._read] for name in self._names], ndmin=2)
        group = connected_components(reads @ reads.T)[1] if self._names else []
        found = []
        for own in dict.fromkeys(group):
            label = self._label([self._names[k] for k in np.flatnonzero(group == own)])
            found.append((label, np.flatnonzero(reads[group == own].any(axis=0)).tolist()))
        return found

    def _label(self, names: list[str]) -> str:
        """Their names or, if one factor reads them and nothing else, that factor's."""
        readers = [f for own in self._factors for f in own if not set(names).isdisjoint(f.columns)]
        is_one = len({f.label for f in readers}) == 1 and set(readers[0].columns) == set(names)
        return readers[0].label if is_one else " with ".join(names)


def _factors(design: Design, column: int) -> list[Expression]:
    return [design.factors[k].expression for k, _ in design.source(column)[0]]


def _shuffled(x: NDArray, columns: list[int], order: NDArray) -> NDArray:
    moved = x.copy()
    moved[:, columns] = x[:, columns][order]
    return moved


def _changes(
    x: NDArray, mass: NDArray, answer: Answer, distance: Distance, shuffles: Iterable[Shuffle]
) -> NDArray:
    rng, mass = np.random.default_rng(0), mass / mass.sum()
    orders = [rng.choice(len(x), len(x), p=mass) for _ in range(_SHUFFLES)]
    fitted = answer(x)
    moves = ([distance(answer(own(order)), fitted) @ mass for order in orders] for own in shuffles)
    return np.array([np.mean(own) for own in moves])


def _squared_gap(first: NDArray, second: NDArray) -> NDArray:
    return (first - second) ** 2
