"""The network of trials: arms as nodes, and the studies that compared them on the edges."""

from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from itrmodels.data.request import ONLY_STUDY
from itrmodels.reporting.plots import figures
from itrmodels.reporting.plots.borrowing import draw_arrows, draw_grid
from itrmodels.reporting.plots.panels import MANY, Panels
from itrmodels.reporting.wording import counted
from itrmodels.validation.analysis import Analysis

_NAMED, _CROWDED = 2, 10  # the most studies to name on an edge; arms whose names then fan out
_ARMS, _BORROWING = "Arms, and the studies that compared them", "Who borrowed from whom"


def plot_network(analysis: Analysis, view: str | None, ax: Any) -> Figure:
    """The ``view`` asked for, or else the arms and, where it can be read, the borrowing."""
    donors, n_arms = analysis.recipe.donor_names, len(analysis.recipe.arms)
    if view == "borrowing" and len(donors) > MANY:
        side = 2 + 0.16 * len(donors) + 0.06 * min(max(len(str(name)) for name in donors), 60)
        panels = Panels(ax, [_BORROWING], (max(side, 4.5), max(side, 4.5) + 0.6))
        draw_grid(analysis, panels, *panels.axes)
        return panels.figure
    titles = [_BORROWING if view == "borrowing" else _ARMS]
    if view is None and ax is None and len(analysis.borrowing) and len(donors) <= MANY:
        titles.append(_BORROWING)
    width = 6.4 if n_arms <= _CROWDED else 7 + 0.08 * n_arms
    is_flat = (n_arms < 3 or _ARMS not in titles) and (len(donors) < 3 or _BORROWING not in titles)
    panels = Panels(
        ax, titles, (width, 3.0 if is_flat else (0.85 + 0.15 * (n_arms > _CROWDED)) * width)
    )
    for title, one in zip(titles, panels.axes, strict=True):
        if title == _ARMS:
            _draw_arms(analysis, one)
        else:
            draw_arrows(analysis, panels, one)
    return panels.figure


def _edges(analysis: Analysis) -> dict[tuple[int, int], list[tuple[Any, bool]]]:
    """For each two arms, the studies that compared them, and whether each is only a file."""
    trials, recipe, edges = analysis.trials, analysis.recipe, dict[tuple[int, int], list]()
    for name, study in zip(recipe.studies, trials.studies, strict=True):
        for both in combinations(np.unique(study.arm).tolist(), 2):
            edges.setdefault(both, []).append((name, False))
    for name, own in zip(recipe.donor_names[len(trials.pairs) :], trials.externals, strict=True):
        edges.setdefault((min(own.plus, own.minus), max(own.plus, own.minus)), []).append(
            (name, True)
        )
    return edges


def _places(edges: dict[tuple[int, int], list], count: int) -> NDArray:
    """Arms on a circle, with neighbours close. One that every comparison has is at the centre."""
    degrees = Counter(arm for both in edges for arm in both)
    hub = degrees.most_common(1)[0][0]
    order, waiting = [], [*range(count), hub]
    while waiting:
        if (arm := waiting.pop()) not in order:
            order.append(arm)
            waiting += [sum(both) - arm for both in edges if arm in both]
    ring = order[1:] if degrees[hub] == len(edges) > 2 else order
    start = np.pi if len(ring) == 2 else np.pi / 2
    angles, places = start - 2 * np.pi * np.arange(len(ring)) / len(ring), np.zeros((count, 2))
    places[ring] = np.column_stack([np.cos(angles), np.sin(angles)])
    return places


def _upright(step: NDArray) -> float:
    """The angle at which text runs along a step, and is not upside down."""
    return float((np.degrees(np.arctan2(step[1], step[0])) + 90) % 180 - 90)


