"""What all plots share: colours, labels and panels."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from itrmodels.validation.analysis import Analysis

# Okabe and Ito's colours, then some of Paul Tol's: both sets are colour-blind-safe.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
PALETTE += ["#332288", "#882255", "#999933"]
INK = "#222222"


def arm_colour(code: int) -> str:
    """The colour of the arm with this code, the same in every plot."""
    return PALETTE[code % len(PALETTE)]


def rule_colours(analysis: Analysis, index: int) -> tuple[str, str]:
    """The colours of a rule's minus and plus arms."""
    pair = analysis.trials.pairs[index]
    return arm_colour(pair.minus), arm_colour(pair.plus)


def label(text: Any, width: int = 46) -> str:
    """A user's text, wrapped, with no dollar sign left to start mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def name_rows(ax: Axes, names: Sequence[Any]) -> None:
    """Label rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [label(name) for name in names], fontsize=9)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)


def row_panel_size(names: Sequence[Any], row: float = 0.26) -> tuple[float, float]:
    """Inches for a panel with one row for each name."""
    lines = [label(name).split("\n") for name in names]
    longest = max(len(line) for parts in lines for line in parts)
    return 4.2 + 0.07 * longest, 1.9 + len(names) * max(row, 0.16 * max(map(len, lines)))


def arm_legend(ax: Axes, colours: Sequence[str], texts: Sequence[str]) -> None:
    """Name the panel and its colours, above the axes."""
    handles = [Patch(color=c, label=label(t, 50)) for c, t in zip(colours, texts, strict=True)]
    ax.legend(
        handles=handles[::-1],
        title=ax.get_title(),
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        frameon=False,
        fontsize=9,
        title_fontsize=12,
    )
    ax.set_title("")


def panels(
    ax: Any, titles: Sequence[Any], size: tuple[float, float], columns: int = 2
) -> tuple[Figure, list[Axes]]:
    """A titled Axes for each of ``titles``: new, given, or made by dividing the one given."""
    count = len(titles)
    columns = min(count, columns)
    shape = math.ceil(count / columns), columns
    if ax is None:
        figure = plt.figure(figsize=(size[0] * columns, size[1] * shape[0]), layout="constrained")
        axes = [figure.add_subplot(*shape, k + 1) for k in range(count)]
    else:
        axes = list(np.ravel(ax))
        if not axes or not all(isinstance(one, Axes) for one in axes):
            raise TypeError(f"ax must be a Matplotlib Axes or a sequence of them, not {ax!r}.")
        figure, place = axes[0].figure.figure, axes[0].get_subplotspec()
        if len(axes) == 1 < count and place is not None:
            grid = place.subgridspec(*shape)
            axes[0].set_subplotspec(grid[0])
            axes += [axes[0].figure.add_subplot(grid[k]) for k in range(1, count)]
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panels. Pass as many Axes, or choose a study=."
            )
    for one, title in zip(axes, titles, strict=True):
        one.set_title(label(title, 40))
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def term_names(analysis: Analysis) -> tuple[str, ...]:
    """The rule's terms, without the formula's quoting. There must be some."""
    if not analysis.design.names:
        raise ValueError("The rule has no covariates to plot.")
    names = analysis.design.written_names
    return tuple(re.sub(r"""\bQ\((['"])(.*?)\1\)""", r"\2", name) for name in names)


def term_values(analysis: Analysis, index: int) -> NDArray:
    """Those terms in a rule's patients."""
    return analysis.sample(index).patients.x[:, analysis.design.written]


def categorical_columns(analysis: Analysis) -> set[str]:
    """The rule's data columns that can take only the values that the fit saw."""
    return {
        name
        for factor in analysis.design.factors
        if factor.levels is not None and not all(isinstance(v, bool) for v in factor.levels)
        for name in factor.expression.columns
    }
