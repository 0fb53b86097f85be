"""The drawing of a tree."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from itrmodels.reporting.conditions import condition
from itrmodels.reporting.plots import figures
from itrmodels.solving.trees import reaching
from itrmodels.validation.analysis import Analysis


def plot_tree(analysis: Analysis, study: Any, ax: Any) -> Figure:
    """Questions from the top down, with each leaf's arm and its share of the patients."""
    chosen = analysis.chosen(study)
    trees = [tree for k in chosen if (tree := analysis.fit.rules[k].decision.tree)]
    if not trees:
        raise ValueError("plot_tree() needs kernel='tree'. For this rule, use plot_decision().")
    leaves = [tree.leaves for tree in trees]
    width, depth = max(map(len, leaves)), max(len(path) for own in leaves for path in own)
    size = max(1.5 * width, 4.0), 1.6 + 1.1 * depth
    figure, axes = figures.panels(ax, analysis.names[chosen], size, 1 + (width <= 4))
    for index, tree, own, one in zip(chosen, trees, leaves, axes, strict=True):
        sample, colours = analysis.sample(index), figures.rule_colours(analysis, index)
        places = {}
        for path, node in tree.nodes():
            below = [k for k, leaf in enumerate(own) if leaf[: len(path)] == path]
            x, y = places[path] = float(np.mean(below)), -len(path)
            if node.is_leaf:
                share = np.average(reaching(path, sample.patients.x), weights=sample.mass)
                arm = figures.label(analysis.arms(index)[node.value >= 0], 14)
                text = f"{arm}\n{share:.0%} of patients"
                edge = {"ec": colours[node.value >= 0], "lw": 2.5}
            else:
                text, edge = (
                    figures.label(f"{condition(analysis.design, node, True)}?", 22),
                    {"ec": figures.INK},
                )
            box = {"boxstyle": "round,pad=0.45", "fc": "white", **edge}
            one.text(x, y, text, ha="center", va="center", fontsize=9, bbox=box)
            if path:
                start = places[path[:-1]]
                one.plot([start[0], x], [start[1], y], color=figures.INK, lw=1, zorder=0)
                backing = {"fc": "white", "ec": "none", "pad": 1}
                one.text(
                    (start[0] + x) / 2,
                    y + 0.5,
                    "yes" if path[-1][1] else "no",
                    ha="center",
                    va="center",
                    fontsize=8,
                    bbox=backing,
                )
        one.set(xlim=(-0.6, len(own) - 0.4), ylim=(-depth - 0.4, 0.4))
        one.set_axis_off()
    return figure
