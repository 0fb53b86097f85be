"""The forest plot of the average effects."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itrmodels.data.request import ONLY_STUDY
from itrmodels.questions.averages import INDIRECT, POOLED, Averages
from itrmodels.reporting.averages_summary import shown_edges
from itrmodels.reporting.plots import figures
from itrmodels.reporting.plots.panels import Panels
from itrmodels.reporting.plots.rows import forest_size, write_beside
from itrmodels.reporting.tables import confidence, fixed, short_decimals
from itrmodels.reporting.wording import quantity

_DIAMOND = 0.32


def plot_forest(averages: Averages, alpha: float, ax: Any) -> Figure:
    """A row for each source under each comparison's name, all on one scale."""
    table, between = averages.table(alpha, shown_edges(averages)), averages.between(alpha)
    names: list[str] = []
    rows: dict[int, tuple[Any, pd.Series]] = {}
    last, is_flat = None, table.index.droplevel("source").is_unique
    for (*key, source), row in table.iterrows():
        heading = ", group ".join(map(str, key))
        names += [heading] * (key != last and not is_flat)
        rows[len(names)], last = (source, row), key
        flat = heading + f" ({source})" * (source != ONLY_STUDY)
        names.append(flat if is_flat else str(source))
        if source == POOLED:
            found = between.loc[tuple(key) if len(key) > 1 else key[0]]
            rows[len(names)] = None, found.rename(lambda name: name.removeprefix("prediction_"))
            names.append("a new study")
    width, height = forest_size(names)
    panels = Panels(ax, [""], (width + 1.8, height - 0.7))
    (one,), analysis = panels.axes, averages.analysis
    figures.name_rows(one, names)
    for place, tick in enumerate(one.get_yticklabels()):
        tick.set_fontweight("normal" if place in rows else "bold")
    for place, (source, row) in rows.items():
        _draw(one, place, source, row, short_decimals([table["se"].median()]))
    one.axvline(0, color=figures.INK, linewidth=0.8)
    one.tick_params(axis="y", length=0)
    one.spines["left"].set_visible(False)
    what = figures.label(f"First arm less second, in {quantity(analysis, net=False)}", 56)
    side = "first" if analysis.plan.direction > 0 else "second"
    one.set_xlabel(f"{what}\nAbove 0 favours the {side}. Bars are {confidence(alpha)} intervals.")
    return panels.figure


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
    write_beside(ax, place, text)
