"""The paper's simulation, with 100 patients in each study."""

from functools import cache

import pandas as pd

from itrmodels import IntLF, IntLS, SepL, datasets
from tests.benchmarks.designs import regret
from tests.benchmarks.harness import collect, rms

RUNS = 200
TERMS = [f"x{k}" for k in range(1, 11)]
FORMULA = "y ~ " + " + ".join(TERMS)
SETTINGS = [("linear", rho) for rho in (0.9, 0.7, 0.5, 0.3)] + [("nonlinear", 2.3)]
# The paper leaves its regression for g unstated. Each variant is a preset and an outcome model.
VARIANTS = {
    "linear g": ("paper", None),
    "g with squares": ("paper", "~ " + " + ".join(f"{x} + I({x}^2)" for x in TERMS)),
    "default preset": ("default", None),
}
REPORTED = [0.142, 0.153, 0.162, 0.283, 0.243, 0.229]


@cache
def population(scenario, similarity):
    new = datasets.simulate(scenario, n=20_000, similarity=similarity, rng=10**6)
    return dict(list(new.drop(columns="arm").groupby("study")))


def one_run(seed):
    rows = []
    for scenario, similarity in SETTINGS:
        data = datasets.simulate(scenario, n=100, similarity=similarity, rng=seed)
        kernel, symbol = ("linear", "rho") if scenario == "linear" else ("rbf", "tau")
        for variant, (preset, g) in list(VARIANTS.items())[: 2 + (similarity == 0.3)]:
            for method in (SepL, IntLS, IntLF):
                model = method.from_formula(FORMULA, data, "arm", kernel=kernel, outcome_model=g)
                fit = model.fit(preset=preset)
                for study, new in population(scenario, similarity).items():
                    loss = regret(new.contrast, fit.decision_function(new, study))
                    column = f"{method.__name__}, study {study[-1]}"
                    rows.append((f"{symbol} = {similarity}", variant, column, loss))
    return rows


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["design", "variant", "column", "regret"])
    columns = [f"{m}, study {s}" for s in (1, 2) for m in ("SepL", "IntLS", "IntLF")]
    table = rows.pivot_table("regret", ["design", "variant"], "column", rms, sort=False)[columns]
    reported = pd.DataFrame([REPORTED], [("rho = 0.3", "reported in the paper")], columns)
    table = pd.concat([table, reported])
    return {"paper": table.set_axis(pd.MultiIndex.from_tuples(table.index, names=rows.columns[:2]))}