def _draw_arms(analysis: Analysis, ax: Axes) -> None:
    edges, arms = _edges(analysis), analysis.recipe.arms
    places, most = _places(edges, len(arms)), max(map(len, edges.values()))
    is_crowded, backing = len(arms) > _CROWDED, {"fc": figures.shade(), "ec": "none", "pad": 1.5}
    for both, studies in edges.items():
        (start, end), style = (
            places[list(both)],
            "--" if all(filed for _, filed in studies) else "-",
        )
        width = 1.2 + 6 * (len(studies) - 1) / max(most - 1, 5)
        ax.plot(*np.transpose([start, end]), style, color=figures.shade(0.53), lw=width, zorder=1)
        names = [str(name) for name, _ in studies if name != ONLY_STUDY]
        is_named = len(names) <= _NAMED - is_crowded and len(edges) <= len(arms)
        is_named &= max(map(len, names), default=0) <= (18 if is_crowded else 66)
        text = (
            "\n".join(figures.label(name, 22) for name in names)
            if is_named and names
            else counted(len(studies), "study", "studies")
        )
        # Off the middle, where diagonals cross, and away from a hub.
        along = 0.5 if len(arms) < 4 else 0.36 if start.any() else 0.64
        x, y = start + along * (end - start)
        ax.text(
            x,
            y,
            text,
            rotation=_upright(end - start) * is_crowded,
            rotation_mode="anchor",
            ha="center",
            va="center",
            fontsize=7 if is_crowded else 9,
            bbox=backing,
            zorder=2,
        )
    sizes = np.bincount(analysis.trials.everyone.arm, minlength=len(arms))
    areas = 60 + (500 if is_crowded else 900) * sizes / sizes.max()
    ax.scatter(
        places[:, 0],
        places[:, 1],
        areas,
        [figures.arm_colour(k) for k in range(len(arms))],
        zorder=3,
        ec=figures.shade(),
    )
    for arm, place, size, area in zip(arms, places, sizes, areas, strict=True):
        _name_node(
            ax,
            f"{arm}",
            f"n = {size:,}" if size else "in a file",
            place,
            np.sqrt(area) / 2 + 4,
            is_crowded,
        )
    longest = max(len(str(arm)) for arm in arms)
    margin = (
        0.35 + 0.018 * min(longest + 9, 30) if is_crowded else 0.35 + 0.11 * (1 + longest // 16)
    )
    reach, heights = (
        1 + max(margin, 0.7),
        (places[:, 1].min() - margin, places[:, 1].max() + margin),
    )
    ax.set(xlim=(-reach, reach), ylim=heights, aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    dashed = " Dashed: from a file." * any(all(f for _, f in own) for own in edges.values())
    ax.set_xlabel(f"Nodes grow with patients, and lines with studies.{dashed}", fontsize=9)


def _name_node(
    ax: Axes, name: str, size: str, place: NDArray, radius: float, fans_out: bool
) -> None:
    """Outside the circle, or under a node at its centre."""
    style: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False, "zorder": 4}
    if fans_out and place.any():
        angle = _upright(place)
        side = (
            "left"
            if np.cos(np.radians(angle)) * place[0] + np.sin(np.radians(angle)) * place[1] > 0
            else "right"
        )
        style |= {"rotation": angle, "rotation_mode": "anchor", "ha": side, "va": "center"}
        ax.annotate(
            figures.label(f"{name} ({size})", 30),
            tuple(place),
            tuple(radius * place),
            fontsize=8,
            **style,
        )
        return
    is_beside = abs(place[0]) > 0.7
    way = np.array([np.sign(place[0]), 0] if is_beside else [0, 1 if place[1] > 0.1 else -1])
    style |= {
        "ha": ["right", "center", "left"][int(way[0]) + 1],
        "va": ["top", "center", "bottom"][int(way[1]) + 1],
    }
    style["bbox"] = {"fc": figures.shade(), "ec": "none", "pad": 1, "alpha": 0.85}
    ax.annotate(
        f"{figures.label(name, 18)}\n{size}", tuple(place), tuple(radius * way), fontsize=9, **style
    )
