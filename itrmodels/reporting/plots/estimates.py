"""Plots of values and coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itrmodels.reporting import wording
from itrmodels.reporting.findings.tailoring import Verdict
from itrmodels.reporting.plots import figures, rows
from itrmodels.reporting.plots.panels import Panels, is_dense
from itrmodels.reporting.tables import confidence, interval, short_decimals
from itrmodels.scoring.estimates import Estimates
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.comparison import SplitResults

_MARKERS = "osD^v<>PX*"


def _intervals(ax: Axes, names: Sequence[Any], table: pd.DataFrame, colours: Sequence[str]) -> None:
    for row, colour in enumerate(colours):
        rows.intervals(ax, table.iloc[[row]], row, color=colour, ms=6, lw=2)
    figures.name_rows(ax, names)
    ax.grid(axis="x", alpha=0.3)


def plot_value(
    analysis: Analysis, estimates: Estimates, study: Any, alpha: float, ax: Any
) -> Figure:
    """A forest of each rule's value, beside giving everyone one arm."""
    chosen, table = analysis.chosen(study), estimates.labelled(alpha)
    tables = [table.xs(analysis.names[index], level="study") for index in chosen]
    values = [own[[label.kind == "value" for label in own["label"]]] for own in tables]
    level = f"Bars are {confidence(alpha)} intervals."
    if is_dense(len(chosen), ax):
        gains = pd.DataFrame([Verdict.of(own).gain for own in tables])
        return _row_for_each_rule(analysis, chosen, values, gains, level, ax)
    names = [["The rule", *(f"All {arm}" for arm in analysis.arms(index))] for index in chosen]
    width, height = figures.row_panel_size(max(names, key=lambda own: len("".join(own))), 0.28)
    size = width + 1.6, height - 1.3 + 0.6 / len(chosen)
    panels = Panels(ax, analysis.names[chosen], size, columns=1)
    decimals = short_decimals(pd.concat(values)["se"])
    for index, one, own, texts in zip(chosen, panels.axes, values, names, strict=True):
        _intervals(one, texts, own, [figures.ink(), *figures.rule_colours(analysis, index)])
        for row, (_, numbers) in enumerate(own.iterrows()):
            rows.write_beside(one, row, interval(numbers, decimals))
    for one in panels.axes if np.size(ax) > 1 else panels.axes[-1:]:
        one.set_xlabel(figures.value_label(wording.quantity(analysis), estimates.direction, level))
    return panels.finish("x")


def _row_for_each_rule(
    analysis: Analysis,
    chosen: list[int],
    values: list[pd.DataFrame],
    gains: pd.DataFrame,
    level: str,
    ax: Any,
) -> Figure:
    panels = rows.forests(ax, figures.rule_names(analysis, chosen), 2)
    left, right = panels.axes
    rows.intervals(left, pd.DataFrame([own.iloc[0] for own in values]), label="The rule", zorder=3)
    for side, (name, marker) in enumerate(
        zip(figures.side_names(analysis, chosen), "o^", strict=True)
    ):
        means = [own["estimate"].iloc[1 + side] for own in values]
        style: dict[str, Any] = {
            "mfc": "none",
            "mec": figures.side_colours(analysis, chosen)[side],
            "ms": 7,
            "mew": 1.3,
        }
        left.plot(
            means, range(len(means)), marker, label=figures.label(f"All get {name}", 36), **style
        )
    rows.legend_above(left)
    left.set_xlabel(
        figures.value_label(wording.quantity(analysis), analysis.plan.direction, level, 42)
    )
    rows.intervals(right, gains)
    right.axvline(0, color=figures.ink(), linewidth=0.8)
    right.set_xlabel("Gain over giving everyone\nthe arm that is hardest to beat")
    return panels.figure


def plot_params(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """Coefficients times their terms' SDs, so that lengths compare."""
    analysis.require_linear("plot_params()")
    chosen, names = analysis.chosen(study), figures.term_names(analysis)
    changes, meaning = (
        analysis.standardized_params.to_numpy().T[chosen],
        "Change in f(x) for one SD of the term",
    )
    if is_dense(len(chosen), ax):
        table = pd.DataFrame(changes, figures.rule_names(analysis, chosen), names)
        return rows.colour_table(
            ax,
            table,
            f"{meaning}. Above 0, higher values favour {figures.side_names(analysis, chosen)[1]}",
        )
    panels = Panels.by_rule(ax, analysis, chosen, figures.row_panel_size(names))
    for index, one, change in zip(chosen, panels.axes, changes, strict=True):
        colours = figures.rule_colours(analysis, index)
        one.barh(np.arange(len(names)), change, color=[colours[int(c >= 0)] for c in change])
        one.axvline(0, color=figures.ink(), linewidth=0.8)
        figures.name_rows(one, names)
        one.set_xlabel(meaning)
        panels.colour_legend(
            one, colours, [f"Higher values favour {a}" for a in analysis.arms(index)]
        )
    return panels.finish("x")


def plot_comparison(splits: SplitResults, table: pd.DataFrame, ax: Any) -> Figure:
    """Each strategy's mean value over the splits."""
    value, spread, studies = table["value"], table["value_sd"], table.index.unique("study")
    table = pd.DataFrame({"estimate": value, "lower": value - spread, "upper": value + spread})
    parts = [table.xs(study, level="study") for study in studies]
    what = splits.quantity or f"mean {splits.outcome}", splits.direction
    if is_dense(len(studies), ax):
        panels = rows.forests(ax, studies, 1)
        (one,), names = (
            panels.axes,
            ["All get the first arm", "All get the second", *parts[0].index[2:]],
        )
        for k, name in enumerate(names):
            means = [own["estimate"].iloc[k] for own in parts]
            style: dict[str, Any] = {
                "color": figures.arm_colour(k),
                "mfc": "none",
                "label": figures.label(name),
            }
            one.plot(means, range(len(means)), _MARKERS[k % len(_MARKERS)], **style)
        rows.legend_above(one)
        one.set_xlabel(figures.value_label(*what, "Means over splits.", 44))
        return panels.figure
    panels = Panels(ax, studies, figures.row_panel_size(parts[0].index, 0.32))
    everyone = {f"All {arm}": figures.arm_colour(code) for code, arm in enumerate(splits.arms)}
    for one, own in zip(panels.axes, parts, strict=True):
        _intervals(one, own.index, own, [everyone.get(name, figures.ink()) for name in own.index])
        one.set_xlabel(
            figures.value_label(*what, "Bars are one SD over splits, not a standard error.", 44)
        )
    return panels.finish("x")
