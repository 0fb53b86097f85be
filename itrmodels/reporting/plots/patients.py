"""Plots of who is recommended what."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from itrmodels.exceptions import suggestion
from itrmodels.formulas.columns import Column
from itrmodels.formulas.design import spread
from itrmodels.nuisance.filling import mean_filled
from itrmodels.reporting.plots import figures
from itrmodels.reporting.plots.grids import patient_columns, typical_patients, where_defined
from itrmodels.trials.folds import at_most
from itrmodels.validation.analysis import Analysis

_MAX_PATIENTS, _GRID, _COARSE_GRID = 3000, 120, 36


def _scaled(x: NDArray) -> NDArray:
    return (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)


def _legend_texts(analysis: Analysis, index: int) -> list[str]:
    plus = analysis.decisions(index) >= 0
    counts = (~plus).sum(), plus.sum()
    return [f"Recommended {a} (n = {n})" for a, n in zip(analysis.arms(index), counts, strict=True)]


def plot_heatmap(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """A column for each patient, in order of f(x)."""
    chosen, names = analysis.chosen(study), figures.term_names(analysis)
    width, height = figures.row_panel_size(names)
    figure, axes = figures.panels(ax, analysis.names[chosen], (width + 1.2, height + 0.3))
    for index, one in zip(chosen, axes, strict=True):
        decisions = analysis.decisions(index)
        order = np.argsort(decisions, kind="stable")[at_most(_MAX_PATIENTS, len(decisions))]
        scaled = _scaled(figures.term_values(analysis, index))[order].T
        image = one.imshow(
            scaled, cmap="PRGn", vmin=-3, vmax=3, aspect="auto", interpolation="nearest"
        )
        split, colours = (decisions[order] < 0).sum(), figures.rule_colours(analysis, index)
        one.barh(-0.9, [split, len(order) - split], 0.6, [-0.5, split - 0.5], color=[*colours])
        one.axvline(split - 0.5, color=figures.INK, linewidth=1.2)
        figures.name_rows(one, names)
        one.set(ylim=(len(names) - 0.5, -1.2), xlim=(-0.5, len(order) - 0.5), xticks=[])
        sampled = f" ({len(order)} at random)" * (len(order) < len(decisions))
        one.set_xlabel(f"Patients{sampled}, in order of f(x)")
        shrink = min(0.9, 4 / height)
        one.figure.colorbar(image, ax=one, label="SDs from the mean", extend="both", shrink=shrink)
        figures.arm_legend(one, colours, _legend_texts(analysis, index))
    return figure


def plot_profile(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """Mean scaled terms in each recommended group."""
    chosen, names = analysis.chosen(study), figures.term_names(analysis)
    figure, axes = figures.panels(ax, analysis.names[chosen], figures.row_panel_size(names, 0.3))
    for index, one in zip(chosen, axes, strict=True):
        scaled, plus = _scaled(figures.term_values(analysis, index)), analysis.decisions(index) >= 0
        colours = figures.rule_colours(analysis, index)
        for group, colour, offset in zip((~plus, plus), colours, (0.2, -0.2), strict=True):
            if group.any():
                one.barh(
                    np.arange(len(names)) + offset, scaled[group].mean(axis=0), 0.4, color=colour
                )
        if plus.all() or not plus.any():
            one.set_xlim(-1, 1)  # or rounding error would fill the panel
        one.axvline(0, color=figures.INK, linewidth=0.8)
        figures.name_rows(one, names)
        one.set_xlabel("Group mean, in SDs from the study's mean")
        figures.arm_legend(one, colours, _legend_texts(analysis, index))
    return figure


def numeric_columns(analysis: Analysis) -> list[str]:
    """Columns that can take any value, from the most related to the rules' f(x)."""
    discrete = figures.categorical_columns(analysis)
    strength: dict[str, float] = {}
    for index in range(len(analysis.fit.rules)):
        decisions = _scaled(analysis.decisions(index))
        for name, column in patient_columns(analysis, index).items():
            if name not in discrete and column.values.dtype == float:
                z = _scaled(mean_filled(column.values[:, None]))[:, 0]
                related = np.mean(z * decisions) ** 2 + np.mean(_scaled(z**2) * decisions) ** 2
                strength[name] = strength.get(name, 0) + related - (len(np.unique(z)) < 3)
    lacking = {
        name for k in range(len(analysis.fit.rules)) for name in analysis.design_for([k]).unread
    }
    return sorted(strength, key=lambda name: (name in lacking, -strength[name]))


