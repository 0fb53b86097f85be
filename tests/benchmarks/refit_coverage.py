"""Coverage of the refit bootstrap's percentile intervals."""

from itrmodels import IntLF
from tests.benchmarks.harness import collect, markdown
from tests.benchmarks.scenarios import COLUMNS, SCENARIOS, covered

RUNS = 200
N_BOOT = 40


def one_run(seed):
    rows = []
    for scenario, (draw, formula) in list(SCENARIOS.items())[:3]:
        results = IntLF.from_formula(formula, draw(seed), "arm").fit()
        rows += covered(scenario, results, results.bootstrap(N_BOOT).table)
    return rows


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, COLUMNS)
    return markdown(rows.groupby(COLUMNS[:2], sort=False).mean(), "{:.1%}")
