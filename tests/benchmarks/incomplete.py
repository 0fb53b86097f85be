"""Synthetic trials with censoring, dropout or clusters. ``mean_<arm>`` holds the true means."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

COLUMNS = [f"x{k}" for k in range(1, 6)]
TERMS = " + ".join(COLUMNS)
HORIZON = 2.0


def patients(rng, n, studies=1, p=5):
    """Covariates, and arm B against A, or against C in a second study."""
    data = pd.DataFrame(rng.standard_normal((n * studies, p))).rename(columns=lambda k: f"x{k + 1}")
    data["study"] = np.repeat([f"study{s + 1}" for s in range(studies)], n)
    return data.assign(
        arm=np.where(rng.random(len(data)) < 0.5, "B", np.repeat(["A", "C"][:studies], n))
    )


def with_means(data, other, shared):
    return data.assign(mean_A=other, mean_C=other, mean_B=shared, contrast=shared - other)


def received(data):
    return np.where(data.arm == "B", data.mean_B, data.mean_A)


@dataclass(frozen=True)
class Weibull:
    """Survival is exp(-exp(log_rate) t^shape). Both take the frame, and 1 for arm B or else 0.

    Censoring depends on the arm and on prognosis.
    """

    log_rate: object
    shape: object = lambda d, b: 1.0
    n: int = 400
    p: int = 5
    studies: int = 1

    def truth(self, data, b, estimand):
        times = (
            np.array([HORIZON])
            if estimand == "survival"
            else (np.arange(100) + 0.5) * HORIZON / 100
        )
        rate, shape = (
            np.reshape(np.asarray(f(data, b)), (-1, 1)) for f in (self.log_rate, self.shape)
        )
        alive = np.exp(-np.exp(rate) * times**shape).mean(axis=1)
        return alive * (1.0 if estimand == "survival" else HORIZON)

    def draw(self, seed, n=None, estimand="rmst"):
        rng = np.random.default_rng(seed)
        data = patients(rng, n or self.n, self.studies, self.p)
        b, draws = (data.arm == "B") * 1, rng.exponential(size=(2, len(data)))
        time = (draws[0] / np.exp(self.log_rate(data, b))) ** (1 / self.shape(data, b))
        end = draws[1] / np.exp(-1.6 + 0.6 * data.x1 + 0.4 * b - 0.3 * b * data.x2)
        data = data.assign(time=np.minimum(time, end), event=time <= end)
        return with_means(data, *(self.truth(data, arm, estimand) for arm in (0, 1)))


def proportional(d, b):
    return -0.8 + 0.7 * d.x1 + 0.3 * d.x3 + (b - 0.5) * (-0.1 - 0.6 * d.x2 + 0.4 * d.x1)


@dataclass(frozen=True)
class Competing:
    """Constant hazards of an event (status 1) and of a competing one (2), which arm B raises.

    Censoring is at random on arm A. On B it depends by ``loss_slope`` on ``x1``, which predicts
    both events.
    """

    loss_slope: float = 0.6
    n: int = 400

    @staticmethod
    def rates(d, b):
        event = -1.0 + 0.6 * d.x1 + (b - 0.5) * (-0.2 - 0.7 * d.x2)
        return np.exp(event), np.exp(-1.6 - 0.6 * d.x1 + 0.4 * d.x3 + 0.6 * b)

    def truth(self, data, b, estimand):
        event, rival = self.rates(data, b)
        either = event + rival
        ended = -np.expm1(-either * HORIZON)
        if estimand == "survival":
            return 1 - event / either * ended
        return HORIZON - event / either * (HORIZON - ended / either)

    def draw(self, seed, n=None, estimand="rmst"):
        rng = np.random.default_rng(seed)
        data = patients(rng, n or self.n, p=3)
        b = (data.arm == "B") * 1
        loss = np.exp(-1.5 + b * (0.4 + self.loss_slope * data.x1))
        times = rng.exponential(1 / np.array([loss, *self.rates(data, b)]))
        data = data.assign(time=times.min(axis=0), status=times.argmin(axis=0))
        return with_means(data, *(self.truth(data, arm, estimand) for arm in (0, 1)))


def dropout(seed, n=None):
    """About 30% of outcomes are missing, more on B and with a good prognosis."""
    rng = np.random.default_rng(seed)
    data = patients(rng, n or 400)
    main, contrast = data.x1 + 0.5 * data.x3**2, 0.2 + 0.7 * data.x2 - 0.4 * data.x1
    data = with_means(data, main - contrast / 2, main + contrast / 2)
    b, y = data.arm == "B", received(data) + rng.standard_normal(len(data))
    lost = rng.random(len(data)) < expit(-1.3 + 0.6 * b + (0.3 + 0.6 * b) * data.x1 + 0.3 * data.x2)
    return data.assign(y=np.where(lost, np.nan, y))


def clustered(seed, n=None, within=False, studies=1):
    """30 to 50 sites of unequal size in each study. ``x5`` belongs to the site."""
    rng, frames = np.random.default_rng(seed), []
    for s in range(studies):
        sites = n // 12 if n else rng.integers(30, 51)
        site = np.repeat(np.arange(sites), np.ceil(rng.lognormal(2.2, 0.6, sites)).astype(int))
        data, (level, effect, trait) = (
            patients(rng, len(site)),
            rng.standard_normal((3, sites))[:, site],
        )
        b = data.arm == "B" if within else (rng.permutation(sites) % 2 == 1)[site]
        data = data.assign(
            site=site, x5=trait, arm=np.where(b, "B", "AC"[s]), study=f"study{s + 1}"
        )
        main = data.x1 + 0.4 * data.x5 + 0.5 * level
        contrast = 0.2 + 0.6 * data.x2 + 0.3 * data.x5 + 0.5 * within * effect
        data = with_means(data, main - contrast / 2, main + contrast / 2)
        frames.append(data.assign(y=received(data) + rng.standard_normal(len(data))))
    return pd.concat(frames, ignore_index=True)
