"""Coverage of the refit bootstrap's percentile intervals."""

from tests.benchmarks import coverage
from tests.benchmarks.harness import collect
from tests.benchmarks.scenarios import SCENARIOS, covered

RUNS = coverage.RUNS
N_BOOT, DESIGN = 40, "constant effect, uneven noise"


def one_run(seed):
    results = SCENARIOS[DESIGN].fit(seed)
    return [
        {"design": DESIGN} | row
        for _, row in covered(DESIGN, results, results.bootstrap(N_BOOT).table)
    ]


def run(runs, jobs):
    rates = collect(one_run, runs, jobs).groupby("design", sort=False).mean()
    return {"refit_coverage": rates}
