"""A table of text cells, and how numbers are written in one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

FEW = 3  # up to this many studies, rules or comparisons each get a sentence or a table


@dataclass(frozen=True)
class Table:
    """Rows under a title. The first ``labels`` columns hold text, and the rest numbers.

    One that ``is_detail`` is printed only on request.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    is_detail: bool = False

    @property
    def lines(self) -> list[Sequence[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)


def as_details(tables: Iterable[Table], condition: bool = True) -> list[Table]:
    """These tables, printed only on request if the condition holds."""
    return [replace(table, is_detail=table.is_detail or condition) for table in tables]


def significant(value: float) -> str:
    """Four significant digits."""
    return "0" if value == 0 else f"{value:#.4g}".rstrip(".")


def decimals_for(errors: Iterable[float]) -> int:
    """Decimal places that show the largest of these errors to about three digits."""
    return max(0, short_decimals(errors) + 1)


def short_decimals(errors: Iterable[float]) -> int:
    """The same for two digits. Below 0, numbers are rounded to tens, hundreds and so on."""
    largest = max((e for e in errors if 0 < e < math.inf), default=1.0)
    return 1 - math.floor(math.log10(largest))


def fixed(value: float, decimals: int) -> str:
    """A number to these decimal places, or in exponent form if that would be too long."""
    if math.isnan(value):
        return "n/a"
    text = f"{round(float(value), decimals):z.{max(decimals, 0)}f}"
    return text if len(text) <= 12 else f"{value:.4e}"


def interval(row: pd.Series, decimals: int) -> str:
    """An estimate and its limits, in one cell."""
    estimate, lower, upper = (fixed(row[c], decimals) for c in ("estimate", "lower", "upper"))
    has_none = math.isnan(row["estimate"]) or row["lower"] == row["upper"]
    return estimate if has_none else f"{estimate} ({lower}, {upper})"


def p_value(value: float) -> str:
    """Three decimal places."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


def p_text(value: float) -> str:
    """A p-value in running text."""
    return f"p = {p_value(value)}".replace("= <", "< ")


def confidence(alpha: float) -> str:
    """The confidence level, as a percentage."""
    return f"{100 * (1 - alpha):g}%"
