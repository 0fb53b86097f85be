"""The design: learned once through patsy, then plain data that any frame goes through."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from itrmodels.exceptions import listing
from itrmodels.formulas.columns import Column, read_columns
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.factors import Factor, learn_factor
from itrmodels.formulas.formula import Terms
from itrmodels.formulas.limits import MAX_COLUMNS
from itrmodels.formulas.size import count_columns

# A factor's position, and its contrast matrix if it is categorical.
Part = tuple[int, NDArray | None]
# A column's position, an intercept, and the coefficients of other columns by their positions.
Combination = tuple[int, float, Mapping[int, float]]


@dataclass(frozen=True)
class Design:
    """Columns ``kept`` of the products in ``blocks``, under ``names``. There is no intercept.

    With ``keeps_gaps``, a row that lacks a value stays, with NaN in the columns that need it,
    and the ``unread`` data columns count as missing in every row. The ``implied`` columns are not
    the formula's: the others determine them. The ``derived`` ones are computed from those others.
    """

    factors: tuple[Factor, ...] = ()
    blocks: tuple[tuple[Part, ...], ...] = ()
    kept: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    keeps_gaps: bool = False
    unread: tuple[str, ...] = ()
    implied: tuple[int, ...] = ()
    derived: tuple[Combination, ...] = ()

    @classmethod
    def learn(cls, terms: Terms, columns: Mapping[str, Column], n: int) -> "Design":
        """Fix levels, centres, knots and coding on ``n`` training rows."""
        learned = [learn_factor(expression, columns, n) for expression in terms.factors]
        factors = tuple(factor for factor, _ in learned)
        _refuse_width(_width(terms, factors), factors)
        for factor in factors:
            factor.check(columns, n)
        if all(f.levels is None and f.width == 1 for f in factors) and terms.is_sum:
            return cls()._extended([factor.expression for factor in factors])
        probes = [_Probe(k, *pair) for k, pair in enumerate(learned)]
        products = [patsy.Term([probes[k] for k in term]) for term in terms.products]
        try:
            (info,) = patsy.design_matrix_builders(
                [[patsy.INTERCEPT, *products]], lambda: iter([{}]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
            coded = [
                factor.expression.label for factor, contrast in learned if contrast is not None
            ]
            raise ValueError(
                f"The terms {listing(coded or [f.label for f in terms.factors])} cannot be coded: "
                f"{getattr(error, 'message', error)}. Check their names, levels and contrasts."
            ) from None
        blocks = tuple(
            tuple(
                (
                    p.position,
                    part.contrast_matrices[p].matrix if p in part.contrast_matrices else None,
                )
                for p in part.factors
            )
            for parts in info.term_codings.values()
            for part in parts
            if part.factors
        )
        names = tuple(info.column_names[1:])
        _refuse_width(len(names), factors)
        return cls(factors, blocks, tuple(range(len(names))), names)

    @property
    def columns(self) -> list[str]:
        """The data columns that the design reads."""
        names = dict.fromkeys(name for f in self.factors for name in f.expression.columns)
        return [name for name in names if name not in self.unread]

    @property
    def written(self) -> list[int]:
        """Positions of the columns that are not ``implied``."""
        return sorted(set(range(len(self.names))) - set(self.implied))

    @property
    def written_names(self) -> list[str]:
        """Their names."""
        return [self.names[k] for k in self.written]

    @property
    def is_reduced(self) -> bool:
        """Whether any of the formula's columns was left out."""
        added = {id(block): block for block, _ in map(self.source, self.implied)}
        return len(self.written) < self.width - sum(map(self.block_width, added.values()))

    @property
    def width(self) -> int:
        """The number of columns before any are left out."""
        return sum(map(self.block_width, self.blocks))

    def block_width(self, block: tuple[Part, ...]) -> int:
        """The number of columns in one product."""
        return math.prod(self.factors[k].width if m is None else m.shape[1] for k, m in block)

    def source(self, position: int) -> tuple[tuple[Part, ...], int]:
        """The block behind one of the kept columns, and that column's place in it."""
        ends = np.cumsum([self.block_width(block) for block in self.blocks])
        k = int(np.searchsorted(ends, self.kept[position], "right"))
        return self.blocks[k], self.kept[position] - int(ends[k]) + self.block_width(self.blocks[k])

    def without(self, positions: Iterable[int]) -> "Design":
        """The design less some of its columns."""
        rest = sorted(set(range(len(self.names))) - set(positions))
        kept, names = tuple(self.kept[k] for k in rest), tuple(self.names[k] for k in rest)
        return replace(self, kept=kept, names=names)

    def with_columns(self, names: Iterable[str]) -> "Design":
        """The design with numeric data columns appended."""
        return self._extended([Expression.of_column(name) for name in names])

    def with_flags(self, columns: Iterable[str]) -> "Design":
        """The design with a 0/1 column for each of these data columns being missing."""
        return self._extended([_flag(name) for name in columns])

    def _extended(self, added: list[Expression]) -> "Design":
        return replace(
            self,
            factors=self.factors + tuple(map(Factor, added)),
            blocks=self.blocks + tuple(((len(self.factors) + k, None),) for k in range(len(added))),
            kept=self.kept + tuple(range(self.width, self.width + len(added))),
            names=self.names + tuple(expression.label for expression in added),
        )

    @property
    def flags(self) -> tuple[int, ...]:
        """Positions of the columns that ``with_flags`` added."""
        names = [*self.columns, *self.unread] if self.keeps_gaps else []
        labels = {_flag(name).label for name in names}
        return tuple(k for k, name in enumerate(self.names) if name in labels)

    def build(self, columns: Mapping[str, Column], n: int) -> NDArray:
        """The matrix for ``n`` rows, with NaN where a factor has no value."""
        blank = {name: Column(name, np.full(n, np.nan), np.ones(n, bool)) for name in self.unread}
        columns = {**columns, **blank}
        values = [factor.evaluate(columns, n) for factor in self.factors]
        matrix, start = np.empty((n, self.width), order="F"), 0
        for block in self.blocks:
            if not self.block_width(block):
                continue
            product, *others = (values[k] if m is None else _coded(m, values[k]) for k, m in block)
            for other in others:  # as in patsy, the first factor varies fastest
                product = (other[:, :, None] * product[:, None, :]).reshape(n, -1)
            matrix[:, start : start + product.shape[1]] = product
            start += product.shape[1]
        if len(self.kept) < self.width:
            matrix = matrix[:, list(self.kept)]
        for column, intercept, coef in self.derived:
            combined = intercept + matrix[:, list(coef)] @ list(coef.values())
            matrix[:, column] = np.where(np.isnan(combined), matrix[:, column], combined)
        return matrix

    def transform(self, frame: pd.DataFrame) -> tuple[NDArray, NDArray]:
        """The matrix for a new frame's usable rows, and the mask of those rows."""
        columns = read_columns(frame, self.columns)
        usable = np.ones(len(frame), dtype=bool)
        for factor in () if self.keeps_gaps else self.factors:
            usable &= ~factor.expression.gaps(columns, len(frame))
        if not usable.any():
            return np.empty((0, len(self.names))), usable
        columns = {name: column.take(usable) for name, column in columns.items()}
        numeric = {c for f in self.factors if f.levels is None for c in f.expression.columns}
        for name in numeric.intersection(columns):
            columns[name].refuse_numbers_as_text()
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = self.build(columns, int(usable.sum()))
        if np.isinf(matrix).any():
            raise ValueError("The terms' products are too large to compute. Check the units.")
        return matrix, usable


