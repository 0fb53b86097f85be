"""The expressions that a rule file may hold, and their interpreter.

Nothing here is compiled or passed to ``eval``: a syntax tree is checked against
these tables and then walked.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray

_MAX_DEPTH, _MAX_DEGREE, _MAX_KNOTS = 40, 10, 200


def _numeric(value: Any) -> NDArray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise ValueError("text can only be compared with == or !=, or tested with np.isin")
    return array


def _b_spline(
    x: NDArray,
    *,
    knots: Sequence[float],
    lower_bound: float,
    upper_bound: float,
    degree: float,
    include_intercept: bool,
) -> NDArray:
    outside = (x < lower_bound) | (x > upper_bound)
    if outside.any():
        raise ValueError(
            f"the value {x[outside][0]:g} lies outside the spline's range, {lower_bound:g} to "
            f"{upper_bound:g}. Fit with wider lower_bound= and upper_bound=, or use cr(), which "
            "extends beyond its knots"
        )
    if not 0 <= degree <= _MAX_DEGREE:
        raise ValueError(f"a spline's degree must be from 0 to {_MAX_DEGREE}")
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
    return patsy.bs(
        x, knots=knots, degree=int(degree), include_intercept=include_intercept, **bounds
    )


def _cubic_spline(spline: Callable) -> Callable:
    def with_fixed_knots(
        x: NDArray, *, knots: Any, lower_bound: float, upper_bound: float, constraints: Any
    ) -> NDArray:
        if isinstance(constraints, str):
            raise ValueError("a spline's constraints must be numbers")
        bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
        return spline(x, knots=knots, constraints=constraints, **bounds)

    return with_fixed_knots


_UNARY = "abs log log2 log10 log1p exp expm1 sqrt cbrt square sin cos tanh arcsinh sign floor ceil"
# Name, then number of positional arguments: a further one would be NumPy's ``out``.
NUMPY_FUNCTIONS = dict.fromkeys(_UNARY.split(), 1)
NUMPY_FUNCTIONS |= {"minimum": 2, "maximum": 2, "power": 2, "isin": 2, "clip": 3, "where": 3}
SPLINES: dict[str, Callable] = {
    "bs": _b_spline,
    "cr": _cubic_spline(patsy.cr),
    "cc": _cubic_spline(patsy.cc),
}
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def column_name(node: ast.AST) -> str | None:
    """The column that a node of the form ``Q("name")`` refers to."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _is_literal(node: ast.AST, depth: int = 0) -> bool:
    match node:
        case ast.Constant(value):
            return value is None or isinstance(value, int | float | str)
        case ast.UnaryOp(ast.USub(), ast.Constant(value)):
            return isinstance(value, int | float)
        case ast.List(items) | ast.Tuple(items):
            small = depth < 2 and len(items) <= _MAX_KNOTS
            return small and all(_is_literal(item, depth + 1) for item in items)
    return False


def _parts(node: ast.AST) -> tuple[Callable, list[ast.expr], dict[str, ast.expr]] | None:
    """An allowed node's function, its sub-expressions and its literal keywords."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return _OPERATORS[type(op)], [left, right], {}
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand], {}
        case ast.Call(ast.Name("I"), [operand], []):
            return np.asarray, [operand], {}
        case ast.Call(ast.Attribute(ast.Name("np"), "isin"), [operand, options], []):
            return np.isin, [operand], {"test_elements": options}
        case ast.Call(ast.Attribute(ast.Name("np"), name), operands, []):
            if NUMPY_FUNCTIONS.get(name) == len(operands):
                return getattr(np, name), operands, {}
        case ast.Call(ast.Name(name), [operand], keywords) if name in SPLINES:
            return SPLINES[name], [operand], {str(k.arg): k.value for k in keywords}
    return None


def is_allowed(node: ast.AST, depth: int = 0) -> bool:
    """Whether the whole expression is on the allow-list."""
    if isinstance(node, ast.Constant):
        return _is_literal(node)
    if column_name(node) is not None:
        return True
    parts = _parts(node)
    if parts is None or depth > _MAX_DEPTH:
        return False
    _, operands, keywords = parts
    return all(map(_is_literal, keywords.values())) and all(
        is_allowed(operand, depth + 1) for operand in operands
    )


def interpret(node: ast.AST, columns: Mapping[str, NDArray]) -> Any:
    """The value of an allowed expression."""
    if isinstance(node, ast.Constant):
        # Floats overflow to infinity where Python's integers would grow without limit.
        return np.float64(node.value) if isinstance(node.value, int | float) else node.value
    if (name := column_name(node)) is not None:
        return columns[name]
    parts = _parts(node)
    if parts is None:
        raise ValueError("it is not on the allow-list")
    function, operands, keywords = parts
    values = [interpret(operand, columns) for operand in operands]
    if function not in (operator.eq, operator.ne, np.isin, np.where, np.asarray):
        values = [_numeric(value) for value in values]
    return function(*values, **{key: ast.literal_eval(v) for key, v in keywords.items()})
