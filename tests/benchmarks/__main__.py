"""Run benchmarks and rewrite their tables in docs/benchmarks.md.

python -m tests.benchmarks [--jobs N] [--runs N] [name ...]
"""

import argparse
import re
from importlib import import_module
from pathlib import Path

NAMES = [
    "truth",
    "accuracy",
    "others",
    "intervals",
    "drawn",
    "lost_data",
    "competing",
    "coverage",
    "refit_coverage",
    "pooling",
    "pooled_coverage",
    "files",
    "proposals",
    "proposal_coverage",
    "paper",
    "extensions",
    "speed",
]
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"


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
        for section, text in benchmark.run(options.runs or benchmark.RUNS, options.jobs).items():
            print(f"## {section}\n\n{text}\n", flush=True)
            if not options.runs:
                start, end = f"<!-- {section} -->", f"<!-- /{section} -->"
                before, _, after = re.split(f"{start}|{end}", PAGE.read_text(encoding="utf-8"))
                PAGE.write_text(f"{before}{start}\n\n{text}\n\n{end}{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