def _surface(
    analysis: Analysis, index: int, columns: dict[str, Column], names: tuple[str, str]
) -> tuple[tuple[NDArray, ...], NDArray]:
    """A grid over two columns, and f(x) on it: NaN where a term is undefined."""
    design, decision = analysis.design_for([index]), analysis.fit.rules[index].decision
    ranges = [(np.nanmin(columns[name].values), np.nanmax(columns[name].values)) for name in names]

    def on_grid(size: int) -> tuple[tuple[NDArray, ...], pd.DataFrame]:
        grid = tuple(np.meshgrid(*(np.linspace(*ends, size) for ends in ranges)))
        return grid, typical_patients(
            columns, {n: g.ravel() for n, g in zip(names, grid, strict=True)}
        )

    grid, frame = on_grid(_GRID)
    try:
        x, defined = design.transform(frame)
    except ValueError:  # finding where takes a call for each point, so there are fewer
        grid, frame = on_grid(_COARSE_GRID)
        defined = where_defined(design, frame)
        x = design.transform(frame[defined])[0]
    return grid, spread(decision(x), defined).reshape(grid[0].shape)


def plot_decision(analysis: Analysis, x: str | None, y: str | None, study: Any, ax: Any) -> Figure:
    """The rule over two columns, with the rule's patients on top."""
    numeric = numeric_columns(analysis)
    for name in (x, y):
        if name is not None and name not in numeric:
            raise ValueError(
                f"{name!r} is not a numeric column of the rule. {suggestion(name, numeric)}"
            )
    if len(numeric) < 2 or (x is not None and x == y):
        raise ValueError("plot_decision() needs two different numeric columns of the rule.")
    others = (name for name in numeric if name not in (x, y))
    across, up, chosen = x or next(others), y or next(others), analysis.chosen(study)
    figure, axes = figures.panels(ax, analysis.names[chosen], (5.2, 5.2))
    for index, one in zip(chosen, axes, strict=True):
        columns, colours = patient_columns(analysis, index), figures.rule_colours(analysis, index)
        if lacking := [name for name in (across, up) if name not in columns]:
            one.text(0.5, 0.5, figures.label(f"{lacking[0]} was not measured"), ha="center")
            one.set_axis_off()
            continue
        points = np.array([columns[across].values, columns[up].values])
        grid, surface = _surface(analysis, index, columns, (across, up))
        if len(known := surface[~np.isnan(surface)]):
            reach = np.abs(known).max() + 1
            one.contourf(*grid, surface, [-reach, -1e-300, reach], colors=colours, alpha=0.2)
            if known.min() < 0 < known.max():
                one.contour(*grid, surface, [0], colors=figures.INK, linewidths=1.5)
        shown = at_most(_MAX_PATIENTS, points.shape[1])
        plus, points = (analysis.decisions(index) >= 0)[shown], points[:, shown]
        for group, colour, marker in zip((~plus, plus), colours, "^o", strict=True):
            one.scatter(
                points[0, group], points[1, group], s=14, color=colour, marker=marker, linewidths=0
            )
        caption = "\nShading: other covariates at their median or mode" * (len(columns) > 2)
        one.set(xlabel=figures.label(across, 50) + caption, ylabel=figures.label(up, 50))
        figures.arm_legend(one, colours, _legend_texts(analysis, index))
    return figure
