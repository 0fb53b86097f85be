"""A tree's cuts in the units of the user's columns, as numbers that can be written down."""

import ast
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._formula.allowlist import column_name
from itrmodels._formula.columns import Column
from itrmodels._formula.design import Design
from itrmodels._solver.trees import Tree

_SLACK = 0.02  # of the distance to the nearest patient, by which a cut may move to be short
_INVERSES = {
    "log": math.exp,
    "log1p": math.expm1,
    "log10": lambda v: 10**v,
    "sqrt": lambda v: v * v,
}


def _constant(node: ast.AST) -> float | None:
    """The number that a node spells out, or None."""
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError):
        return None


def _in_own_units(node: ast.AST, cut: float) -> tuple[str, float] | None:
    """The column and its cut, where the term is that column centred, scaled or logged."""
    if (name := column_name(node)) is not None:
        return name, cut
    match node:
        case ast.BinOp(inner, ast.Sub() | ast.Add() as op, other) if (
            c := _constant(other)
        ) is not None:
            return _in_own_units(inner, cut + (c if isinstance(op, ast.Sub) else -c))
        case ast.BinOp(inner, ast.Div(), other) if (c := _constant(other)) is not None and c > 0:
            return _in_own_units(inner, cut * c)
        case ast.Call(ast.Name("I"), [inner], []):
            return _in_own_units(inner, cut)
        case ast.Call(ast.Attribute(ast.Name("np"), name), [inner], []) if (
            name in _INVERSES and abs(cut) < 300
        ):
            return _in_own_units(inner, _INVERSES[name](cut))
    return None


def _roundings(design: Design, column: int, cut: float) -> Iterator[tuple[str, float, float]]:
    """Yield a cut's roundings, from coarse to exact: its name, the number, and the term's value."""
    (position, _), *others = design.source(column)[0]
    factor = design.factors[position]
    untransformed = None if others or factor.levels else _in_own_units(factor.expression.tree, cut)
    name, value = untransformed or (design.names[column], cut)
    size = math.floor(math.log10(max(abs(value), 1e-300)))
    numbers = np.array([0.0, *(round(value, digits - size) for digits in range(17))])
    if untransformed is None:
        return ((name, number, number) for number in numbers)
    if any(isinstance(node, ast.Attribute) for node in ast.walk(factor.expression.tree)):
        numbers = numbers[np.abs(numbers - value) <= 1e-3 * abs(value)]  # keeps a log defined
    columns = {name: Column(name, numbers, np.zeros(len(numbers), dtype=bool))}
    terms = factor.evaluate(columns, len(numbers))[:, 0]
    return ((name, *both) for both in zip(numbers, terms, strict=True))


def written_cut(design: Design, split: Tree) -> tuple[str, str]:
    """Return the name of what a split cuts, and the shortest number that is nearest the cut."""
    roundings = _roundings(design, split.column, split.cut)
    name, number, _ = min(roundings, key=lambda rounding: abs(rounding[2] - split.cut))
    return name, repr(float(number)).removesuffix(".0")


def with_rounded_cuts(design: Design, tree: Tree, x: NDArray) -> Tree:
    """Move each of a tree's cuts to a short number, without moving any patient in ``x``."""
    if tree.below is None or tree.above is None:
        return tree
    passed, cut = tree.passes(x), tree.cut
    if tree.category is None and len(x):
        slack = _SLACK * np.abs(x[:, tree.column] - cut).min()
        near = (
            value for *_, value in _roundings(design, tree.column, cut) if abs(value - cut) < slack
        )
        cut = float(next(near, cut))
    below = with_rounded_cuts(design, tree.below, x[~passed])
    return replace(
        tree, cut=cut, below=below, above=with_rounded_cuts(design, tree.above, x[passed])
    )
