"""Who borrowed from whom: arrows between a few rules, or a grid of many."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import FancyArrowPatch

from itrmodels.reporting.plots import figures
from itrmodels.reporting.plots.panels import Panels
from itrmodels.validation.analysis import Analysis


def draw_arrows(analysis: Analysis, panels: Panels, one: Axes) -> None:
    """Rules on a circle. Arrows take the colour of the shared arm."""
    trials, recipe = analysis.trials, analysis.recipe
    ends = [(p.plus, p.minus) for p in trials.pairs] + [(e.plus, e.minus) for e in trials.externals]
    angles = np.pi * (1 - 2 * np.arange(len(ends)) / len(ends))
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    boxes = []
    for name, (plus, minus), place in zip(recipe.donor_names, ends, places, strict=True):
        lines = name, f"{recipe.arms[plus]} vs {recipe.arms[minus]}"
        text = "\n".join(figures.label(line, 22) for line in lines)
        box = {"boxstyle": "round,pad=0.5", "fc": figures.shade(), "ec": figures.ink()}
        boxes.append(
            one.text(place[0], place[1], text, ha="center", va="center", fontsize=9, bbox=box)
        )
    shared = set()
    for index, rule in enumerate(analysis.fit.rules):
        for link in trials.links(index):
            kappas = rule.kappa.get(link.donor, 0.0), rule.kappa_cross.get(link.donor, 0.0)
            joined, borrows = link.donor in rule.joined, link.donor in rule.lenders
            start, end = places[link.donor], places[index]
            shared.add(link.arm)
            arrow = FancyArrowPatch(
                start,
                end,
                patchA=boxes[link.donor].get_bbox_patch(),
                patchB=boxes[index].get_bbox_patch(),
                connectionstyle="arc3,rad=0.15",
                arrowstyle="-|>",
                mutation_scale=18,
                color=figures.arm_colour(link.arm),
                **({"lw": 2.5} if borrows else {"lw": 0.8, "ls": ":", "alpha": 0.6}),
            )
            arrow.set_zorder(4)  # after the boxes, whose outlines are known only once drawn
            one.add_patch(arrow)
            if borrows:
                step = end - start
                at = start + 0.42 * step + 0.073 * np.array([step[1], -step[0]])
                shown = [f"{float(f'{k:.2g}'):g}" for k in kappas]
                shown[1] = "joint" if joined and not kappas[1] else shown[1]
                text = " / ".join(shown[: 1 + (analysis.plan.method == "IntLF")])
                text = text if any(kappas) else "joint model"
                backing = {"fc": figures.shade(), "ec": "none", "pad": 1}
                one.text(
                    at[0], at[1], text, ha="center", va="center", fontsize=8, bbox=backing, zorder=5
                )
    height = 0.5 if len(ends) < 3 else 1.25
    one.set(xlim=(-1.45, 1.45), ylim=(-height, height), aspect="equal", xticks=[], yticks=[])
    one.spines[:].set_visible(False)
    numbers = "kappa / kappa_cross" if analysis.plan.method == "IntLF" else "kappa"
    one.set_xlabel(
        f"Arrows run from the donor. Dotted: nothing borrowed.\nNumbers are {numbers}.", fontsize=9
    )
    if shared:
        arms = sorted(shared, reverse=True)
        texts = [f"Shared arm {recipe.arms[arm]}" for arm in arms]
        panels.colour_legend(one, [figures.arm_colour(arm) for arm in arms], texts)


def draw_grid(analysis: Analysis, panels: Panels, one: Axes) -> None:
    """A row for each rule and a column for each donor."""
    names, grid = (
        analysis.recipe.donor_names,
        np.zeros((len(analysis.names), len(analysis.recipe.donor_names))),
    )
    for index, rule in enumerate(analysis.fit.rules):
        for link in analysis.trials.links(index):
            grid[index, link.donor] = 1 + (link.donor in rule.lenders)
    colours = [figures.shade(), figures.shade(0.13), figures.PALETTE[0]]
    one.pcolormesh(
        grid, cmap=ListedColormap(colours), vmin=0, vmax=2, edgecolors=figures.shade(), lw=0.5
    )
    texts = [figures.label(name, 60) for name in names]
    one.set_xticks(np.arange(len(names)) + 0.5, texts, rotation=90, fontsize=8)
    one.set_yticks(np.arange(len(grid)) + 0.5, texts[: len(grid)], fontsize=8)
    one.set(xlabel="Donor", ylabel="Rule", ylim=(len(grid), 0))
    panels.colour_legend(one, colours[1:], ["Shares an arm, but lent nothing", "Lent"])
