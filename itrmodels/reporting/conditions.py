"""A rule in the user's names and units: a tree's conditions, or a linear rule's equation."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.design import Design
from itrmodels.formulas.factors import Factor
from itrmodels.formulas.units import written_cut
from itrmodels.solving.kernels import Decision
from itrmodels.solving.trees import Path, Tree, places

_DIGITS = 6


def _among(factor: Factor, inside: NDArray) -> str:
    """That a category has one of the labels in a mask, by the shorter of the two lists."""
    name, levels = (
        column_name(factor.expression.tree) or factor.expression.label,
        factor.levels or (),
    )
    negated = bool(inside.sum() > max((~inside).sum(), 1) and not inside.all())
    listed = [str(levels[k]) for k in np.flatnonzero(inside != negated)]
    if len(listed) > 1:
        return f"{name} is {'none' if negated else 'one'} of ({', '.join(listed)})"
    return f"{name} is {'not ' * negated}{''.join(listed) or 'unknown'}"


def condition(design: Design, split: Tree, passed: bool) -> str:
    """What is true of the patients on one side of a split."""
    if (category := split.category) is not None:
        inside = np.isin(category.nearest(category.coding), split.labels)
        return _among(design.factors[category.factor], inside == passed)
    block, offset = design.source(split.column)
    if split.column in design.flags:
        flagged = design.factors[block[0][0]].expression.columns[0]
        return f"{flagged} is {'missing' if passed else 'known'}"
    if len(block) == 1:
        factor, contrast = design.factors[block[0][0]], block[0][1]
        if factor.levels is not None and contrast is not None:
            return _among(factor, (contrast[:, offset] > split.cut) == passed)
    name, cut = written_cut(design, split)
    return f"{name} {'>' if passed else '<='} {cut}"


def _needed(path: Path) -> list[tuple[Tree, bool]]:
    """The steps of a path, with those about one category as one, and only the tightest cuts."""
    steps: dict[Any, tuple[Tree, bool]] = {}
    for split, passed in path:
        if (category := split.category) is not None:
            labels = set(split.labels) if passed else set(range(len(category))) - set(split.labels)
            if category.factor in steps:
                labels &= set(steps[category.factor][0].labels)
            steps[category.factor] = replace(split, labels=tuple(labels)), True
        elif (known := steps.get(key := (split.column, passed))) is None or (
            (split.cut > known[0].cut) == passed
        ):
            steps[key] = split, passed
    return list(steps.values())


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


def equation_lines(design: Design, decision: Decision) -> list[str]:
    """A linear f(x) with a line for each term, and the numbers that its terms were built with."""
    intercept, coef = decision.intercept, decision.coef.copy()
    for column, constant, sources in design.derived:  # so that these are the fit's params
        intercept += coef[column] * constant
        coef[list(sources)] += coef[column] * np.array(list(sources.values()))
        coef[column] = 0
    # f(x) is of the order of 1, so a large intercept cancels as many digits of the terms.
    digits = _DIGITS + int(np.log10(max(abs(intercept), 1)))
    lines = [f"f(x) = {intercept:z.{digits}g}"]
    for name, slope in zip(design.names, coef, strict=True):
        if slope:
            lines.append(f"     {'+' if slope > 0 else '-'} {abs(slope):.{digits}g} * {name}")
    for expression in (factor.expression for factor in design.factors if factor.levels is None):
        code = re.sub(r"Q\('(\w+)'\)", r"\1", expression.code)
        if any(number not in expression.label for number in re.findall(r"\d+\.\d+", code)):
            lines.append(f"where {expression.label} is {code}")
    if decision.filler is not None:
        lines.append("Missing values are first imputed from the other terms.")
    return lines
