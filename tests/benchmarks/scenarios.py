"""Designs for the coverage benchmarks, and each fitted rule's true value in them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.benchmarks.designs import DESIGNS, Design, correlated, gaussian

_NO_EFFECT = Design(
    "similar",
    lambda x, s: 7 + 5 * s + 2 * x[0] + x[5],
    lambda x, s: 0,
    n=(203, 337),
    covariates=correlated,
    noise=gaussian(6.3),
)


def _two_arm(design):
    def draw(seed, n=None):
        data = design.draw(seed, n and (n, n))
        other = data.main_effect - data.contrast / 2
        return data.assign(mean_A=other, mean_C=other, mean_B=other + data.contrast)

    return draw, design.formula


def _covariates(rng, n):
    return pd.DataFrame(rng.standard_normal((n, 5)), columns=[f"x{k}" for k in range(1, 6)])


def _received(data):
    return np.select([data.arm == arm for arm in "ABC"], [data[f"mean_{arm}"] for arm in "ABC"])


def binary(seed, n=None):
    rng, n = np.random.default_rng(seed), n or 250
    data = _covariates(rng, 2 * n).assign(study=np.repeat(["study1", "study2"], n))
    data["arm"] = np.where(rng.random(2 * n) < 0.5, "B", np.repeat(["A", "C"], n))
    base = -0.5 + 0.8 * data.x1 + 0.5 * data.x3
    data["mean_A"], data["mean_C"] = expit(base), expit(base + 0.2)
    data["mean_B"] = expit(base + 0.3 + 0.9 * data.x2 - 0.6 * data.x1)
    return data.assign(y=rng.random(2 * n) < _received(data))


def three_arms(seed, n=None):
    rng, n = np.random.default_rng(seed), n or 360
    data = _covariates(rng, n).assign(study="trial", arm=rng.choice(list("ABC"), n))
    data["mean_B"] = data.x1 + 0.5 * data.x3**2
    data["mean_A"] = data.mean_B - 0.1 - 0.6 * data.x2
    data["mean_C"] = data.mean_B - 0.5 * data.x2 + 0.3 * data.x4
    return data.assign(y=_received(data) + 1.2 * rng.standard_normal(n))


_FIVE = "y ~ x1 + x2 + x3 + x4 + x5"
SCENARIOS = {
    "no effect": _two_arm(_NO_EFFECT),
    "weak effect, Table 1 noise": _two_arm(DESIGNS["Table 1 noise"]),
    "paper linear, rho 0.9": _two_arm(DESIGNS["paper linear, rho 0.9"]),
    "binary outcome": (binary, _FIVE),
    "three arms": (three_arms, _FIVE),
}


@cache
def _population(scenario):
    return dict(list(SCENARIOS[scenario][0](10**6, 100_000).groupby("study")))


def covered(scenario, results, table):
    """A row of ``COLUMNS`` for each rule."""
    rows = []
    for name, rule in results.rules.items():
        new = _population(scenario)[name.split(":")[0]]
        minus, plus = (new[f"mean_{arm}"] for arm in rule.arms)
        chosen = rule.decision_function(new) >= 0
        value = np.where(chosen, plus, minus).mean()
        truths = {"value": value, "benefit": value - np.where(chosen, minus, plus).mean()}
        found = {quantity: table.loc[(name, quantity)] for quantity in truths}
        hits = [found[q]["lower"] <= truth <= found[q]["upper"] for q, truth in truths.items()]
        rejects = not found["benefit"]["lower"] <= 0 <= found["benefit"]["upper"]
        rows.append((scenario, name, *hits, rejects))
    return rows


COLUMNS = ["design", "rule", "value covered", "benefit covered", "benefit declared non-zero"]
