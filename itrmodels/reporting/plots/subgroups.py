"""The forest plot of an evaluation's gains, by subgroup."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from itrmodels._inference.interaction import interaction_tests, with_variables
from itrmodels.reporting.plots import figures, rows
from itrmodels.reporting.plots.panels import Panels
from itrmodels.reporting.tables import confidence, interval, p_text, short_decimals
from itrmodels.reporting.value_tables import row_label
from itrmodels.reporting.wording import where
from itrmodels.scoring.estimates import Estimates


def plot_gains(estimates: Estimates, alpha: float, ax: Any) -> Figure:
    """For each rule, a panel for each gain. Without subgroups, one panel for them all."""
    gains, tests = with_variables(estimates, alpha), interaction_tests(estimates)["pvalue"]
    gains = gains[gains["quantity"] != "benefit"]
    gains["title"] = [
        row_label(label) + where("in", study)
        for label, study in zip(gains["label"], gains["study"], strict=True)
    ]
    forests = {"": gains.assign(name=gains["title"], test="")}
    if "group" in gains:
        sizes = [estimates.nobs[key] for key in zip(gains["study"], gains["group"], strict=True)]
        keys = list(zip(gains["study"], gains["variable"], gains["quantity"], strict=True))
        gains["name"] = [f"{own} (n = {n})" for own, n in zip(gains["group"], sizes, strict=True)]
        gains["test"] = [f"   interaction {p_text(tests[k])}" if k in tests else "" for k in keys]
        gains.loc[pd.Index(keys).duplicated(), "test"] = ""
        forests = dict(list(gains.groupby("title", sort=False)))
    width, height = rows.forest_size(max((own["name"] for own in forests.values()), key=len))
    panels = Panels(ax, list(forests), (width + 2.8, height - 1.2 + 0.7 / len(forests)), columns=1)
    decimals = short_decimals([gains["se"].median()])
    for one, forest in zip(panels.axes, forests.values(), strict=True):
        rows.intervals(one, forest)
        figures.name_rows(one, forest["name"])
        one.axvline(0, color=figures.ink(), linewidth=0.8)
        for line, (_, row) in enumerate(forest.iterrows()):
            rows.write_beside(one, line, interval(row, decimals) + row["test"])
    meaning = f"Gain in {estimates.outcome}, with {confidence(alpha)} intervals"
    panels.axes[-1].set_xlabel(f"{figures.label(meaning, 56)}\nAbove 0 favours the rule.")
    return panels.finish("x")
