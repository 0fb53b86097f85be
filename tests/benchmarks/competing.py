"""With a competing event: the coverage of intervals, and the cost of a fit."""

import time
import warnings
from functools import cache

import numpy as np
import pandas as pd

from itrmodels import OverlapWarning, SepL
from tests.benchmarks.harness import collect, markdown
from tests.benchmarks.incomplete import HORIZON, Competing

RUNS = 400
COMPETING = "Surv(time, status == 1, competing=status == 2) ~ x1 + x2 + x3"
CENSORED = "Surv(time, event) ~ x1 + x2 + x3"
TIMED = {400: 60, 20_000: 6}  # patients, and pairs of fits


def fit(formula, data, estimand="rmst"):
    return SepL.from_formula(formula, data, "arm", horizon=HORIZON, estimand=estimand).fit()


@cache
def population(estimand):
    return Competing().draw(10**6, 200_000, estimand)[["x1", "x2", "x3", "mean_A", "mean_B"]]


def truths(results, estimand):
    new = population(estimand)
    rule = np.where(results.decision_function(new) >= 0, new.mean_B, new.mean_A).mean()
    a, b = new.mean_A.mean(), new.mean_B.mean()
    values = {"value[A]": a, "value[B]": b, "value": rule, "benefit": 2 * rule - a - b}
    return values | {"gain[A]": rule - a, "gain[B]": rule - b}


def one_run(seed):
    rows, data = [], Competing().draw(seed)
    for estimand in ("rmst", "survival"):
        results = fit(COMPETING, data, estimand)
        table = results.evaluate().table.loc["study1"]
        rows += [
            (estimand, quantity, table.lower[quantity] <= truth <= table.upper[quantity])
            for quantity, truth in truths(results, estimand).items()
        ]
    return rows


def cost(n, pairs):
    """Processor time over that with the competing event as censoring, the two taken in turns."""
    spent = {COMPETING: 0.0, CENSORED: 0.0}
    for seed in range(pairs):
        data = Competing(loss_slope=0.3).draw(seed, n).eval("event = status == 1")
        for formula in list(spent)[:: (-1) ** seed]:
            start = time.process_time()
            fit(formula, data)
            spent[formula] += time.process_time() - start
    return spent[COMPETING] / spent[CENSORED]


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["estimand", "quantity", "covered"])
    table = pd.pivot_table(rows, "covered", "estimand", "quantity", sort=False)
    with warnings.catch_warnings(action="ignore", category=OverlapWarning):
        costs = [f"**{cost(n, pairs):.2f}** with {n:,} patients" for n, pairs in TIMED.items()]
    return {
        "competing": f"{markdown(100 * table, '{:.1f}')}\n\nThe time of a fit, over that of one "
        f"which takes the competing event as censoring, is {' and '.join(costs)}."
    }
