"""Small trials drawn from large real ones, with the rules scored on the other patients."""

from itrmodels import IntLF, SepL
from tests.benchmarks import peer_results, real
from tests.benchmarks.harness import collect

RUNS = 100


def one_run(seed):
    rows = []
    for name, design in real.DRAWN.items():
        data, rest = design.split(seed)
        for method in (IntLF, SepL):
            results = method.from_formula("y ~ .", data, "arm").fit()
            for study, decision in results.decision_function(rest).items():
                rows.append(
                    (seed, name, study, method.__name__, design.value(rest, study, decision))
                )
        rows += [(seed, *row) for row in peer_results.on_drawn(name, seed)]
    return rows


def run(runs, jobs):
    if not real.available():
        return {}
    rows = collect(one_run, runs, jobs, ["seed", "trial", "study", "method", "value"])
    table = rows.pivot_table("value", "trial", "method", sort=False)
    by_seed = rows.pivot_table("value", "seed", "method")
    table.loc["mean"] = by_seed.mean()
    table.loc["SE of its gap from IntLF"] = by_seed.sub(by_seed.IntLF, axis=0).sem().drop("IntLF")
    return {"drawn": table}
