"""Plots with a row for each study or rule: forests, and tables of colour."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itrmodels.reporting.plots import figures
from itrmodels.reporting.plots.panels import Panels

_ROW, _MANY_ROWS, _TIGHT_ROW = 0.25, 30, 0.15  # inches
_LEAST_FOR_A_BAR = 4.2  # inches, for a colour bar's label to fit


def forest_size(names: Sequence[Any]) -> tuple[float, float]:
    """Inches for a forest of these rows."""
    return figures.row_panel_size(names, _ROW if len(names) < _MANY_ROWS else _TIGHT_ROW)


def forests(ax: Any, names: Sequence[Any], count: int) -> Panels:
    """Panels side by side, whose rows are named on the left and banded."""
    width, height = forest_size(names)
    panels = Panels(ax, [""] * count, (3.2 + (width - 4.0) / count, height - 0.3), count)
    for one in panels.axes:
        figures.name_rows(one, names)
        one.tick_params(axis="y", length=0, labelleft=one is panels.axes[0])
        one.spines["left"].set_visible(False)
        for row in range(0, len(names), 2):
            one.axhspan(row - 0.5, row + 0.5, color=figures.shade(0.05), lw=0, zorder=0)
    return panels


def intervals(ax: Axes, table: pd.DataFrame, offset: float = 0.0, **style: Any) -> None:
    """A point and a line for each row of a table, from the top."""
    centre = table["estimate"].to_numpy()
    reach = np.abs([centre - table["lower"], table["upper"] - centre])
    style = {"fmt": "s", "color": figures.ink(), "ms": 4, "lw": 1, **style}
    ax.errorbar(centre, np.arange(len(table)) + offset, xerr=reach, **style)


def legend_above(ax: Axes) -> None:
    """Name the markers."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), frameon=False, fontsize=9)


def write_beside(ax: Axes, row: float, text: str) -> None:
    """A row's numbers, to the right of the axes."""
    ax.annotate(text, (1.03, row), xycoords=ax.get_yaxis_transform(), va="center", fontsize=9)


def colour_table(ax: Any, table: pd.DataFrame, meaning: str) -> Figure:
    """A cell for each number, on one scale about zero."""
    terms = [figures.label(name, 30) for name in table.columns]
    width, height = forest_size(table.index)
    height = max(height, _LEAST_FOR_A_BAR)
    across = width - 2.4 + max(0.2 * figures.lines_in(terms) * len(terms), 1.5)
    panels = Panels(ax, [""], (across, height - 0.9 + 0.07 * min(max(map(len, terms)), 30)))
    (one,), reach = panels.axes, np.abs(table.fillna(0).to_numpy()).max() or 1.0
    image = one.imshow(
        table, cmap="PuOr", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    figures.name_rows(one, table.index)
    one.set_xticks(range(len(terms)), terms, rotation=90 * (max(map(len, terms)) > 2), fontsize=9)
    one.set_facecolor(figures.shade(0.27))
    bar = one.figure.colorbar(image, ax=one, shrink=min(0.9, 4 / height), fraction=0.1)
    bar.set_label(figures.label(meaning, 38), fontsize=9)
    return panels.figure
