"""A tree in words: its conditions in the user's names and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels.formulas.allowlist import column_name
from itrmodels.formulas.design import Design
from itrmodels.formulas.factors import Factor
from itrmodels.formulas.units import written_cut
from itrmodels.solving.trees import Tree, places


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
