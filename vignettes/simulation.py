"""
The paper's simulation
======================

Section 4 of the paper, with the printed algorithm. At full size it takes hours, so the manual
does not run it. Pass ``--small`` for a quick look.

The paper does not state its regression for g, so each figure is drawn for a linear g and for one
that also has every covariate's square.

The error of a rule's value is its regret, and the error of its benefit is twice that.
The four subgroups are defined by the true order of the shared arm B and the others.
In the nonlinear design nobody has A > B > C, so it shows three.
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from options import read_options

from itrmodels import IntLF, IntLS, SepL, datasets

FORMULA = "y ~ " + " + ".join(f"x{k}" for k in range(1, 11))
G = {"linear": None, "squares": "~ " + " + ".join(f"x{k} + I(x{k}^2)" for k in range(1, 11))}
DESIGNS = {"linear": ("rho", [0.9, 0.7, 0.5, 0.3]), "nonlinear": ("tau", [2.3, 2.4, 2.5])}
SIZES = [100, 200, 300]
STYLES = {"SepL": ("#0072B2", "o"), "IntLS": ("#E69F00", "s"), "IntLF": ("#009E73", "^")}


def test_patients(scenario: str, similarity: float, size: int) -> pd.DataFrame:
    """New patients, each with both studies' true contrasts."""
    new = datasets.simulate(scenario, n=(size, 1), similarity=similarity, rng=10**6).head(size)
    shift = 4 * (1 - similarity) * new.x2 if scenario == "linear" else 2 * (2.2 - similarity)
    new = new.assign(study1=new.contrast, study2=new.contrast + shift)
    groups = np.array(["B worst", "A > B > C", "C > B > A", "B best"])
    return new.assign(group=groups[2 * (new.study1 > 0) + (new.study2 > 0)])


def regrets(g: str, scenario: str, similarity: float, n2: int, runs: int, size: int) -> list[tuple]:
    """Each method's regret in each run, overall and by subgroup."""
    new, rows = test_patients(scenario, similarity, size), []
    kernel = "linear" if scenario == "linear" else "rbf"
    for seed, method in product(range(runs), (SepL, IntLS, IntLF)):
        data = datasets.simulate(scenario, n=(100, n2), similarity=similarity, rng=seed)
        results = method.from_formula(FORMULA, data, "arm", kernel=kernel, outcome_model=G[g]).fit(
            preset="paper"
        )
        for study, f in results.decision_function(new).items():
            loss = new[study].abs() * ((f >= 0) != (new[study] >= 0))
            by_group = {"all": loss.mean(), **loss.groupby(new.group).mean()}
            setting = g, scenario, similarity, n2, method.__name__, study
            rows += [(*setting, group, regret) for group, regret in by_group.items()]
    return rows


def plot(rmse: pd.Series, symbol: str, rows: dict[str, tuple[str, str, int]]) -> plt.Figure:
    """RMSE against n2. Each of ``rows`` gives a study, a group and a multiple of regret."""
    similarities = rmse.index.unique("similarity")
    shape = len(rows), len(similarities)
    size = 2.8 * shape[1] + 1, 1.9 * shape[0]
    figure, axes = plt.subplots(
        *shape, figsize=size, sharex=True, sharey="row", layout="constrained"
    )
    for row, (title, (study, group, multiple)) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(f"RMSE of {title}", fontsize=9)
        for ax, similarity in zip(row, similarities, strict=True):
            for method, (colour, marker) in STYLES.items():
                errors = [rmse.get((similarity, n, method, study, group), np.nan) for n in SIZES]
                ax.plot(
                    SIZES, multiple * np.array(errors), color=colour, marker=marker, label=method
                )
    for top, bottom, similarity in zip(axes[0], axes[-1], similarities, strict=True):
        top.set_title(f"{symbol} = {similarity}")
        bottom.set(xlabel="Patients in study 2", xticks=SIZES)
    figure.legend(handles=list(axes[0, 0].lines), loc="outside right upper")
    return figure


options = read_options(__doc__)
if options.small:
    DESIGNS = {name: (symbol, values[::2]) for name, (symbol, values) in DESIGNS.items()}
    SIZES = SIZES[:1]
runs, size = (1, 2000) if options.small else (200, 100_000)
settings = [
    (g, s, v, n2) for g in G for s, (_, values) in DESIGNS.items() for v in values for n2 in SIZES
]
found = Parallel(options.jobs)(delayed(regrets)(*setting, runs, size) for setting in settings)
keys = ["g", "scenario", "similarity", "n2", "method", "study", "group"]
table = pd.DataFrame([row for rows in found for row in rows], columns=[*keys, "regret"])
rmse = table.groupby(keys, sort=False).regret.agg(lambda r: np.sqrt(np.mean(r**2)))
print(f"RMSE of the value over {runs} runs of synthetic data")
print(
    rmse.xs("all", level="group")
    .unstack(["study", "method"])
    .sort_index(axis=1)
    .round(3)
    .to_string()
)

overall = {f"{q}{j}": (f"study{j}", "all", k) for q, k in (("V", 1), ("B", 2)) for j in (1, 2)}
for g, (scenario, (symbol, _)) in product(G, DESIGNS.items()):
    own = rmse.xs((g, scenario), level=["g", "scenario"])
    groups = [group for group in own.index.unique("group") if group != "all"]
    subgroups = {f"V{j}\n{group}": (f"study{j}", group, 1) for j in (1, 2) for group in groups}
    for name, rows in (("overall", overall), ("subgroups", subgroups)):
        plot(own, symbol, rows).savefig(options.output / f"simulation_{scenario}_{name}_g_{g}.png")
print("Wrote eight figures to", options.output)
