"""Terms that would be computed without an error, and yet not mean what they say."""

import ast
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.exceptions import listing, suggestion
from itrmodels.formulas import allowlist
from itrmodels.formulas.columns import Column
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.labels import tidy

_PROBED_ROWS, _PROBED_SINGLES = 200, 7
_MAX_CODES = 20  # a numeric column with more values is a measurement, not a set of labels


def unmatched_labels(expression: Expression, columns: Mapping[str, Column]) -> Iterator[str]:
    """A note for each label that the expression looks for and no row has."""
    for node in ast.walk(expression.tree):
        if (test := allowlist.label_test(node)) is None:
            continue
        tested, labels = map(expression.part, test)
        if not tested.columns or labels.columns:
            continue
        try:
            found = Column.of(pd.Series(tested.evaluate(columns)), expression.label).levels()
            given = labels.evaluate(columns)
        except ValueError:
            continue  # part of a comprehension, say, which has no value alone
        wanted = [tidy(v) for v in (given if pd.api.types.is_list_like(given) else np.ravel(given))]
        is_text = any(isinstance(label, str) for label in [*found, *wanted])
        # ``x == -99`` may be meant to match nothing.
        if is_text or (len(wanted) > 1 and len(found) <= _MAX_CODES):
            for label in wanted:
                if label is not None and label not in found:
                    yield (
                        f"In {expression.label}, the label {label!r} matches no row of "
                        f"{listing(tested.columns)}. {suggestion(label, found)}"
                    )


def _probes(columns: Mapping[str, Column], n: int) -> Iterator[NDArray]:
    """Subsets unlike the whole: shuffled, the ends of each column's range, and one row twice."""
    rows = np.random.default_rng(0).permutation(n)
    size = max(min(n // 3, _PROBED_ROWS), 1)
    yield rows[:size]
    for column in columns.values():
        order = rows[
            np.argsort(pd.factorize(column.values[rows], sort=_sorts(column))[0], kind="stable")
        ]
        yield from (order[:size], order[-size:])
        for row in order[np.linspace(0, n - 1, _PROBED_SINGLES).astype(int)]:
            yield np.array([row, row])


def _sorts(column: Column) -> bool:
    return column.values.dtype != object


def refuse_dependence_on_other_rows(
    label: str,
    evaluate: Callable[[Mapping[str, Column], int], NDArray],
    columns: Mapping[str, Column],
    n: int,
) -> None:
    """A patient's value must not change with who else is in the frame."""
    whole = evaluate(columns, n)
    for rows in _probes(columns, n):
        some = {name: column.take(rows) for name, column in columns.items()}
        try:
            same = np.allclose(evaluate(some, len(rows)), whole[rows], 1e-9, 1e-12 * np.ptp(whole))
        except ValueError:
            same = False
        if not same:
            raise ValueError(
                f"The term {label!r} depends on the other rows, so new patients would get wrong "
                "values. Use center(), standardize() or fixed cut points, or compute it as a "
                "column of the data first."
            )
