"""Checks of keywords and scalar arguments."""

import functools
import inspect
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from itrmodels.exceptions import suggestion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_SEEDS = {"seed", "random_state", "random_seed"}  # other libraries' names for rng


def suggests_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make a misspelt keyword's error offer the nearest real one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for name in kwargs:
            if name not in known:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}. "
                    + suggestion("rng" if name in _SEEDS and "rng" in known else name, known)
                )
        return function(*args, **kwargs)

    return checked


def is_number(value: Any) -> bool:
    """Whether ``value`` is a real number other than a boolean."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """``value``, which must be among ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, options)}")
    return value


def flag(name: str, value: Any) -> bool:
    """``value``, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """``value``, which must be an integer of at least ``least``."""
    if not is_number(value) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """``value``, which must lie strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def positive_or_none(name: str, value: Any) -> float | None:
    """``value``, which must be None or a finite number above 0."""
    if value is not None and not (is_number(value) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return None if value is None else float(value)
