"""Every feature of the synthetic trials in tests/truth, alone and in every pair."""

from tests.benchmarks.harness import collect
from tests.truth.checks import LIMIT, measure
from tests.truth.features import FEATURES, INCOMPATIBLE, PAIRS
from tests.truth.simulator import ROWS

# Cross-fitting costs 20 fits, so only single features get it. Pairs are scored on new patients.
CASES = [*PAIRS, *((name,) for name in FEATURES)]
RUNS = len(CASES)


def one_case(number):
    names = CASES[number]
    checks = measure(names, cross_fitted=len(names) == 1)
    return [(" + ".join(names), str(check), abs(check.z), check.passed) for check in checks]


def section(rows):
    worst, failed = rows.loc[rows.z.idxmax()], rows[~rows.passed]
    lines = [
        f"- {rows.case.nunique()} synthetic trials of {ROWS:,} rows, with {len(FEATURES)} features "
        f"alone and in pairs. {len(INCOMPATIBLE)} pairs cannot be combined.",
        f"- Checks beyond {LIMIT:.1f} standard errors: **{len(failed)}** of {len(rows):,}, in "
        f"{failed.case.nunique()} trials.",
        f"- The largest |z| is **{worst.z:.1f}** ({worst.case}).",
    ]
    lines += [
        f"- Fails, {case}: {'; '.join(checks)}."
        for case, checks in failed.groupby("case", sort=False).check
    ]
    return "\n".join(lines)


def run(runs, jobs):
    rows = collect(one_case, min(runs, RUNS), jobs, ["case", "check", "z", "passed"])
    return {"truth": section(rows)}
