"""The forest plot of the average effects."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itrmodels.questions.averages import INDIRECT, POOLED, Averages
from itrmodels.reporting.averages_summary import outcome_line
from itrmodels.reporting.plots import figures
from itrmodels.reporting.tables import confidence, decimals_for, fixed

_ROW, _MANY_ROWS, _TIGHT_ROW = 0.25, 40, 0.17  # inches
_DIAMOND = 0.32


def plot_forest(averages: Averages, alpha: float, ax: Any) -> Figure:
    """A row for each source under each comparison's name, all on one scale."""
    table, between = averages.table(alpha), averages.between(alpha)
    names: list[str] = []
    rows: dict[int, tuple[Any, pd.Series]] = {}
    last = None
    for (*key, source), row in table.iterrows():
        if key != last:
            names.append(", group ".join(map(str, last := key)))
        rows[len(names)] = source, row
        names.append(str(source))
        if source == POOLED:
            found = between.loc[tuple(key) if len(key) > 1 else key[0]]
            rows[len(names)] = None, found.rename(lambda name: name.removeprefix("prediction_"))
            names.append("a new study")
    width, height = figures.row_panel_size(names, _ROW if len(names) < _MANY_ROWS else _TIGHT_ROW)
    figure, (one,) = figures.panels(ax, [""], (width + 2.5, height - 0.6))
    figures.name_rows(one, names)
    for place, tick in enumerate(one.get_yticklabels()):
        tick.set_fontweight("normal" if place in rows else "bold")
    decimals = max(decimals_for([table["se"].median()]) - 1, 0)
    for place, (source, row) in rows.items():
        _draw(one, place, source, row, decimals)
    one.axvline(0, color=figures.INK, linewidth=0.8)
    one.tick_params(axis="y", length=0)
    one.spines["left"].set_visible(False)
    what = figures.label(f"First arm less second: {outcome_line(averages)}", 50)
    one.set_xlabel(f"{what}\nwith {confidence(alpha)} intervals")
    return figure


def _draw(ax: Axes, place: int, source: Any, row: pd.Series, decimals: int) -> None:
    """A study is a square, the pool a diamond, and an indirect estimate an open circle."""
    lower, upper, colour = row["lower"], row["upper"], figures.PALETTE[0]
    text = f"({fixed(lower, decimals)}, {fixed(upper, decimals)})"
    if source is None:
        ax.plot(
            [lower, upper], [place] * 2, color=colour, linewidth=3, solid_capstyle="butt", alpha=0.5
        )
    else:
        centre, text = row["estimate"], f"{fixed(row['estimate'], decimals)} {text}"
        if source == POOLED:
            heights = [place, place - _DIAMOND, place, place + _DIAMOND]
            ax.fill([lower, centre, upper, centre], heights, color=colour)
        else:
            is_direct = source != INDIRECT
            ax.plot(
                [lower, upper],
                [place] * 2,
                "-" if is_direct else "--",
                color=figures.INK,
                linewidth=1,
            )
            face = figures.INK if is_direct else "white"
            ax.plot(centre, place, "s" if is_direct else "o", color=figures.INK, mfc=face, ms=5)
    ax.annotate(text, (1.03, place), xycoords=ax.get_yaxis_transform(), va="center", fontsize=9)
