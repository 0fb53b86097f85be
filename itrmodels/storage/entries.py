"""The entries of a file, each checked for its type and size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def require(condition: Any, cause: str) -> None:
    """Refuse the file, with the ``cause``, unless the condition holds."""
    if not condition:
        raise ValueError(cause)


def items(value: Any, what: str, most: int) -> list:
    """A list of at most so many."""
    require(isinstance(value, list), f"its {what} should be a list")
    require(len(value) <= most, f"it has more {what} than the limit of {most}")
    return value


def named(value: Any, what: str) -> dict:
    """A mapping."""
    require(isinstance(value, dict), f"its {what} should have named entries")
    return value


def text(value: Any, what: str) -> str:
    """A string."""
    require(isinstance(value, str), f"its {what} should be text")
    return value


def count(value: Any, low: int, high: float, what: str) -> int:
    """A whole number within these bounds."""
    require(type(value) is int and low <= value <= high, f"its {what} is out of range")
    return value


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return type(value) in (int, float)
    if type(value) is not list or len(value) != shape[0]:
        return False
    if len(shape) == 1:
        return set(map(type, value)) <= {int, float}
    return all(_has_shape(row, shape[1:]) for row in value)


def numbers(value: Any, shape: tuple[int, ...], what: str) -> NDArray:
    """An array of this shape."""
    cause = f"its {what} should be finite numbers of shape {shape}"
    require(_has_shape(value, shape), cause)
    array = np.array(value, dtype=float).reshape(shape)
    require(np.isfinite(array).all(), cause)
    return array
