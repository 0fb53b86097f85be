"""Coverage of the refit bootstrap's percentile intervals."""

from tests.benchmarks import coverage
from tests.benchmarks.harness import collect, markdown
from tests.benchmarks.scenarios import SCENARIOS, covered

RUNS = coverage.RUNS
N_BOOT = 40


def one_run(seed):
    rows = []
    for name in ("constant effect, uneven noise", "randomized within cluster"):
        results = SCENARIOS[name].fit(seed)
        found = covered(name, results, results.bootstrap(N_BOOT).table)
        rows += [{"design": name} | row for _, row in found]
    return rows


def run(runs, jobs):
    rates = collect(one_run, runs, jobs).groupby("design", sort=False).mean()
    return {"refit_coverage": markdown(rates, "{:.1%}")}
