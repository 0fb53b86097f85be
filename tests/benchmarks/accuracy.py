"""Regret against the peers and our own SepL, for each kernel."""

import numpy as np
import pandas as pd

from itrmodels import IntLF, SepL
from tests.benchmarks import peer_results
from tests.benchmarks.designs import regret
from tests.benchmarks.harness import collect, geometric, markdown, rms
from tests.benchmarks.peers import PEERS

RUNS = 100
COLUMNS = ["design", "study", "measure", "result"]
KERNELS = ["linear", "rbf", "auto", "tree"]


def ours(name, seed):
    design, rows = peer_results.all_designs()[name], []
    data = design.draw(seed)
    options = {"propensity": design.formula.removeprefix("y")} if design.confounded else {}

    def fit(method, kernel):
        return method.from_formula(design.formula, data, "arm", kernel=kernel, **options).fit()

    fits = {
        "auto": fit(IntLF, "auto"),
        "tree": fit(IntLF, "tree"),
        "SepL": fit(SepL, design.kernel),
    }
    # "auto" gives exactly the rule of the kernel that it chooses, which a test checks.
    chosen = "linear" if hasattr(fits["auto"], "params") else "rbf"
    fits |= {k: fits["auto"] if k == chosen else fit(IntLF, k) for k in KERNELS[:2]}
    for study, new in peer_results.population(name).items():
        for method, results in fits.items():
            rows.append(
                (name, study, method, regret(new.contrast, results.decision_function(new, study)))
            )
    return rows


def one_run(seed):
    rows = []
    for name in peer_results.all_designs():
        rows += ours(name, seed) + peer_results.on_design(name, seed)
    return rows


def _cases(ratios):
    return "; ".join(f"{d}, study {s} ({r:.2f})" for (d, s), r in ratios.items()) or "none"


def _marked(table):
    marks = {
        name: f"{name} ({d.relation}{', RBF' * (d.kernel == 'rbf')})" + " †" * d.reserved
        for name, d in peer_results.all_designs().items()
    }
    return table.rename(marks, level="design")


def _headline(table, about):
    best = table[PEERS].min(axis=1)
    parts = {
        "reserved synthetic designs": about.reserved & (about.relation != "real"),
        "real patients, with an added effect": about.relation == "real",
        "designs used in development": ~about.reserved,
    }
    rows = {
        part: {"cases": mask.sum()}
        | {
            f"{label}: {name}": summary((table[kernel] / best)[mask])
            for label, kernel in (("default", "linear"), ("auto", "auto"))
            for name, summary in (("mean", geometric), ("worst", np.max))
        }
        for part, mask in parts.items()
        if mask.any()
    }
    return markdown(
        pd.DataFrame(rows).T.rename_axis("regret over the best peer's"), ["{:.0f}"] + ["{:.2f}"] * 4
    )


def _borrowing(table, about):
    own = table["linear"].where(about.kernel == "linear", table["rbf"])
    to_sepl, to_peer = own / table["SepL"], own / table[PEERS].min(axis=1)
    similar, conflict = about.relation == "similar", to_sepl[about.relation == "conflict"]
    linear, curved = similar & (about.kernel == "linear"), similar & (about.kernel == "rbf")
    gains = [geometric(to_sepl[mask]) for mask in (linear, linear & about.reserved, curved)]
    findings = [
        f"- Similar studies, linear rules, over SepL: **{gains[0]:.2f}**, and "
        f"{gains[1]:.2f} in the reserved designs.",
        f"- Similar studies, RBF rules: **{gains[2]:.2f}**.",
        f"- Conflicting studies: at most **{conflict.max():.2f}**.",
        f"- Above 1.10 of the best peer: {_cases(to_peer[to_peer > 1.1])}.",
    ]
    shown = pd.concat([own.rename("IntLF"), table[["SepL", *PEERS]]], axis=1)
    shown["to SepL"], shown["to best peer"] = to_sepl, to_peer
    return "\n".join([*findings, "", markdown(_marked(shown), ["{:.3f}"] * 9 + ["{:.2f}"] * 2)])


def _kernels(table):
    shown = table[[*KERNELS, "policy tree"]].copy()
    shown["auto to better"] = to_better = table["auto"] / table[KERNELS[:2]].min(axis=1)
    shown["tree to policy tree"] = to_tree = table["tree"] / table["policy tree"]
    findings = [
        f"- `auto` over the better kernel: geometric mean "
        f"{geometric(to_better):.2f}. Above 1.2: {_cases(to_better[to_better > 1.2])}.",
        f"- Trees over `DRPolicyTree`: geometric mean "
        f"**{geometric(to_tree):.2f}**. Above 1: {_cases(to_tree[to_tree > 1])}.",
    ]
    return "\n".join([*findings, "", markdown(_marked(shown), ["{:.3f}"] * 5 + ["{:.2f}"] * 2)])


def run(runs, jobs):
    return tables(collect(one_run, runs, jobs, COLUMNS))


def tables(rows):
    rows["study"] = rows.study.str[-1]
    designs = peer_results.all_designs()
    table = rows.pivot_table("result", ["design", "study"], "measure", rms).loc[list(designs)]
    traits = ["relation", "kernel", "reserved"]
    about = pd.DataFrame(
        [[getattr(designs[d], t) for t in traits] for d, _ in table.index], table.index, traits
    )
    return {
        "headline": _headline(table, about),
        "borrowing": _borrowing(table, about),
        "kernels": _kernels(table),
    }
