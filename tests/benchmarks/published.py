"""Synthetic designs that others published, each with its true effect.

Covariates are uniform on the unit cube. In the formulas, ``x[1]`` is the first of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

from itrmodels import IntLF, SepL

CONTROL = "arm0"


@dataclass(frozen=True)
class Published:
    """``means`` and ``chances`` give a row for each arm. ``outcome(rng, x, arm)`` draws columns,
    and by default adds normal noise to the mean."""

    means: Callable
    chances: Callable
    n: int = 600
    p: int = 10
    noise: float = 1.0
    outcome: Callable = None
    response: str = "y"
    estimated_propensity: bool = True
    method: type = SepL
    options: dict = field(default_factory=dict)

    @property
    def columns(self):
        return [f"x{k + 1}" for k in range(self.p)]

    def draw(self, seed, n=None):
        rng, n = np.random.default_rng(seed), n or self.n
        frame = pd.DataFrame(rng.random((n, self.p)), columns=self.columns)
        x = _numbered(frame.to_numpy())
        chances = self.chances(x)
        arm = (rng.random(n) > np.cumsum(chances, axis=0)[:-1]).sum(axis=0)
        if self.outcome:
            columns = self.outcome(rng, x, arm)
        else:
            columns = {"y": np.choose(arm, self.means(x)) + self.noise * rng.standard_normal(n)}
        return frame.assign(arm=[f"arm{a}" for a in arm], p=np.choose(arm, chances), **columns)

    def horizon(self, data):
        """The published one, or else the last time to which both arms were followed."""
        return min(self.options["horizon"], data.groupby("arm").time.max().min())

    def effect(self, patients, arms, data=None):
        """The true advantage of ``arms[1]`` over ``arms[0]``, at the horizon for ``data``."""
        x = _numbered(patients[self.columns].to_numpy())
        censored = "horizon" in self.options and data is not None
        means = self.means(x, self.horizon(data)) if censored else self.means(x)
        first, second = (means[int(arm.removeprefix("arm"))] for arm in arms)
        return second - first

    def model(self, data, **options):
        terms = "~ " + " + ".join(self.columns)
        given = {"comparator": CONTROL} | self.options
        if self.estimated_propensity:
            given["propensity"] = terms
        if "horizon" in given:
            given["horizon"] = self.horizon(data)
        return self.method.from_formula(f"{self.response} {terms}", data, "arm", **given | options)


def _numbered(x):
    return dict(enumerate(x.T, 1))


def _two_arms(propensity):
    return lambda x: np.array([1 - propensity(x), propensity(x)])


# Zhou, Athey and Wager (2023)


def _region(x):
    box = (x[5] < 0.6) & (x[7] > 0.35)
    corners = ((x[5] / 0.6) ** 2 + (x[7] / 0.35) ** 2 < 1) | (
        ((1 - x[5]) / 0.4) ** 2 + ((1 - x[7]) / 0.35) ** 2 < 1
    )
    return np.select([box, corners], [0, 2], 1)


def _by_region(*rows):
    return lambda x: np.array(rows)[_region(x)].T


# Nie and Wager (2021), and Wager and Athey (2018)


def _scaled(mean_outcome, effect, propensity, effect_sd, **options):
    """The effect gets this SD. The mean outcome, unless it is constant, gets SD 1."""

    @cache
    def spreads():
        x = _numbered(stats.qmc.Sobol(5, scramble=False).random_base2(16))
        return mean_outcome(x).std(), effect(x).std()

    def means(x):
        level = mean_outcome(x) / (spreads()[0] or 1.0)
        tau = effect_sd * effect(x) / spreads()[1]
        return np.array([level + (w - propensity(x)) * tau for w in (0, 1)])

    return Published(means, _two_arms(propensity), **options)


def _confounded(effect_sd):
    def wave(x):
        return np.sin(np.pi * x[1] * x[2])

    def propensity(x):
        return np.clip(wave(x), 0.1, 0.9)

    def effect(x):
        return (x[1] + x[2]) / 2

    def mean_outcome(x):
        baseline = wave(x) + 2 * (x[3] - 0.5) ** 2 + x[4] + x[5] / 2
        return baseline + (propensity(x) - 0.5) * effect(x)

    return _scaled(mean_outcome, effect, propensity, effect_sd)


def _two_steps(effect_sd):
    def step(u):
        return 1 + expit(20 * (u - 1 / 3))

    return _scaled(
        lambda x: 0 * x[1],
        lambda x: step(x[1]) * step(x[2]),
        lambda x: np.full(len(x[1]), 0.5),
        effect_sd,
        estimated_propensity=False,
    )


# Cui, Kosorok, Sverdrup, Wager and Zhu (2023)


def _survival(restricted_mean, event, end, propensity, horizon):
    def outcome(rng, x, arm):
        time, lost = event(rng, x, arm), end(rng, x, arm)
        return {"time": np.minimum(time, lost), "event": time <= lost}

    return Published(
        lambda x, until=horizon: np.array([restricted_mean(x, w, until) for w in (0, 1)]),
        _two_arms(propensity),
        p=5,
        outcome=outcome,
        response="Surv(time, event)",
        options={"horizon": horizon},
    )


def _humped(x):
    return (1 + 20 * x[1] * (1 - x[1]) ** 3) / 4


def _lognormal_survival():
    def location(x, w):
        low, root = x[1] < 0.5, np.sqrt(x[2])
        return -1.85 - 0.8 * low + 0.7 * root + 0.2 * x[3] + w * (0.7 - 0.4 * low - 0.4 * root)

    def restricted_mean(x, w, horizon):
        reach = np.log(horizon) - location(x, w)
        return np.exp(location(x, w) + 0.5) * ndtr(reach - 1) + horizon * ndtr(-reach)

    def end(rng, x, w):
        low, root = x[1] < 0.5, np.sqrt(x[2])
        rate = np.exp(-1.75 - 0.5 * root + 0.2 * x[3] + w * (1.15 + 0.5 * low - 0.3 * root))
        return np.sqrt(rng.exponential(1 / rate))

    return _survival(
        restricted_mean, lambda rng, x, w: rng.lognormal(location(x, w)), end, _humped, 1.5
    )


def _poisson_survival(mean, follow_up, propensity, horizon):
    return _survival(
        lambda x, w, horizon: sum(stats.poisson.sf(t, mean(x, w)) for t in range(horizon)),
        lambda rng, x, w: rng.poisson(mean(x, w)),
        lambda rng, x, w: rng.poisson(follow_up + np.logaddexp(0, x[3])),
        propensity,
        horizon,
    )


PUBLISHED = {
    "three arms": Published(
        _by_region((3, 2, 1), (1.5, 2, 1.5), (-1.5, 0, 1.5)),
        _by_region((0.2, 0.6, 0.2), (0.2, 0.6, 0.2), (0.4, 0.2, 0.4)),
        n=1000,
        noise=2.0,
        estimated_propensity=False,
        method=IntLF,
        options={"propensity": "p"},
    ),
    "confounded, effect SD 0.1": _confounded(0.1),
    "confounded, effect SD 1": _confounded(1.0),
    "two steps, effect SD 0.1": _two_steps(0.1),
    "two steps, effect SD 1": _two_steps(1.0),
    "survival 1": _lognormal_survival(),
    "survival 3": _poisson_survival(
        lambda x, w: 6 + x[2] ** 2 + x[3] + 2 * w * (np.sqrt(x[1]) - 0.3), 12, _humped, 15
    ),
    "survival 4": _poisson_survival(
        lambda x, w: x[2] + x[3] + w * np.maximum(x[1] - 0.3, 0),
        1,
        lambda x: expit(x[1]) * expit(x[2]),
        3,
    ),
}
