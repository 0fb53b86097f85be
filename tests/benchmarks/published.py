"""Synthetic designs that others published, each with its true effect.

Covariates are uniform on the unit cube, or standard normal. In the formulas, ``x[1]`` is the first.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri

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
    is_normal: bool = False
    reserved: bool = False

    @property
    def columns(self):
        return [f"x{k + 1}" for k in range(self.p)]

    def draw(self, seed, n=None):
        rng, n = np.random.default_rng(seed), n or self.n
        frame = pd.DataFrame(
            _covariates(rng.random((n, self.p)), self.is_normal), columns=self.columns
        )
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


def _covariates(uniform, is_normal):
    return ndtri(uniform) if is_normal else uniform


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


# Nie and Wager (2021), Wager and Athey (2018), and Athey, Tibshirani and Wager (2019)


def _scaled(mean_outcome, effect, propensity, effect_sd, **options):
    """The effect gets this SD, and the mean outcome SD 1, unless they are constant."""

    @cache
    def spreads():
        grid = stats.qmc.Sobol(6, scramble=False).random_base2(16)
        x = _numbered(_covariates(grid + 2**-17, True) if options.get("is_normal") else grid)
        return mean_outcome(x).std(), effect(x).std()

    def means(x):
        level = mean_outcome(x) / (spreads()[0] or 1.0)
        tau = effect(x) * (effect_sd / spreads()[1] if spreads()[1] else 1)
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


def _even(x):
    return np.full(len(x[1]), 0.5)


def _humped(x):
    return (1 + 20 * x[1] * (1 - x[1]) ** 3) / 4


def _steps(x):
    return (1 + expit(20 * (x[1] - 1 / 3))) * (1 + expit(20 * (x[2] - 1 / 3)))


def _two_steps(effect_sd):
    return _scaled(lambda x: _steps(x) / 2, _steps, _even, effect_sd, estimated_propensity=False)


def _on_a_slope(effect, effect_sd):
    return _scaled(lambda x: 2 * x[1] - 1 + _humped(x) * effect(x), effect, _humped, effect_sd)


def _peak(effect_sd):
    def effect(x):
        return 4 * expit(12 * (x[1] - 0.5)) * expit(12 * (x[2] - 0.5))

    return _scaled(
        lambda x: effect(x) / 2, effect, _even, effect_sd, estimated_propensity=False, reserved=True
    )


def _setup(baseline, effect, propensity, effect_sd, **options):
    def mean_outcome(x):
        return baseline(x) + (propensity(x) - 0.5) * effect(x)

    return _scaled(mean_outcome, effect, propensity, effect_sd, is_normal=True, **options)


def _setup_b(effect_sd):
    return _setup(
        lambda x: np.maximum(x[1] + x[2], x[3]).clip(0) + (x[4] + x[5]).clip(0),
        lambda x: x[1] + np.logaddexp(0, x[2]),
        _even,
        effect_sd,
        estimated_propensity=False,
    )


def _setup_c():
    return _setup(
        lambda x: 2 * np.logaddexp(0, x[1] + x[2] + x[3]),
        lambda x: 1 + 0 * x[1],
        lambda x: expit(-x[2] - x[3]),
        None,
    )


def _setup_d(effect_sd):
    def arms(x):
        return np.array([x[4] + x[5], x[1] + x[2] + x[3]]).clip(0)

    return _setup(
        lambda x: arms(x).mean(axis=0),
        lambda x: arms(x)[1] - arms(x)[0],
        lambda x: 1 / (1 + np.exp(-x[1]) + np.exp(-x[2])),
        effect_sd,
    )


# Athey and Imbens (2016), as grf generates them


def _randomized(baseline, effect, effect_sd):
    def mean_outcome(x):
        return baseline(x) + effect(x) / 2

    options = {"is_normal": True, "estimated_propensity": False, "reserved": True}
    return _scaled(mean_outcome, effect, _even, effect_sd, **options)


def _one_slope(effect_sd):
    return _randomized(lambda x: x[1] / 2 + x[2], lambda x: x[1] / 4, effect_sd)


def _two_hinges(effect_sd):
    return _randomized(
        lambda x: (x[1] + x[2]) / 2 + x[3] + x[4] + x[5] + x[6],
        lambda x: (x[1].clip(0) + x[2].clip(0)) / 2,
        effect_sd,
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


def _weibull_survival():
    def rate(x, w):
        return np.exp(x[1] + (x[2] - 0.5) * w)

    def restricted_mean(x, w, horizon):
        reach = rate(x, w) * np.sqrt(horizon)
        return 2 * (1 - (1 + reach) * np.exp(-reach)) / rate(x, w) ** 2

    return _survival(
        restricted_mean,
        lambda rng, x, w: rng.exponential(1 / rate(x, w)) ** 2,
        lambda rng, x, w: rng.uniform(0, 3, len(w)),
        _humped,
        2,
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
FURTHER = {
    "survival 1, 5,000 patients": replace(PUBLISHED["survival 1"], n=5000),
    **{f"setup B, effect SD {sd:g}": _setup_b(sd) for sd in (0.1, 1)},
    **{f"confounded steps, effect SD {sd:g}": _on_a_slope(_steps, sd) for sd in (0.1, 1)},
    "no effect, confounded": _on_a_slope(lambda x: 0 * x[1], None),
    "setup C, constant effect": _setup_c(),
    **{f"setup D, effect SD {sd:g}": _setup_d(sd) for sd in (0.1, 1)},
    "survival 2": _weibull_survival(),
    **{f"peak, effect SD {sd:g}": _peak(sd) for sd in (0.1, 1)},
    **{f"one slope, effect SD {sd:g}": _one_slope(sd) for sd in (0.1, 1)},
    **{f"two hinges, effect SD {sd:g}": _two_hinges(sd) for sd in (0.1, 1)},
}
