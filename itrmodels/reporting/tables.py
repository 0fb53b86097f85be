"""A table of text cells, and how numbers are written in one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Rows under a title. The first ``labels`` columns hold text, and the rest numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    @property
    def lines(self) -> list[Sequence[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)


def significant(value: float) -> str:
    """Four significant digits."""
    return "0" if value == 0 else f"{value:#.4g}".rstrip(".")


def decimals_for(errors: Iterable[float]) -> int:
    """Decimal places that show the largest of these errors to about three digits."""
    largest = max((e for e in errors if 0 < e < math.inf), default=1.0)
    return max(0, 2 - math.floor(math.log10(largest)))


def fixed(value: float, decimals: int) -> str:
    """A number to these decimal places, or in exponent form if that would be too long."""
    if math.isnan(value):
        return "n/a"
    text = f"{value:z.{decimals}f}"
    return text if len(text) <= 12 else f"{value:.4e}"


def p_value(value: float) -> str:
    """Three decimal places."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


def confidence(alpha: float) -> str:
    """The confidence level, as a percentage."""
    return f"{100 * (1 - alpha):g}%"
