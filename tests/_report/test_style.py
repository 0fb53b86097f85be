"""Plots follow the user's Matplotlib style."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from itrmodels import IntLF, SepL
from tests.helpers import trial, two_trials


def contrast(colour, background):
    return np.abs(np.subtract(to_rgb(colour), to_rgb(background))).max()


@pytest.mark.slow
@pytest.mark.parametrize("style", ["dark_background", "ggplot"])
def test_every_line_and_text_stands_out(style):
    data = two_trials()
    results = IntLF.from_formula("y ~ a + b", data, "arm", kernel="tree").fit()
    with plt.style.context(style):
        figures = [results.plot_effect("a"), results.plot_tree(), results.plot_value()]
        figures += [results.plot_network(), results.average_effects().plot()]
        figures += [results.heterogeneity().plot(), results.evaluate(by=data.a > 0).plot()]
    for axes in (axes for figure in figures for axes in figure.axes):
        background = (axes if axes.axison else axes.figure).get_facecolor()
        assert all(contrast(line.get_color(), background) > 0.25 for line in axes.lines)
        for text in axes.texts:
            box = text.get_bbox_patch()
            assert contrast(text.get_color(), box.get_facecolor() if box else background) > 0.25


def test_a_time_axis_has_round_ticks_with_the_numbers_at_risk_at_them():
    data = trial(0, 120).assign(days=lambda d: 60 * d.y.abs(), event=lambda d: d.k > 0)
    results = SepL.from_formula("Surv(days, event) ~ a", data, "arm", horizon=365).fit(lam=1)
    (axes,) = results.plot_survival().axes
    assert axes.get_xticks().tolist() == [0, 100, 200, 300]
    on_b = data.days[data.arm == "B"]
    assert [text.get_text() for text in axes.texts[-4:]] == [
        str((on_b >= t).sum()) for t in (0, 100, 200, 300)
    ]


@pytest.mark.parametrize(("text", "page"), [("black", "white"), ("white", "black")])
def test_the_boxes_of_a_transparent_figure_suit_its_text(text, page):
    results = SepL.from_formula("y ~ a", trial(0), "arm", kernel="tree").fit()
    style = {"axes.facecolor": "none", "figure.facecolor": (0, 0, 0, 0.05), "text.color": text}
    with plt.rc_context(style):
        (axes,) = results.plot_tree().axes
    assert max(contrast(t.get_bbox_patch().get_facecolor(), page) for t in axes.texts) < 0.06
