"""Plots of values and coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itrmodels.reporting import wording
from itrmodels.reporting.plots import figures
from itrmodels.reporting.tables import confidence
from itrmodels.scoring.estimates import Estimates
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.comparison import SplitResults


def _intervals(
    ax: Axes, names: Sequence[Any], centres: Any, lower: Any, upper: Any, colours: Sequence[str]
) -> None:
    for row, (centre, low, high, colour) in enumerate(
        zip(centres, lower, upper, colours, strict=True)
    ):
        ax.errorbar(
            centre,
            row,
            xerr=[[centre - low], [high - centre]],
            fmt="o",
            color=colour,
            capsize=4,
            linewidth=2,
        )
    figures.name_rows(ax, names)
    ax.grid(axis="x", alpha=0.3)


def plot_value(
    analysis: Analysis, estimates: Estimates, study: Any, alpha: float, ax: Any
) -> Figure:
    """Each rule's value, beside giving everyone one arm."""
    chosen, table = analysis.chosen(study), estimates.labelled(alpha)
    width = figures.row_panel_size([f"All {arm}" for arm in analysis.recipe.arms])[0]
    figure, axes = figures.panels(ax, analysis.names[chosen], (width, 2.8))
    outcome = wording.outcome_line(estimates.outcome, estimates.direction)
    for index, one in zip(chosen, axes, strict=True):
        arms = analysis.arms(index)
        rows = table.xs(analysis.names[index], level="study")
        rows = rows[[label.kind == "value" for label in rows["label"]]]
        names = [f"{analysis.plan.method} rule", *(f"All {arm}" for arm in arms)]
        colours = [figures.INK, *figures.rule_colours(analysis, index)]
        _intervals(one, names, rows["estimate"], rows["lower"], rows["upper"], colours)
        one.set_xlabel(
            f"{figures.label(f'Mean {outcome}', 48)}\nwith {confidence(alpha)} intervals"
        )
    return figure


def plot_params(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """Coefficients times their terms' SDs, so that lengths compare."""
    analysis.require_linear("plot_params()")
    chosen, names = analysis.chosen(study), figures.term_names(analysis)
    figure, axes = figures.panels(ax, analysis.names[chosen], figures.row_panel_size(names))
    for index, one in zip(chosen, axes, strict=True):
        change = analysis.params.to_numpy()[1:, index] * figures.term_values(analysis, index).std(0)
        colours = figures.rule_colours(analysis, index)
        one.barh(np.arange(len(names)), change, color=[colours[int(c >= 0)] for c in change])
        one.axvline(0, color=figures.INK, linewidth=0.8)
        figures.name_rows(one, names)
        one.set_xlabel("Change in f(x) for one SD of the term")
        figures.arm_legend(
            one, colours, [f"Higher values favour {a}" for a in analysis.arms(index)]
        )
    return figure


def plot_comparison(splits: SplitResults, table: pd.DataFrame, ax: Any) -> Figure:
    """Each strategy's mean value over the splits."""
    studies = table.index.unique("study")
    size = figures.row_panel_size(table.xs(studies[0], level="study").index, 0.32)
    figure, axes = figures.panels(ax, studies, size)
    everyone = {f"All {arm}": figures.arm_colour(code) for code, arm in enumerate(splits.arms)}
    outcome = figures.label(f"Mean {wording.outcome_line(splits.outcome, splits.direction)}", 48)
    for study, one in zip(studies, axes, strict=True):
        rows = table.xs(study, level="study")
        colours = [everyone.get(name, figures.INK) for name in rows.index]
        _intervals(
            one,
            rows.index,
            rows["value"],
            rows["value"] - rows["value_sd"],
            rows["value"] + rows["value_sd"],
            colours,
        )
        one.set_xlabel(f"{outcome}\nwith one SD over splits (not a standard error)")
    return figure
