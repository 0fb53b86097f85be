"""How often the default 95% intervals hold the fitted rule's true value and benefit."""

from functools import partial

import pandas as pd

from itrmodels import IntLF
from tests.benchmarks.harness import collect, markdown
from tests.benchmarks.scenarios import COLUMNS, SCENARIOS, covered

RUNS = 200
# The paper's design is the smallest and quickest, and gets this many times the runs.
MULTIPLE = {"paper linear, rho 0.9": 3}


def one_run(scenario, seed):
    draw, formula = SCENARIOS[scenario]
    results = IntLF.from_formula(formula, draw(seed), "arm", comparator="B").fit()
    return covered(scenario, results, results.evaluate().table)


def run(runs, jobs):
    rows = pd.concat(
        collect(partial(one_run, name), runs * MULTIPLE.get(name, 1), jobs, COLUMNS)
        for name in SCENARIOS
    )
    groups = rows.groupby(COLUMNS[:2], sort=False)
    return markdown(groups.mean().assign(runs=groups.size()), ["{:.1%}"] * 3 + ["{:.0f}"])
