"""Regret with censored outcomes, against a Cox model, and with gaps in the covariates."""

import numpy as np

from itrmodels import IntLF, SepL
from tests.benchmarks.designs import DESIGNS, regret
from tests.benchmarks.harness import collect, rms
from tests.benchmarks.incomplete import HORIZON, Weibull, proportional

RUNS = 400


def _dense(d, b):
    return (
        -0.8
        + 0.5 * d.x1
        - 0.4 * d.x4
        + (b - 0.5) * 0.25 * (d.x1 - d.x2 + d.x3 + d.x5 - d.x6 + d.x7)
    )


def _curved(d, b):
    return -1.3 + 0.5 * d.x1**2 + 0.6 * np.abs(d.x3) + (b - 0.5) * (0.1 - 0.7 * d.x2 + 0.5 * d.x1)


CENSORED = {
    "proportional, sparse": Weibull(proportional, p=10),
    "proportional, dense": Weibull(_dense, p=8),
    "proportional, curved prognosis": Weibull(_curved, p=8),
    "crossing hazards": Weibull(proportional, lambda d, b: 0.6 + 1.2 * b, p=8),
    "shape varies with a covariate": Weibull(
        proportional, lambda d, b: np.exp(0.5 * (2 * b - 1) * np.tanh(d.x4)), p=8
    ),
    "proportional, two similar trials": Weibull(proportional, n=250, p=8, studies=2),
}
GAPPY = ["dense weak effects", "skewed and binary covariates", "shifted covariates"]
POPULATIONS = {}


def cox(data, columns):
    """A Cox model with every arm-by-covariate term. Its rule is the sign of the log ratio."""
    from lifelines import CoxPHFitter

    b = (data.arm == "B") - 0.5
    terms = data[columns].join(data[columns].mul(b, axis=0).add_prefix("b")).assign(b=b)
    coef = CoxPHFitter().fit(terms.join(data[["time", "event"]]), "time", "event").params_
    return lambda new: (
        -coef["b"] - new[columns].to_numpy() @ coef[[f"b{c}" for c in columns]].to_numpy()
    )


def _population(name, draw):
    if name not in POPULATIONS:
        POPULATIONS[name] = draw().query("study == 'study1'")
    return POPULATIONS[name]


def one_run(seed):
    rows = []
    for name, design in CENSORED.items():
        data, columns = design.draw(seed), [f"x{k + 1}" for k in range(design.p)]
        new = _population(name, lambda design=design: design.draw(10**6, 4000))
        method, formula = (
            (SepL, IntLF)[design.studies - 1],
            f"Surv(time, event) ~ {' + '.join(columns)}",
        )
        results = method.from_formula(formula, data, "arm", horizon=HORIZON).fit()
        peer = cox(data[data.study == "study1"], columns)
        rows.append((name, "ours", regret(new.contrast, results.decision_function(new, "study1"))))
        rows.append((name, "Cox", regret(new.contrast, peer(new))))
    for name in GAPPY:
        design = DESIGNS[name]
        data, new = design.draw(seed), _population(name, design.population)
        gaps = np.random.default_rng([seed, 1]).random(data[design.columns].shape) < 0.15
        data[design.columns] = data[design.columns].mask(gaps)
        for missing in ("keep", "drop"):
            try:
                results = IntLF.from_formula(design.formula, data, "arm", missing=missing).fit()
            except ValueError:  # dropping left too few patients; such runs do not count against it
                continue
            rows.append(
                (name, missing, regret(new.contrast, results.decision_function(new, "study1")))
            )
    return rows


def _table(table, ours, theirs):
    table = table[[ours, theirs]].dropna()
    table["ratio"] = table[ours] / table[theirs]
    return table


def run(runs, jobs):
    rows = collect(one_run, runs, jobs, ["design", "method", "regret"])
    table = rows.pivot_table("regret", "design", "method", rms, sort=False)
    return {"censoring": _table(table, "ours", "Cox"), "gaps": _table(table, "keep", "drop")}
