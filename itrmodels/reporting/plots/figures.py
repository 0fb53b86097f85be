"""What all plots share: colours and labels."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from numpy.typing import NDArray

from itrmodels.data.arms import comparison_name
from itrmodels.reporting.wording import sentence
from itrmodels.validation.analysis import Analysis

# Okabe and Ito's colours, then some of Paul Tol's: both sets are colour-blind-safe.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
PALETTE += ["#332288", "#882255", "#999933"]


def ink() -> Any:
    """The colour of text in the current Matplotlib style, which plain lines and points take too."""
    return rcParams["text.color"]


def shade(share: float = 0.0) -> str:
    """The style's background colour, mixed with this share of its text colour."""
    background = rcParams["axes.facecolor"]
    if background == "none":
        background = rcParams["figure.facecolor"]
    mixed = (1 - share) * np.array(to_rgb(background)) + share * np.array(to_rgb(ink()))
    return to_hex(tuple(mixed))


def arm_colour(code: int) -> str:
    """The colour of the arm with this code, the same in every plot."""
    return PALETTE[code % len(PALETTE)]


def rule_colours(analysis: Analysis, index: int) -> tuple[str, str]:
    """The colours of a rule's minus and plus arms."""
    pair = analysis.trials.pairs[index]
    return arm_colour(pair.minus), arm_colour(pair.plus)


def label(text: Any, width: int = 46) -> str:
    """A user's text, wrapped, with no dollar sign left to start mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def lines_in(texts: Iterable[str]) -> int:
    """The most that any of these wrapped labels has."""
    return 1 + max((text.count("\n") for text in texts), default=0)


def name_rows(ax: Axes, names: Sequence[Any]) -> None:
    """Label rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [label(name) for name in names], fontsize=9)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)


def row_panel_size(names: Sequence[Any], row: float = 0.26) -> tuple[float, float]:
    """Inches for a panel with one row for each name."""
    lines = [label(name).split("\n") for name in names]
    longest = max(len(line) for parts in lines for line in parts)
    return 4.2 + 0.07 * longest, 1.9 + len(names) * max(row, 0.16 * max(map(len, lines)))


def rule_names(analysis: Analysis, chosen: Sequence[int]) -> list[str]:
    """For rows or small panels: with each rule's arms, where those differ and are not its name."""
    arms = [analysis.arms(k) for k in chosen]
    if analysis.plan.pool or len(set(arms)) == 1:
        return [str(analysis.names[k]) for k in chosen]
    return [
        f"{analysis.names[k]} ({comparison_name(*own)})"
        for k, own in zip(chosen, arms, strict=True)
    ]


def side_names(analysis: Analysis, chosen: Sequence[int]) -> tuple[str, str]:
    """The arm that all these rules have on each side or, if they differ, its place in a name."""
    minus, plus = ({analysis.arms(k)[side] for k in chosen} for side in (0, 1))
    return (
        str(*minus) if len(minus) == 1 else "the first arm",
        str(*plus) if len(plus) == 1 else "the second arm",
    )


def side_colours(analysis: Analysis, chosen: Sequence[int]) -> tuple[str, str]:
    """The colours that go with those names: an arm's own, or one that no arm has."""
    minus, plus = ({rule_colours(analysis, k)[side] for k in chosen} for side in (0, 1))
    return minus.pop() if len(minus) == 1 else "#999999", plus.pop() if len(
        plus
    ) == 1 else "#6b4c2a"


def value_label(quantity: str, direction: int, spread: str, width: int = 56) -> str:
    """For an axis of values, which are drawn with this ``spread``."""
    good = "Larger" if direction > 0 else "Smaller"
    return f"{label(sentence(quantity), width)}\n{label(f'{good} is better. {spread}', width)}"


def term_names(analysis: Analysis) -> tuple[str, ...]:
    """The rule's terms, without the formula's quoting. There must be some."""
    if not analysis.design.names:
        raise ValueError("The rule has no covariates to plot.")
    names = analysis.design.written_names
    return tuple(re.sub(r"""\bQ\((['"])(.*?)\1\)""", r"\2", name) for name in names)


def term_values(analysis: Analysis, index: int) -> NDArray:
    """Those terms in a rule's patients."""
    return analysis.sample(index).patients.x[:, analysis.design.written]


def categorical_columns(analysis: Analysis) -> set[str]:
    """The rule's data columns that can take only the values that the fit saw."""
    return {
        name
        for factor in analysis.design.factors
        if factor.levels is not None and not all(isinstance(v, bool) for v in factor.levels)
        for name in factor.expression.columns
    }
