"""Designs for the coverage benchmarks, and each fitted rule's true value in them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

from itrmodels import IntLF, SepL
from tests.benchmarks import incomplete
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


def few_events(seed, n=None):
    rng = np.random.default_rng(seed)
    data = incomplete.patients(rng, n or 240)
    data = incomplete.with_means(data, expit(-3 + 0.5 * data.x1), expit(-4.4 + 0.5 * data.x2))
    data["y"] = rng.random(len(data)) < incomplete.received(data)
    return data if data.y.any() else few_events(seed + 10**7, n)


def _constant(seed, n=None):
    rng = np.random.default_rng(seed)
    data = incomplete.patients(rng, n or 400, p=10)
    main = data.x1 + np.abs(data.x2) + 0.5 * data.x3 * data.x4
    data = incomplete.with_means(data, main, main + 0.5)
    return data.assign(
        y=incomplete.received(data) + (1 + (data.x1 > 0)) * rng.normal(size=len(data))
    )


def _complete_cases(data, outcome):
    known = data[data.event | (data.time >= incomplete.HORIZON)]
    return known.assign(y=outcome(known.time)), {}


@dataclass(frozen=True)
class Scenario:
    """``ignoring`` gives the data and the options of an analysis that overlooks the problem."""

    draw: Callable
    formula: str = f"y ~ {incomplete.TERMS}"
    options: dict = field(default_factory=dict)
    ignoring: Callable = None

    def fit(self, seed, careless=False):
        data, formula, options = self.draw(seed), self.formula, self.options
        if careless:
            (data, options), formula = self.ignoring(data), Scenario.formula
        method = SepL if data.arm.nunique() == 2 else IntLF
        return method.from_formula(formula, data, "arm", comparator="B", **options).fit()


_CONSTANT = Design("similar", lambda x, s: x[0] + x[1] ** 2, lambda x, s: 0.5, n=(150, 200), p=5)
_SURV, _HORIZON = f"Surv(time, event) ~ {incomplete.TERMS}", incomplete.HORIZON
SCENARIOS = {
    "no effect": Scenario(*_two_arm(_NO_EFFECT)),
    "constant effect": Scenario(*_two_arm(_CONSTANT)),
    "constant effect, uneven noise": Scenario(_constant, _NO_EFFECT.formula),
    "weak effect, Table 1 noise": Scenario(*_two_arm(DESIGNS["Table 1 noise"])),
    "paper linear, rho 0.9": Scenario(*_two_arm(DESIGNS["paper linear, rho 0.9"])),
    "binary outcome": Scenario(binary),
    "few events": Scenario(few_events, options={"larger_is_better": False}),
    "three arms": Scenario(three_arms),
    "censoring, restricted mean": Scenario(
        incomplete.Weibull(incomplete.proportional).draw,
        _SURV,
        {"horizon": _HORIZON},
        partial(_complete_cases, outcome=lambda time: np.minimum(time, _HORIZON)),
    ),
    "censoring, survival, crossing hazards": Scenario(
        partial(
            incomplete.Weibull(incomplete.proportional, lambda d, b: 0.7 + 0.8 * b).draw,
            estimand="survival",
        ),
        _SURV,
        {"horizon": _HORIZON, "estimand": "survival"},
        partial(_complete_cases, outcome=lambda time: time >= _HORIZON),
    ),
    "30% dropout": Scenario(
        incomplete.dropout, options={"missing": "keep"}, ignoring=lambda d: (d, {})
    ),
    "randomized by cluster": Scenario(
        partial(incomplete.clustered, studies=2),
        options={"groups": "site"},
        ignoring=lambda d: (d, {}),
    ),
    "randomized within cluster": Scenario(
        partial(incomplete.clustered, within=True),
        options={"groups": "site"},
        ignoring=lambda d: (d, {}),
    ),
}


@cache
def _population(scenario):
    return dict(list(SCENARIOS[scenario].draw(10**6, 100_000).groupby("study")))


def _holds(table, name, quantity, truth):
    return table.lower[name, quantity] <= truth <= table.upper[name, quantity]


def covered(scenario, results, table):
    """For each rule: whether its value and benefit are covered, and the benefit is found."""
    direction = 1 if SCENARIOS[scenario].options.get("larger_is_better", True) else -1
    for name, rule in results.rules.items():
        new = _population(scenario)[name.split(":")[0]]
        minus, plus = (new[f"mean_{arm}"] for arm in rule.arms)
        chosen = rule.decision_function(new) >= 0
        value = np.where(chosen, plus, minus).mean()
        benefit = direction * (value - np.where(chosen, minus, plus).mean())
        yield (
            name,
            {
                "value covered": _holds(table, name, "value", value),
                "benefit covered": _holds(table, name, "benefit", benefit),
                "benefit declared non-zero": not _holds(table, name, "benefit", 0),
            },
        )


def jointly_covered(scenario, results):
    """The same for the choice among a multi-arm study's arms, with its gain over B."""
    ((name, new),) = _population(scenario).items()
    new, table = new.head(30_000), results.evaluate(joint=True).table
    value = _received(new.assign(arm=results.recommend(new).best)).mean()
    gain = value - new.mean_B.mean()
    value = gain + _population(scenario)[name].mean_B.mean()
    return f"{name}, joint", {
        "value covered": _holds(table, name, "value", value),
        "benefit covered": _holds(table, name, "gain[B]", gain),
        "benefit declared non-zero": not _holds(table, name, "gain[B]", 0),
    }
