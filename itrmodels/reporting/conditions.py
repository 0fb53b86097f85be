"""A tree in words: its conditions in the user's names and units."""

import ast
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.design import Design
from itrmodels.formulas.factors import Factor
from itrmodels.solving.trees import Tree, places

_INVERSES = {
    "log": math.exp,
    "log1p": math.expm1,
    "log10": lambda v: 10**v,
    "sqrt": lambda v: v * v,
}


def _constant(node: ast.AST) -> float | None:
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
        case ast.Call(ast.Attribute(ast.Name("np"), name), [inner], []) if (
            name in _INVERSES and abs(cut) < 300
        ):
            return _in_own_units(inner, _INVERSES[name](cut))
    return None


def _among(factor: Factor, inside: NDArray) -> str:
    """That a category has one of the labels in a mask, by the shorter of the two lists."""
    name, levels = (
        column_name(factor.expression.tree) or factor.expression.label,
        factor.levels or (),
    )
    negated = bool(inside.sum() > max((~inside).sum(), 1) and not inside.all())
    listed = [str(levels[k]) for k in np.flatnonzero(inside != negated)]
    if negated and len(listed) > 1:
        return f"{name} is none of {', '.join(listed)}"
    return f"{name} is {'not ' * negated}{' or '.join(listed) or 'unknown'}"


def condition(design: Design, split: Tree, passed: bool) -> str:
    """What is true of the patients on one side of a split."""
    if (category := split.category) is not None:
        inside = np.isin(category.nearest(category.coding), split.labels)
        return _among(design.factors[category.factor], inside == passed)
    name, cut = design.names[split.column], split.cut
    block, offset = design.source(split.column)
    if split.column in design.flags:
        flagged = design.factors[block[0][0]].expression.columns[0]
        return f"{flagged} is {'missing' if passed else 'known'}"
    if len(block) == 1:
        factor, contrast = design.factors[block[0][0]], block[0][1]
        if factor.levels is not None and contrast is not None:
            return _among(factor, (contrast[:, offset] > cut) == passed)
        name, cut = _in_own_units(factor.expression.tree, cut) or (name, cut)
    return f"{name} {'>' if passed else '<='} {cut:.6g}"


def _needed(path: Sequence[tuple[Tree, bool]]) -> list[tuple[Tree, bool]]:
    """The steps of a path, less those that a tighter cut on the same term implies."""
    return [
        (split, passed)
        for split, passed in path
        if not any(
            split.category is None
            and (other.column, side) == (split.column, passed)
            and (other.cut > split.cut if passed else other.cut < split.cut)
            for other, side in path
        )
    ]


def if_then_lines(design: Design, tree: Tree, arms: Sequence[Any]) -> list[str]:
    """A line for each leaf."""
    return [
        f"if {' and '.join(condition(design, *step) for step in _needed(path))} "
        f"then {arms[int(places(node.value, len(arms)))]}"
        if path
        else f"always {arms[int(places(node.value, len(arms)))]}"
        for path, node in tree.nodes()
        if node.is_leaf
    ]
