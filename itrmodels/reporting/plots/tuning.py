"""The plot of how the rules were tuned."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from itrmodels.reporting.plots import figures
from itrmodels.validation.analysis import Analysis

_STYLES = ["o-", "s--", "^:", "D-.", "v-", "P--"]


def plot_tuning(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """A row of panels for each rule, and a column for each tuned parameter."""
    chosen, rules = analysis.chosen(study), analysis.fit.rules
    tuned = {curve.parameter for index in chosen for curve in rules[index].curves}
    parameters = [name for name in ("lam", "kappa", "kappa_cross") if name in tuned]
    if not parameters:
        raise ValueError(
            "Nothing was tuned. Leave lam or kappa unset, or give a grid, to see curves."
        )
    cells = [(index, parameter) for index in chosen for parameter in parameters]
    titles = [analysis.names[index] for index, _ in cells]
    figure, axes = figures.panels(ax, titles, (4.0, 3.0), len(parameters))
    score = "Held-out benefit" if analysis.plan.preset == "paper" else "Held-out fall in loss"
    for (index, parameter), one in zip(cells, axes, strict=True):
        curves = [curve for curve in rules[index].curves if curve.parameter == parameter]
        if not curves:
            one.text(0.5, 0.5, f"{parameter} was not tuned", ha="center")
            one.set_axis_off()
            continue
        for k, curve in enumerate(curves):
            donor = "" if curve.donor is None else analysis.recipe.donor_names[curve.donor]
            style, name = _STYLES[k % len(_STYLES)], figures.label(f"from {donor}", 30)
            one.plot(curve.grid, curve.scores, style, color=figures.INK, ms=4, lw=1, label=name)
            picked = curve.grid[curve.chosen], curve.scores[curve.chosen]
            one.plot(*picked, "o", ms=13, mfc="none", mec=figures.INK, mew=1.5)
        grid = np.concatenate([curve.grid for curve in curves])
        if grid.min() > 0:
            one.set_xscale("log")
        one.set(xlabel=f"{parameter} (the choice is circled)", ylabel=score)
        one.margins(0.08, 0.12)
        if parameter != "lam":
            one.legend(fontsize=8, frameon=False)
    return figure
