"""A figure's panels: a few in full, or many as small multiples with one legend."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from itrmodels.reporting.plots import figures
from itrmodels.validation.analysis import Analysis

MANY = 4  # with more rules than this, a plot takes a denser form
_PAGE, _SMALL = 11.0, (1.7, 3.0)  # inches: across small multiples, and the range of one's width


def is_dense(count: int, ax: Any) -> bool:
    """Whether so many rules get the denser form. Not if the caller gave each its own Axes."""
    return count > MANY and np.size(ax) < count


class Panels:
    """A titled Axes for each of ``titles``: new, given, or made by dividing the one given.

    ``size`` is one panel's, in inches. They are ``small`` if there are many.
    """

    def __init__(
        self,
        ax: Any,
        titles: Sequence[Any],
        size: tuple[float, float],
        columns: int = 2,
        small: bool = False,
    ) -> None:
        self.small, self._entries, count = small, dict[str, Artist](), len(titles)
        self._is_ours, margin = ax is None, 0.0
        if small:
            columns, margin = math.ceil(math.sqrt(1.2 * count)), 1.0
            width = float(np.clip(_PAGE / columns, *_SMALL))
            size = width, max(0.75 * width, size[1] - 3.2)
        texts = [figures.label(title, int(13 * size[0]) if small else 40) for title in titles]
        self.columns = min(count, columns)
        shape = math.ceil(count / self.columns), self.columns
        if ax is None:
            height = size[1] + (0.14 if small else 0.2) * (figures.lines_in(texts) - (not small))
            inches = size[0] * shape[1] + margin, height * shape[0] + margin
            self.figure: Figure = plt.figure(figsize=inches, layout="constrained")
            self.axes = [self.figure.add_subplot(*shape, k + 1) for k in range(count)]
        else:
            self.axes = _given(ax, count, shape)
            self.figure = self.axes[0].figure.figure
        for one, text in zip(self.axes, texts, strict=True):
            one.set_title(text, {"fontsize": 8} if small else None)
            one.spines[["top", "right"]].set_visible(False)

    @classmethod
    def by_rule(
        cls, ax: Any, analysis: Analysis, chosen: Sequence[int], size: tuple[float, float]
    ) -> "Panels":
        """One for each of the chosen rules."""
        small = is_dense(len(chosen), ax)
        titles = figures.rule_names(analysis, chosen) if small else analysis.names[chosen]
        return cls(ax, titles, size, small=small)

    def legend(self, ax: Axes, **options: Any) -> None:
        """Name what was drawn with a label."""
        if self.small:
            handles, texts = ax.get_legend_handles_labels()
            self._entries |= dict(zip(texts, handles, strict=True))
        else:
            ax.legend(frameon=False, fontsize=9, **options)

    def colour_legend(self, ax: Axes, colours: Sequence[str], texts: Sequence[str]) -> None:
        """Name the panel and its colours, above the axes."""
        pairs = zip(colours[::-1], texts[::-1], strict=True)
        handles = [Patch(color=colour, label=figures.label(text, 50)) for colour, text in pairs]
        if self.small:
            self._entries |= {str(handle.get_label()): handle for handle in handles}
            return
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
        ax.legend(
            handles=handles,
            title=ax.get_title(),
            frameon=False,
            fontsize=9,
            title_fontsize=12,
            **above,
        )
        ax.set_title("")

    def finish(self, shared: str = "") -> Figure:
        """Give the ``shared`` axes, x or y, one scale. Small panels say each thing once."""
        drawn = [one for one in self.axes if one.axison]
        share_scale(drawn, shared)
        if not (self.small and drawn):
            return self.figure
        for k, one in enumerate(self.axes):
            is_low, is_left = k + self.columns >= len(self.axes), k % self.columns == 0
            one.tick_params(labelsize=8, labelbottom=is_low or "x" not in shared, labelleft=is_left)
        texts = drawn[0].get_xlabel(), drawn[0].get_ylabel()
        for one in drawn[not self._is_ours :]:
            one.set(xlabel="", ylabel="")
        entries = list(self._entries.values()), list(self._entries)
        if self._is_ours:
            self.figure.supxlabel(texts[0], fontsize=10)
            self.figure.supylabel(texts[1], fontsize=10)
            if self._entries:
                self.figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False)
        elif self._entries:
            drawn[0].legend(*entries, frameon=False, fontsize=6)
        return self.figure


def share_scale(axes: Sequence[Axes], which: str) -> None:
    """Widen the x axes, the y axes or both to the range that holds them all."""
    for name in which if axes else "":
        getter: Callable[[Axes], tuple[float, float]] = getattr(Axes, f"get_{name}lim")
        ends = np.array([getter(one) for one in axes])
        for one in axes:
            one.set(**{f"{name}lim": (ends.min(), ends.max())})


def _given(ax: Any, count: int, shape: tuple[int, int]) -> list[Axes]:
    axes = list(np.ravel(ax))
    if not axes or not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be a Matplotlib Axes or a sequence of them, not {ax!r}.")
    if len(axes) == 1 < count and (place := axes[0].get_subplotspec()) is not None:
        grid = place.subgridspec(*shape)
        axes[0].set_subplotspec(grid[0])
        axes += [axes[0].figure.add_subplot(grid[k]) for k in range(1, count)]
    if len(axes) != count:
        raise ValueError(f"This plot has {count} panels. Pass as many Axes, or choose a study=.")
    return axes
