"""Giving every level of a category its own column, so that none is the reference."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from itrmodels.formulas.design import Design, Part
from itrmodels.regression.least_squares import coefficients
from itrmodels.trials.categories import Category

# The factors of one column, each with its level, or its own column if it is numeric.
Cell = frozenset[tuple[int, int]]


def _marks_levels(contrast: NDArray | None) -> bool:
    """Whether each column marks one level, as in treatment coding. Other contrasts are meant."""
    return contrast is None or bool(
        np.isin(contrast, (0, 1)).all() and (contrast.sum(axis=0) == 1).all()
    )


def _cells(design: Design, block: tuple[Part, ...]) -> Iterator[Cell]:
    """Those of a block, in the order of its columns: the first factor varies fastest."""
    choices = [
        [(k, int(v)) for v in (range(design.factors[k].width) if m is None else m.argmax(axis=0))]
        for k, m in block
    ]
    return map(frozenset, product(*choices[::-1]))


def _name(design: Design, block: tuple[Part, ...], cell: Cell) -> str:
    names = []
    for k, _ in block:
        factor, place = design.factors[k], dict(cell)[k]
        level = place if factor.levels is None else factor.levels[place]
        is_plain = factor.levels is None and factor.width == 1
        names.append(factor.expression.label + f"[{level}]" * (not is_plain))
    return ":".join(names)


def with_every_level(design: Design) -> Design:
    """The design, followed by the ``implied`` columns that its reference levels lack."""
    start, kept, present, coded = 0, set(design.kept), set(), []
    for block in design.blocks:
        if all(_marks_levels(m) for _, m in block):
            cells = {c for k, c in enumerate(_cells(design, block), start) if k in kept}
            if cells:  # a term that was left out whole stays out
                present |= cells
                coded.append(block)
        start += design.block_width(block)
    for block in coded:
        full = tuple((k, m if m is None else np.eye(len(m))) for k, m in block)
        sizes = [len(m) for _, m in block if m is not None]
        # On its own, a category of two levels has one column, and either will do.
        if not sizes or min(sizes) < 2 or (sizes == [2] and len(block) == 1):
            continue
        added = {k: c for k, c in enumerate(_cells(design, full), design.width) if c not in present}
        if added:
            present |= set(added.values())
            design = replace(
                design,
                blocks=(*design.blocks, full),
                kept=(*design.kept, *added),
                names=(*design.names, *(_name(design, full, cell) for cell in added.values())),
                implied=(*design.implied, *range(len(design.kept), len(design.kept) + len(added))),
            )
    return design


def categories(design: Design) -> tuple[Category, ...]:
    """The factors of three labels or more that have columns of their own."""
    codings: dict[int, dict[int, NDArray]] = {}
    for column in range(len(design.names)):
        ((factor, contrast), *others), place = design.source(column)
        if not others and contrast is not None and len(contrast) > 2:
            codings.setdefault(factor, {})[column] = contrast[:, place]
    return tuple(
        Category(k, tuple(own), np.column_stack(list(own.values())), design.factors[k].is_ordered)
        for k, own in codings.items()
    )


@dataclass(frozen=True)
class Folding:
    """Between a design's ``written`` columns and all of them.

    ``matrix`` takes an intercept and the written columns to an intercept and all.
    """

    written: list[int]
    matrix: NDArray

    @classmethod
    def of(cls, design: Design, x: NDArray) -> "Folding":
        """Express each implied column in the written ones, as it is in the rows of ``x``."""
        written = design.written
        matrix = np.eye(1 + len(design.names))[[0, *(1 + k for k in written)]]
        factors = [{k for k, _ in design.source(c)[0]} for c in range(len(design.names))]
        for column in design.implied:
            rows = x[~np.isnan(x[:, column])]
            known = [k for k in written if not np.isnan(rows[:, k]).any()]
            # Its own factors' columns give it, unless some were left out as collinear.
            for used in ([k for k in known if factors[k] <= factors[column]], known):
                center, mean, coef = coefficients(
                    rows[:, used], rows[:, column], np.ones(len(rows))
                )
                if np.allclose(mean + (rows[:, used] - center) @ coef, rows[:, column]):
                    break
            places = [0, *(1 + written.index(k) for k in used)]
            found = np.r_[mean - center @ coef, coef]
            matrix[places, 1 + column] = np.where(
                np.isclose(found, found.round()), found.round(), found
            )
        return cls(written, matrix)

    def coefficients(self, values: NDArray) -> NDArray:
        """Those of an intercept and the written columns, from those of all on the last axis."""
        return values @ self.matrix.T + 0.0

    def columns(self, written: NDArray) -> NDArray:
        """All the columns, from the written ones."""
        return self.matrix[0, 1:] + written @ self.matrix[1:, 1:]


def with_derived_levels(design: Design, x: NDArray) -> Design:
    """The design, with its implied columns computed from the written ones as they are in ``x``.

    That changes no row of ``x``. But where a collinear column was left out, the labels would
    otherwise give other columns than the written ones imply, for labels that never came together.
    """
    folding, derived = Folding.of(design, x), []
    for column in design.implied:
        intercept, *slopes = folding.matrix[:, 1 + column].tolist()
        coef = {k: slope for k, slope in zip(folding.written, slopes, strict=True) if slope}
        error = intercept + x[:, list(coef)] @ list(coef.values()) - x[:, column]
        if np.allclose(np.nan_to_num(error), 0):
            derived.append((column, intercept, coef))
    return replace(design, derived=tuple(derived))