def spread(values: NDArray, usable: NDArray) -> NDArray:
    """Values of the usable rows, with NaN for the others."""
    full = np.full(len(usable), np.nan)
    full[usable] = values
    return full


def _flag(column: str) -> Expression:
    return Expression(f"missing({column})", f"Q({column!r}).isna() * 1")


def _coded(contrast: NDArray, codes: NDArray) -> NDArray:
    """The contrast's row for each code, and NaN for -1."""
    return np.vstack([contrast, np.full(contrast.shape[1], np.nan)])[codes]


def _width(terms: Terms, factors: tuple[Factor, ...]) -> int:
    sizes = [(f.width, False) if f.levels is None else (len(f.levels), True) for f in factors]
    return count_columns(terms.products, sizes)


def _refuse_width(width: int, factors: tuple[Factor, ...]) -> None:
    if width > MAX_COLUMNS:
        widest = max(factors, key=lambda f: f.width if f.levels is None else len(f.levels))
        raise ValueError(
            f"The design would have {width} columns or more, and the limit is {MAX_COLUMNS}; the "
            f"widest factor is {widest.expression.label!r}. Use fewer terms or levels, or let "
            "fit(screen=...) choose among candidates."
        )


class _Probe:
    """A one-row stand-in for a factor, from which patsy works out the coding and the names."""

    origin = None

    def __init__(self, position: int, factor: Factor, contrast: Any) -> None:
        self.position, self.factor, self.contrast = position, factor, contrast

    def name(self) -> str:
        return self.factor.expression.label

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.factor.levels
        if levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C([levels[0]], self.contrast, list(levels))
