"""How often a study's adjusted interval holds its true marginal effect, for each measure."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from itrmodels import SepL
from itrmodels._meta.survival import Cox
from tests.benchmarks.harness import collect

RUNS, STUDIES = 200, 10  # so 2,000 intervals for each design and measure
HORIZON = 1.0
_RISKS = ["difference", "risk_ratio", "odds_ratio"]
_TIME, _BY_HORIZON = "Surv(time, event)", {"horizon": HORIZON, "estimand": "survival"}
# By name: the patients in a study, the outcome, the measures, and the model's options.
DESIGNS = {
    "continuous": (200, "y", ["difference", "smd"], {}),
    "continuous, 40 patients": (40, "y", ["difference", "smd"], {}),
    "continuous, 30 clusters": (300, "y", ["difference", "smd"], {"groups": "cluster"}),
    "binary": (300, "good", _RISKS, {}),
    "binary, dropout": (300, "observed", _RISKS, {"missing": "keep"}),
    "binary, propensity that varies": (300, "good", _RISKS, {"propensity": "p"}),
    "time": (300, _TIME, [*_RISKS, "hazard_ratio"], _BY_HORIZON),
    "restricted mean time": (300, _TIME, ["difference"], {"horizon": HORIZON}),
    "time, 30 clusters": (300, _TIME, ["hazard_ratio"], _BY_HORIZON | {"groups": "cluster"}),
    "time, propensity that varies": (
        300,
        _TIME,
        ["hazard_ratio"],
        _BY_HORIZON | {"propensity": "p"},
    ),
}


def trial(rng, n, options):
    """Synthetic patients, whose covariates are prognostic and moderate the effect of A."""
    x, cluster = rng.standard_normal((3, n)), np.arange(n) // 10
    chance = expit(0.7 * x[0]) if "propensity" in options else np.full(n, 0.5)
    is_a, shared = rng.random(n) < chance, 0
    if "groups" in options:
        is_a, shared = cluster % 2 == 0, 0.4 * rng.standard_normal(n // 10)[cluster]
    linear = x[0] + 0.5 * x[1] ** 2 - 0.5 + is_a * (0.5 + 0.4 * x[2]) + shared
    good = 1.0 * (rng.random(n) < expit(linear - 1))
    death, end = rng.exponential(np.exp(0.5 + 0.8 * linear)), rng.uniform(0, 4, n)
    return pd.DataFrame(x.T, columns=["x1", "x2", "x3"]).assign(
        arm=np.where(is_a, "A", "B"),
        p=np.where(is_a, chance, 1 - chance),
        cluster=cluster,
        y=linear + rng.standard_normal(n),
        good=good,
        observed=np.where(rng.random(n) < expit(1.5 + 0.7 * x[0] * is_a), good, np.nan),
        death=death,
        time=np.minimum(death, end),
        event=death <= end,
    )


@cache
def truths(name):
    """From two million patients who were randomized evenly and all followed up."""
    _, outcome, _, options = DESIGNS[name]
    data = trial(np.random.default_rng(10**6), 2 * 10**6, options.keys() & {"groups"})
    y = {"y": data.y, _TIME: data.death.clip(upper=HORIZON)}.get(outcome, data.good)
    if options.get("estimand") == "survival":
        y = 1.0 * (data.death > HORIZON)
    mean = y.groupby(data.arm).mean().to_numpy()
    true = {"difference": mean[0] - mean[1]}
    if outcome == "y":
        return true | {"smd": true["difference"] / np.sqrt(y.groupby(data.arm).var().mean())}
    risk = 1 - mean if outcome == _TIME else mean
    true |= {"risk_ratio": risk[0] / risk[1], "odds_ratio": np.exp(logit(risk) @ [1, -1])}
    if outcome == _TIME:
        arrays = data.time.to_numpy(), data.event.to_numpy(), 1 * (data.arm == "B").to_numpy()
        true["hazard_ratio"] = np.exp(Cox.fit(*arrays, np.ones(len(data))).log_hazard @ [1, -1])
    return true


def one_run(seed):
    rng, rows = np.random.default_rng([seed, 31]), []
    for name, (n, outcome, measures, options) in DESIGNS.items():
        data = {f"s{k}": trial(rng, n, options) for k in range(STUDIES)}
        model = SepL.from_formula(f"{outcome} ~ x1 + x2 + x3", data, "arm", pool=True, **options)
        results = model.fit(lam=1)
        for measure in measures:
            adjusted, raw = (
                results.average_effects(measure=measure, adjust=adjust).table.iloc[:STUDIES]
                for adjust in (True, False)
            )
            truth = truths(name)[measure]
            covered = (adjusted.lower <= truth) & (truth <= adjusted.upper)
            rows.append((name, measure, covered.mean(), (adjusted.se / raw.se).mean()))
    return rows


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["design", "measure", "covered", "SE over the raw one"])
    return {"average_coverage": rows.groupby(["design", "measure"], sort=False).mean()}
