"""The coverage of intervals with a competing event."""

from functools import cache

import numpy as np
import pandas as pd

from itrmodels import SepL
from tests.benchmarks.harness import collect
from tests.benchmarks.incomplete import HORIZON, Competing

RUNS = 400
COMPETING = "Surv(time, status == 1, competing=status == 2) ~ x1 + x2 + x3"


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


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["estimand", "quantity", "covered"])
    return {"competing": pd.pivot_table(rows, "covered", "estimand", "quantity", sort=False)}
