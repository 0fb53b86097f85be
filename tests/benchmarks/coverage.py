"""How often the default 95% intervals hold the fitted rule's true value and benefit."""

from itrmodels import IntLF
from tests.benchmarks.harness import collect, markdown
from tests.benchmarks.scenarios import COLUMNS, SCENARIOS, covered

RUNS = 200


def one_run(seed):
    rows = []
    for scenario, (draw, formula) in SCENARIOS.items():
        results = IntLF.from_formula(formula, draw(seed), "arm", comparator="B").fit()
        rows += covered(scenario, results, results.evaluate().table)
    return rows


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, COLUMNS)
    return markdown(rows.groupby(COLUMNS[:2], sort=False).mean(), "{:.1%}")
