"""One factor of a formula: a frozen expression that gives numbers or categories."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.exceptions import listing
from itrmodels.formulas import allowlist
from itrmodels.formulas.columns import Column, plain, refuse_confusable
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.freezing import freeze


@dataclass(frozen=True)
class Factor:
    """Categorical if it has ``levels``, and otherwise ``width`` numeric columns."""

    expression: Expression
    levels: tuple[Any, ...] | None = None
    width: int = 1

    def evaluate(self, columns: Mapping[str, Column], n: int) -> NDArray:
        """Level codes, or an (n, width) array, on ``n`` complete rows."""
        value = _values(self.expression, columns, n)
        if isinstance(value, Column):
            if self.levels is not None:
                return value.known_codes(self.levels)
            value = value.numbers()[:, None]
        if self.levels is not None or value.shape[1] != self.width:
            raise ValueError(f"The term {self.expression.label!r} has changed shape since the fit.")
        return value


def _values(expression: Expression, columns: Mapping[str, Column], n: int) -> Column | NDArray:
    """A vector as a column, or a matrix of floats."""
    if (name := allowlist.column_name(expression.tree)) is not None:
        return columns[name]
    raw = expression.evaluate(columns)
    if np.ndim(raw) not in (1, 2) or len(raw) != n:
        raise ValueError(
            f"The term {expression.label!r} does not give one value for each row. Build it from "
            "columns of the data, so that it can be computed for new patients."
        )
    value: Column | NDArray
    if np.ndim(raw) == 2:
        value = np.asarray(raw, dtype=float)
        undefined = ~np.isfinite(value).all(axis=1)
    else:
        value = Column.of(pd.Series(raw), expression.label)
        undefined = value.missing | (
            np.isinf(value.values) if value.values.dtype == float else False
        )
    if undefined.any():
        inputs = [
            f"{c} is {listing(columns[c].take(undefined).levels(), 3)}" for c in expression.columns
        ]
        raise ValueError(
            f"The term {expression.label!r} is infinite or undefined in {undefined.sum()} rows, "
            f"where {' and '.join(inputs)}. Change the term, or leave those rows out."
        )
    return value


def _unwrap_categorical(expression: Expression) -> tuple[Expression, Expression | None]:
    """Split ``C(x, ...)`` into ``x`` and an expression for its options."""
    match expression.tree:
        case ast.Call(ast.Name("C"), [data, *args], keywords) if "C" not in expression.namespace:
            given = ", ".join(ast.unparse(node) for node in [*args, *keywords])
            options = f"(lambda contrast=None, levels=None: (contrast, levels))({given})"
            return replace(expression, code=ast.unparse(data)), replace(expression, code=options)
    return expression, None


def learn_factor(
    expression: Expression, columns: Mapping[str, Column], n: int
) -> tuple[Factor, Any]:
    """The factor as the training rows fix it, and the contrast that ``C()`` asked for."""
    expression, options = _unwrap_categorical(expression)
    is_column = allowlist.column_name(expression.tree) is not None
    for name in expression.columns:
        if is_column and options is None:
            columns[name].refuse_dates()
        if not (is_column and options):
            columns[name].refuse_numbers_as_text()
        if columns[name].values.dtype == float:
            columns[name].numbers()
    expression = freeze(expression, columns)
    value = _values(expression, columns, n)
    contrast, levels = options.evaluate(columns) if options else (None, None)
    if not isinstance(value, Column):
        factor = Factor(expression, width=value.shape[1])
    elif options is None and value.values.dtype == float:
        factor = Factor(expression)
    else:
        levels = value.levels() if levels is None else [plain(level) for level in levels]
        _refuse_identifier(value, levels, n)
        if options is None:
            refuse_confusable(value.name, levels, f" To keep them, write C({expression.label}).")
        factor = Factor(expression, tuple(levels))
    if not expression.portable:
        _refuse_dependence_on_other_rows(factor, columns, n)
    return factor, contrast


def _refuse_identifier(column: Column, levels: list[Any], n: int) -> None:
    if len(levels) > max(10, 0.4 * n):
        raise ValueError(
            f"{column.name!r} would be a categorical with {len(levels)} levels for {n} rows "
            f"({listing(levels, 3)}), like an ID or a date. Leave it out, group its levels, or "
            "convert it to a number."
        )


def _refuse_dependence_on_other_rows(factor: Factor, columns: Mapping[str, Column], n: int) -> None:
    """A patient's value must not change with who else is in the frame."""
    whole = factor.evaluate(columns, n)
    rows = np.random.default_rng(0).permutation(n)[: max(min(n // 3, 50), 1)]
    some = {name: columns[name].take(rows) for name in factor.expression.columns}
    try:
        same = np.allclose(
            factor.evaluate(some, len(rows)), whole[rows], 1e-9, 1e-12 * np.ptp(whole)
        )
    except ValueError:
        same = False
    if not same:
        raise ValueError(
            f"The term {factor.expression.label!r} depends on the other rows, so new patients "
            "would get wrong values. Use center(), standardize() or fixed cut points, or compute "
            "it as a column of the data first."
        )
