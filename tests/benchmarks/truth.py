"""Every feature of the synthetic trials in tests/truth, alone and in every pair."""

from tests.benchmarks.harness import collect
from tests.truth.checks import measure
from tests.truth.features import FEATURES, PAIRS

# Cross-fitting costs 20 fits, so only single features get it. Pairs are scored on new patients.
CASES = [*PAIRS, *((name,) for name in FEATURES)]
RUNS = len(CASES)


def one_case(number):
    names = CASES[number]
    checks = measure(names, cross_fitted=len(names) == 1)
    return [(" + ".join(names), str(check), abs(check.z), check.passed) for check in checks]


def run(runs, jobs):
    rows = collect(one_case, min(runs, RUNS), jobs, ["case", "check", "z", "passed"])
    for row in rows[~rows.passed].itertuples():
        print(f"Fails, {row.case}: {row.check}")
    summaries = {"checks": ("z", "size"), "passed": ("passed", "sum"), "largest z": ("z", "max")}
    return {"truth": rows.groupby("case", sort=False).agg(**summaries)}
