"""The proposals of the paper's Discussion: selection, fairness and a second outcome."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from itrmodels import SepL
from tests.benchmarks.designs import regret
from tests.benchmarks.harness import collect, markdown, rms

RUNS = 100
NEW_PATIENTS = 4000


def _formula(p):
    return "y ~ " + " + ".join(f"x{k + 1}" for k in range(p))


def _trial(rng, x, contrast, prognosis):
    """B's advantage is the ``contrast``."""
    frame = pd.DataFrame(x.T, columns=[f"x{k + 1}" for k in range(len(x))])
    plus, noise = rng.random(len(frame)) < 0.5, rng.standard_normal(len(frame))
    return frame.assign(
        arm=np.where(plus, "B", "A"),
        contrast=contrast,
        noise=noise,
        y=prognosis + (plus - 0.5) * contrast + noise,
    )


def _bowl(x):
    return 1 - 2 * (x[0] ** 2 + x[1] ** 2)


# The effect, the covariates that it depends on, and their correlation before they are uniform.
SHAPES = {
    "bowl": (_bowl, ["x1", "x2"], 0),
    "bowl, correlated": (_bowl, ["x1", "x2"], 0.6),
    "product": (lambda x: 3 * x[0] * x[1], ["x1", "x2"], 0),
    "wave and slope": (lambda x: np.sin(3 * x[0]) + x[1], ["x1", "x2"], 0),
    "three slopes and a saddle": (
        lambda x: 0.6 * (x[0] + x[1] - x[2]) + 1.5 * (x[3] ** 2 - x[4] ** 2),
        ["x1", "x2", "x3", "x4", "x5"],
        0,
    ),
}


def selection_trial(seed, n, shape):
    (effect, _, correlation), rng = SHAPES[shape], np.random.default_rng([seed, 21])
    own, common = rng.standard_normal((30, n)), rng.standard_normal(n)
    x = 2 * ndtr(np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common) - 1
    return _trial(rng, x, effect(x), x[2])


def selection(seed):
    for shape, (_, moderators, _) in SHAPES.items():
        model = SepL.from_formula(
            _formula(30), selection_trial(seed, 600, shape), "arm", kernel="rbf"
        )
        new = selection_trial(10**6, NEW_PATIENTS, shape)
        for preset in ("default", "paper"):
            row = {"shape": shape, "preset": preset}
            for name, l1_ratio in (("plain", 0), ("selected", 1)):
                start = time.process_time()
                results = model.fit(preset=preset, l1_ratio=l1_ratio)
                row[f"{name} time"] = time.process_time() - start
                row[name] = regret(new.contrast, results.decision_function(new))
            kept = results._analysis.fit.rules[0].decision.kernel.inverse_scale > 0
            count = len(moderators)
            yield row | {"moderators kept": kept[:count].sum(), "others kept": kept[count:].sum()}


def selection_table(rows):
    by_design = rows.groupby(["shape", "preset"], sort=False)
    table, means = by_design[["plain", "selected"]].agg(rms), by_design.mean()
    table["ratio"] = table.selected / table.plain
    table = table.join(means[["moderators kept", "others kept"]])
    table["time"] = means["selected time"] / means["plain time"]
    return markdown(table, ["{:.3f}"] * 2 + ["{:.2f}"] + ["{:.1f}"] * 3)


PARTS = {"selection": (selection, selection_table)}


def _listed(name, seed):
    return list(PARTS[name][0](seed))


def run(runs, jobs):
    return {
        name: table(collect(partial(_listed, name), runs, jobs))
        for name, (_, table) in PARTS.items()
    }
