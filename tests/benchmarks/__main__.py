"""Run benchmarks, write their tables to docs/benchmarks/, and update docs/benchmarks.md.

python -m tests.benchmarks [--jobs N] [--runs N] [name ...]
"""

import argparse
from importlib import import_module

from tests.benchmarks import page
from tests.benchmarks.harness import save

NAMES = ["truth", "peer_regrets", "accuracy", "others", "intervals", "drawn", "lost_data"]
NAMES += ["competing", "coverage", "refit_coverage", "pooling", "pooled_coverage", "files"]
NAMES += ["proposals", "proposal_coverage", "paper", "extensions", "speed"]
NAMES += ["multitrial", "ablations", "average_coverage", "meta_coverage", "alarms"]
NAMES += ["two_fits", "confirmation"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {NAMES}; default all")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--runs", type=int, help="a trial run of this size, printed but not saved")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown}")
    for name in options.names or NAMES:
        benchmark = import_module(f"tests.benchmarks.{name}")
        for title, table in benchmark.run(options.runs or benchmark.RUNS, options.jobs).items():
            print(f"{title}\n{table.to_string(float_format='{:.3f}'.format)}\n", flush=True)
            if not options.runs:
                save(title, table)
        if not options.runs:
            page.PAGE.write_text(page.updated(), encoding="utf-8")


if __name__ == "__main__":
    main()
