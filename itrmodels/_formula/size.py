"""How large a formula may be, and how large it is, worked out before anything is built."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations
from operator import or_
from typing import Any

MAX_COLUMNS = 1000
MAX_DEGREE = 10
MAX_LISTED = MAX_COLUMNS + 2  # knots or labels in one list: enough for the widest term


# A formula may pass the limit on its way, and then subtract.
_MAX_PASSING = 5 * MAX_COLUMNS


class TooLargeError(ValueError):
    """A formula past the limit on columns."""


def refuse_terms(count: int, is_final: bool = True) -> None:
    """Refuse a formula that has, or on its way reaches, so many terms."""
    if count > (MAX_COLUMNS if is_final else _MAX_PASSING):
        raise TooLargeError(
            f"The design would have {count} columns or more, and the limit is {MAX_COLUMNS}. Use "
            "fewer terms or interactions, or let fit(screen=...) choose among candidates."
        )


def refuse_spline(width: float) -> None:
    """Refuse a single term of so many columns."""
    if width > MAX_COLUMNS:
        raise TooLargeError(
            f"it has {width:g} columns or more, and the limit is {MAX_COLUMNS}. Use a smaller df"
        )


def count_terms(tree: Any) -> int:
    """The number of terms in patsy's parse tree of a right-hand side."""
    return len(_terms(tree.args[-1], {}))


def _terms(node: Any, bits: dict[str, int]) -> set[int]:
    """Each term as a number, with one of ``bits`` for each of its factors."""
    if node.type == "PYTHON_EXPR":
        return {bits.setdefault(node.token.extra, 1 << len(bits))}
    if len(node.args) < 2:
        return _terms(node.args[0], bits) if node.args else set()
    left, right = _terms(node.args[0], bits), _terms(node.args[1], bits)
    if node.type == "**":
        power, terms = str(getattr(node.args[1].token, "extra", "")), left
        newest = left
        for _ in range(min(int(power), len(left)) - 1 if power.isdecimal() else 0):
            newest = _crossed(left, newest) - terms
            refuse_terms(len(terms := terms | newest), is_final=False)
        return terms
    if node.type == "-":
        return left - right
    if node.type == "/":
        return left | _crossed({reduce(or_, left, 0)}, right)
    crossed = set() if node.type == "+" else _crossed(left, right)
    terms = crossed if node.type == ":" else left | right | crossed
    refuse_terms(len(terms), is_final=False)
    return terms


def _crossed(left: set[int], right: set[int]) -> set[int]:
    """Return every product of a term of ``left`` with a term of ``right``."""
    products: set[int] = set()
    for term in left:
        products.update(term | other for other in right)
        refuse_terms(len(products), is_final=False)
    return products


def count_columns(terms: Iterable[Sequence[int]], sizes: Sequence[tuple[int, bool]]) -> int:
    """The design's width, or a number past the limit.

    ``sizes`` has each factor's columns or levels, and whether it is categorical. A term brings the
    margins of its categories with it, each with a column less than its levels.
    """
    widths: dict[frozenset[int], int] = {}
    for term in terms:
        numeric = [k for k in term if not sizes[k][1]]
        categorical = [k for k in term if sizes[k][1] and sizes[k][0] > 1]
        if (alone := math.prod(sizes[k][0] for k in term) - (not numeric)) > MAX_COLUMNS:
            return alone
        for count in range(len(categorical) + 1):
            for margin in combinations(categorical, count):
                factors = [*numeric, *margin]
                widths[frozenset(factors)] = math.prod(sizes[k][0] - sizes[k][1] for k in factors)
        if len(widths) > MAX_COLUMNS + 1:
            break
    return sum(width for factors, width in widths.items() if factors)
