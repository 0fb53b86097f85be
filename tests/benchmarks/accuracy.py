"""Regret of the default against the peers, its own SepL, the printed algorithm and pooling."""

import numpy as np

from itrmodels import IntLF, SepL
from tests.benchmarks.designs import DESIGNS, regret
from tests.benchmarks.harness import collect, markdown, rms
from tests.benchmarks.peer_regret import peer_regret, population
from tests.benchmarks.peers import PEERS

RUNS = 40


def one_run(seed):
    rows = []
    for name, design in DESIGNS.items():
        data = design.draw(seed)
        options = {"kernel": design.kernel}
        if design.confounded:
            options["propensity"] = design.formula.removeprefix("y")
        pooled = data.assign(study="both", arm=data.arm.replace("C", "A"))
        model = IntLF.from_formula(design.formula, data, "arm", **options)
        fits = {
            "IntLF": model.fit(),
            "SepL": SepL.from_formula(design.formula, data, "arm", **options).fit(),
            "paper IntLF": model.fit(preset="paper"),
            "pooled": SepL.from_formula(design.formula, pooled, "arm", **options).fit(),
        }
        if design.kernel == "rbf":
            fits["linear IntLF"] = IntLF.from_formula(design.formula, data, "arm").fit()
        for study, new in population(name).items():
            for method, fit in fits.items():
                decision = fit.decision_function(new, "both" if method == "pooled" else study)
                rows.append((name, study, method, regret(new.contrast, decision)))
        rows += peer_regret(name, seed)
    return rows


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["design", "study", "method", "regret"])
    rows["study"] = rows.study.str[-1]
    table = rows.pivot_table("regret", ["design", "study"], "method", rms).loc[list(DESIGNS)]
    best = table[list(PEERS)].min(axis=1)
    table["to best peer"], table["to SepL"] = table["IntLF"] / best, table["IntLF"] / table["SepL"]
    designs = [DESIGNS[name] for name, _ in table.index]
    relation = np.array([design.relation for design in designs])
    reserved = np.array([design.reserved for design in designs])

    def geometric(ratios):
        return f"{np.exp(np.log(ratios).mean()):.2f}"

    def cases(ratios):
        return "; ".join(f"{d}, study {s} ({r:.2f})" for (d, s), r in ratios.items()) or "none"

    to_peer, to_own = table["to best peer"], table["to SepL"]
    similar, conflict = to_own[relation == "similar"], to_own[relation == "conflict"]
    linear = (table["linear IntLF"] / best).dropna()
    findings = [
        f"- Ratio to the best peer (target: geometric mean at most 0.6, none above 1.15): "
        f"geometric mean **{geometric(to_peer)}**, and {geometric(to_peer[reserved])} in the "
        f"reserved designs alone. The largest is **{to_peer.max():.2f}**.",
        f"- **We lose to a peer in:** {cases(to_peer[to_peer > 1])}.",
        f"- Ratio to our SepL where studies are similar (target: at most 0.85): geometric mean "
        f"**{geometric(similar)}**. Above 0.85: {cases(similar[similar > 0.85])}.",
        f"- Ratio to our SepL where they conflict (target: at most 1.10): the largest is "
        f"**{conflict.max():.2f}**.",
        f"- The linear kernel on the curved designs, as a ratio to the best peer: {cases(linear)}.",
    ]
    marks = {
        name: f"{name} ({design.relation}{', RBF' * (design.kernel == 'rbf')})"
        + " †" * design.reserved
        for name, design in DESIGNS.items()
    }
    columns = ["IntLF", "SepL", "paper IntLF", "pooled", *PEERS, "to best peer", "to SepL"]
    shown = table[columns].rename(marks, level="design")
    return "\n".join([*findings, "", markdown(shown, ["{:.3f}"] * 8 + ["{:.2f}"] * 2)])
