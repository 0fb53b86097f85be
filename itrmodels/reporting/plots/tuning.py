"""The plot of how the rules were tuned."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from itrmodels.reporting.plots import figures
from itrmodels.reporting.plots.panels import Panels, is_dense, share_scale
from itrmodels.validation.analysis import Analysis

_STYLES = ["o-", "s--", "^:", "D-.", "v-", "P--"]


def plot_tuning(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """A row of panels for each rule, and a column for each tuned parameter. Many are overlaid."""
    chosen, rules = analysis.chosen(study), analysis.fit.rules
    tuned = {curve.parameter for index in chosen for curve in rules[index].curves}
    parameters = [name for name in ("lam", "kappa", "kappa_cross") if name in tuned]
    if not parameters:
        raise ValueError(
            "Nothing was tuned. Leave lam or kappa unset, or give a grid, to see curves."
        )
    score = "Held-out benefit" if analysis.plan.preset == "paper" else "Held-out fall in loss"
    is_overlaid = is_dense(len(chosen), ax)
    groups = [chosen] if is_overlaid else [[index] for index in chosen]
    cells = [(own, parameter) for own in groups for parameter in parameters]
    titles = [f"{len(own)} rules" if is_overlaid else analysis.names[own[0]] for own, _ in cells]
    panels = Panels(ax, titles, (4.0, 3.0), len(parameters) if len(parameters) > 1 else 2)
    for (own, parameter), one in zip(cells, panels.axes, strict=True):
        curves = [curve for k in own for curve in rules[k].curves if curve.parameter == parameter]
        if not curves:
            one.text(0.5, 0.5, f"{parameter} was not tuned", ha="center")
            one.set_axis_off()
            continue
        is_named = parameter != "lam" and len(curves) <= len(_STYLES) and not is_overlaid
        for k, curve in enumerate(curves):
            scores = curve.scores - is_overlaid * curve.scores[curve.chosen]
            style: dict[str, Any] = {
                "color": figures.ink(),
                "ms": 4,
                "lw": 1,
                "alpha": 0.3 if is_overlaid else 1,
            }
            if is_named and curve.donor is not None:
                style["label"] = figures.label(
                    f"from {analysis.recipe.donor_names[curve.donor]}", 30
                )
            one.plot(curve.grid, scores, "-" if is_overlaid else _STYLES[k % len(_STYLES)], **style)
            picked = curve.grid[curve.chosen], scores[curve.chosen]
            one.plot(*picked, "o", ms=6 if is_overlaid else 13, mfc="none", mec=figures.ink())
        if np.concatenate([curve.grid for curve in curves]).min() > 0:
            one.set_xscale("log")
        one.set_xlabel(f"{parameter} (the choice is circled)")
        one.set_ylabel(score + ",\nless that of the choice" * is_overlaid)
        one.margins(0.08, 0.12)
        if is_named:
            panels.legend(one)
    for k in range(len(parameters)):
        share_scale([one for one in panels.axes[k :: len(parameters)] if one.axison], "y")
    return panels.figure
