"""The peers' regrets in the designs of ``accuracy``. They are slow, and use none of our code."""

from tests.benchmarks import peer_results
from tests.benchmarks.harness import collect, rms

RUNS = 100


def one_run(seed):
    return [
        row for name in peer_results.all_designs() for row in peer_results.on_design(name, seed)
    ]


def by_case(rows):
    rows = rows.set_axis(["design", "study", "method", "regret"], axis=1)
    rows["study"] = rows.study.str[-1].astype(int)
    return rows.pivot_table("regret", ["design", "study"], "method", rms, sort=False)


def run(runs, jobs):
    return {"peer_regrets": by_case(collect(one_run, runs, jobs))}
