"""Each extension doing its job, against a known truth."""

import numpy as np
import pandas as pd

from itrmodels import IntLF, SepL
from tests.benchmarks.designs import regret
from tests.benchmarks.harness import collect, rms

RUNS = 100
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
PRESETS = ("default", "paper")
# Options, and the price at which the best rule would give B. The contrast is N(0.1, 0.7).
LIMITED = {
    "Cost of 0.5 (best share 0.316)": ({"cost": {"B": 0.5}}, 0.5),
    "Budget of 0.2": ({"budget": {"B": 0.2}}, 0.1 + 0.8416 * np.sqrt(0.7)),
}


def trial(rng, n, contrast, study="local", other="A", shift=0.0):
    x = pd.DataFrame(rng.standard_normal((n, 5)), columns=[f"x{k}" for k in range(1, 6)])
    x["x1"] += shift
    shared, effect = rng.random(n) < 0.5, contrast(x)
    y = x.x3 + (shared - 0.5) * effect + rng.standard_normal(n)
    return x.assign(study=study, arm=np.where(shared, "B", other), y=y, contrast=effect)


def agreeing(x):
    return 0.1 + 0.6 * x.x1 - 0.5 * x.x2 + 0.3 * x.x4


def curved(x):
    return 1.5 - (x.x1 - 0.3) ** 2 + 0.5 * x.x2


def network(rng):
    """A local trial, two donors that agree with it and one that is opposed."""
    return pd.concat(
        [
            trial(rng, 120, agreeing),
            trial(rng, 200, agreeing, "good 1", "C"),
            trial(rng, 200, agreeing, "good 2", "D"),
            trial(rng, 200, lambda x: -agreeing(x), "opposed", "E"),
        ]
    )


def one_run(seed):
    rng, rows = np.random.default_rng(seed), []

    def record(what, preset, fit, new):
        rows.append((what, preset, regret(new.contrast, fit.decision_function(new, "local"))))

    studies, new = network(rng), trial(rng, 10_000, agreeing)
    source, target = trial(rng, 600, curved), trial(rng, 10_000, curved, shift=1.0)
    single = trial(rng, 600, agreeing)
    for preset in PRESETS:
        for method in (SepL, IntLF):
            fit = method.from_formula(FORMULA, studies, "arm").fit(preset=preset)
            record(f"Four studies: regret of {method.__name__}", preset, fit, new)
        for donor, verdict in fit.similarity.verdict["local"].items():
            right = verdict == ("opposed" if donor == "opposed" else "alike")
            rows.append((f"Four studies: share of right verdicts on donor {donor}", preset, right))
        for label, given in (("without", None), ("with", target.head(1000))):
            fit = SepL.from_formula(FORMULA, source, "arm", target=given).fit(preset=preset)
            record(f"Shifted target: regret {label} `target=`", preset, fit, target)
        for label, (options, price) in LIMITED.items():
            fit = SepL.from_formula(FORMULA, single, "arm").fit(preset=preset, **options)
            treated, net = fit.decision_function(new) >= 0, new.contrast - price
            rows.append((f"{label}: regret", preset, regret(net, treated - 0.5)))
            rows.append((f"{label}: share of new patients given B", preset, treated.mean()))
    return rows


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["measure", "preset", "result"]).astype({"result": float})
    groups = rows.groupby(["measure", "preset"], sort=False).result
    table = groups.apply(lambda r: rms(r) if "regret" in r.name[0] else r.mean())
    return {"extensions": table.unstack().loc[rows.measure.unique(), list(PRESETS)]}
