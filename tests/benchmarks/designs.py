"""Synthetic two-study designs with known contrasts.

The ``reserved`` designs played no part in choosing the defaults.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from itrmodels import datasets

POPULATION = 4000


def normal(rng, n, p):
    return rng.standard_normal((n, p))


def correlated(rng, n, p):
    return np.sqrt(0.5) * (rng.standard_normal((n, 1)) + rng.standard_normal((n, p)))


def mixed(rng, n, p):
    """Correlated columns that cycle through skewed, binary and normal."""
    x = correlated(rng, n, p)
    x[:, 0::3] = np.exp(0.7 * x[:, 0::3]) - 1.28
    x[:, 1::3] = x[:, 1::3] > 0.4
    return x


def uniform(rng, n, p):
    return rng.uniform(-1.73, 1.73, (n, p))


@dataclass(frozen=True)
class Design:
    """``main`` and ``contrast`` take the transposed covariates and the study, 0 or 1.

    ``outcome`` draws around given means, in place of added ``noise``. ``shift`` moves the
    second study's covariates.
    """

    relation: str
    main: Callable = None
    contrast: Callable = None
    n: tuple = (150, 150)
    p: int = 10
    covariates: Callable = normal
    noise: Callable = lambda rng, x: rng.standard_normal(x.shape[1])
    allocation: Callable = lambda x, s: 0.5
    confounded: bool = False
    kernel: str = "linear"
    reserved: bool = False
    paper: tuple = None
    outcome: Callable = None
    shift: float = 0.0

    @property
    def columns(self):
        return [f"x{k + 1}" for k in range(self.p)]

    @property
    def formula(self):
        return "y ~ " + " + ".join(self.columns)

    def draw(self, seed, n=None):
        n = n or self.n
        if self.paper:
            return datasets.simulate(self.paper[0], n=n, similarity=self.paper[1], rng=seed)
        rng = np.random.default_rng(seed)
        frames = []
        for s, size in enumerate(n):
            x = self.covariates(rng, size, self.p).T + s * self.shift
            shared = rng.random(size) < self.allocation(x, s)
            main, contrast = self.main(x, s), self.contrast(x, s) + np.zeros(size)
            mean = main + (shared - 0.5) * contrast
            columns = {
                "study": f"study{s + 1}",
                "arm": np.where(shared, "B", "AC"[s]),
                "y": self.outcome(rng, mean) if self.outcome else mean + self.noise(rng, x),
                **dict(zip(self.columns, x, strict=True)),
                "contrast": contrast,
                "main_effect": main,
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def population(self):
        """New patients, on whom regret is measured."""
        return self.draw(10**6, (POPULATION, POPULATION))


def gaussian(sd):
    return lambda rng, x: sd * rng.standard_normal(x.shape[1])


def dense(seed, p):
    return np.random.default_rng(seed).standard_normal(p) / np.sqrt(p)


def linked(relation, link, baseline, effect, **options):
    """A design whose arm means are ``link(baseline +- effect / 2)``."""

    def mean(x, s, side):
        return link(baseline(x, s) + side * effect(x, s) / 2)

    return Design(
        relation,
        lambda x, s: (mean(x, s, 1) + mean(x, s, -1)) / 2,
        lambda x, s: mean(x, s, 1) - mean(x, s, -1),
        **options,
    )


def mostly_zero(rng, mean):
    return (rng.random(len(mean)) < 0.2) * 5 * mean * rng.lognormal(-0.18, 0.6, len(mean))


DESIGNS = {
    "paper linear, rho 0.9": Design("similar", n=(100, 100), paper=("linear", 0.9)),
    "paper linear, rho 0.3": Design("partial", n=(100, 100), paper=("linear", 0.3)),
    "paper nonlinear, tau 2.3": Design(
        "similar", n=(100, 100), paper=("nonlinear", 2.3), kernel="rbf"
    ),
    "non-polynomial main effects": Design(
        "similar",
        lambda x, s: 2 * np.sin(2 * x[0]) + 2 * np.abs(x[2 + s]) + 1.5 * (x[4] > 0.5),
        lambda x, s: 0.3 + 1.2 * x[0] - (1 - 0.2 * s) * x[1],
    ),
    "dense weak effects": Design(
        "similar",
        lambda x, s: dense(1 + s, 15) @ x,
        lambda x, s: (0.8 * dense(3, 15) + 0.2 * s * dense(4, 15)) @ x,
        n=(200, 200),
        p=15,
    ),
    "Table 1 noise": Design(
        "similar",
        lambda x, s: 7 + 5 * s + 2 * x[0] + x[5],
        lambda x, s: 0.9 - 1.5 * x[1] - x[2] + 1.2 * x[0] - 0.5 * s * x[3],
        n=(203, 337),
        p=15,
        covariates=correlated,
        noise=gaussian(6.3),
    ),
    "skewed and binary covariates": Design(
        "similar",
        lambda x, s: np.log(x[0] + 1.5) + x[1] + x[2] * x[4] + 0.5 * x[3],
        lambda x, s: -0.4 + x[0] + 1.2 * x[1] - (0.8 + 0.2 * s) * x[5],
        p=12,
        covariates=mixed,
    ),
    "heavy-tailed noise": Design(
        "similar",
        lambda x, s: x[0] + x[3] - 0.5 * x[4],
        lambda x, s: 0.2 + 1.3 * x[0] - x[1] + 0.3 * s * x[2],
        noise=lambda rng, x: rng.standard_t(2.5, x.shape[1]),
    ),
    "unequal allocation": Design(
        "similar",
        lambda x, s: 1 + x[0] + 0.7 * x[1] ** 2 + x[2],
        lambda x, s: 0.4 - x[0] + x[3] + 0.5 * x[4] - 0.2 * s,
        n=(150, 250),
        allocation=lambda x, s: (0.25, 0.8)[s],
    ),
    "circular boundary": Design(
        "similar",
        lambda x, s: x[0] + 0.5 * x[2],
        lambda x, s: 1.5 + 0.2 * s - x[0] ** 2 - x[1] ** 2,
        n=(200, 200),
        p=5,
        kernel="rbf",
    ),
    "100 covariates": Design(
        "similar",
        lambda x, s: x[0] + x[10] - x[20] + 0.5 * x[30] ** 2,
        lambda x, s: 0.2 + 1.2 * x[0] - x[1] + (0.7 + 0.2 * s) * x[2],
        p=100,
    ),
    "unrelated rules": Design(
        "conflict",
        lambda x, s: x[0] + x[1] * x[2] + x[5],
        lambda x, s: x[2 * s] - 0.8 * x[2 * s + 1],
    ),
    "opposite rules": Design(
        "conflict",
        lambda x, s: x[0] + x[4] - 0.5 * x[5],
        lambda x, s: (1 - 2 * s) * (0.2 + 0.8 * x[0] - 0.6 * x[1] + 0.4 * x[2]),
    ),
    "confounded assignment": Design(
        "similar",
        lambda x, s: 2 * x[0] + x[1] + np.exp(0.6 * x[2]),
        lambda x, s: 0.3 - x[0] + (1 + 0.2 * s) * x[3],
        n=(250, 250),
        allocation=lambda x, s: expit(0.7 * x[0] - 0.5 * x[2]),
        confounded=True,
    ),
    "Friedman main effects": Design(
        "similar",
        lambda x, s: 2 * np.sin(x[0] * x[1]) + (x[2] - 0.3) ** 2 + x[3] + 0.5 * x[4],
        lambda x, s: x[0] + x[1] - 0.3 + 0.3 * s * x[5],
        n=(120, 240),
        covariates=uniform,
        reserved=True,
    ),
    "dense, correlated, 30 covariates": Design(
        "similar",
        lambda x, s: 1.5 * dense(11, 30) @ x,
        lambda x, s: 0.2 + (1.8 * dense(12, 30) + 0.4 * s * dense(13, 30)) @ x,
        n=(300, 300),
        p=30,
        covariates=correlated,
        noise=gaussian(1.5),
        reserved=True,
    ),
    "skewed, uneven noise": Design(
        "similar",
        lambda x, s: np.maximum(x[0], x[2]) + x[1],
        lambda x, s: 0.5 - x[1] + 0.9 * x[2] + 0.2 * s * x[3],
        n=(200, 200),
        p=8,
        covariates=mixed,
        noise=lambda rng, x: (1 + 0.4 * np.abs(x[2])) * (rng.exponential(size=x.shape[1]) - 1),
        allocation=lambda x, s: 2 / 3,
        reserved=True,
    ),
    "threshold subgroup": Design(
        "similar",
        lambda x, s: x[0] + np.tanh(2 * x[3]),
        lambda x, s: 2.5 * ((x[0] > -0.3) & (x[1] > -0.5 + 0.2 * s)) - 1.1,
        n=(250, 250),
        p=6,
        kernel="rbf",
    ),
    "wavy boundary": Design(
        "similar",
        lambda x, s: np.abs(x[0]) + x[2] * x[3],
        lambda x, s: 1.5 * np.tanh(2 * (x[1] - np.sin(2 * x[0]) + 0.1 * s)),
        n=(200, 300),
        p=8,
        covariates=uniform,
        kernel="rbf",
        reserved=True,
    ),
    "three-level tree": Design(
        "similar",
        lambda x, s: x[0] - 0.5 * x[4],
        lambda x, s: np.where(
            x[0] > 0.2,
            np.where(x[1] > -0.4, 1.5, -1),
            np.where((x[2] > 0.1 * s) & (x[3] < 0.8), 1, -1.2),
        ),
        n=(300, 300),
        p=6,
        kernel="rbf",
        reserved=True,
    ),
    "weak opposite rules": Design(
        "conflict",
        lambda x, s: 10 + 2 * x[0] + x[1],
        lambda x, s: (1 - 2 * s) * (2 * x[2] - 1.5 * x[3] + x[4]),
        n=(203, 337),
        p=12,
        noise=gaussian(6.0),
        reserved=True,
    ),
    "small linear, unrelated": Design(
        "conflict",
        lambda x, s: x[0] - x[1] + 0.5 * x[2],
        lambda x, s: 0.3 + (x[0] + x[1] + x[2] + x[3] if s else x[0] - x[1] + x[2] - x[3]) / 1.5,
        n=(80, 400),
        p=4,
        reserved=True,
    ),
    "weak sparse effects": Design(
        "similar",
        lambda x, s: 3 * s + 1.5 * x[2] - x[3] + x[7],
        lambda x, s: 0.5 + 1.6 * x[0] - (1.2 + 0.2 * s) * x[4],
        n=(200, 340),
        p=12,
        noise=gaussian(5.0),
        reserved=True,
    ),
    "dense effects, small study": Design(
        "similar",
        lambda x, s: dense(21, 10) @ x,
        lambda x, s: 0.1 + (1.2 * dense(22, 10) + 0.15 * s * dense(23, 10)) @ x,
        n=(100, 300),
        noise=gaussian(1.6),
        reserved=True,
    ),
    "unequal prognostic models": Design(
        "similar",
        lambda x, s: 4 - 2 * x[0] + np.abs(x[5]) if s else 2 * x[0] + x[1] * x[2] - x[6],
        lambda x, s: 0.2 + 0.9 * x[0] - 0.7 * x[3] + 0.4 * x[4],
        n=(160, 200),
        p=8,
        noise=gaussian(1.3),
        reserved=True,
    ),
    "shifted covariates": Design(
        "similar",
        lambda x, s: x[0] + 0.5 * x[1] ** 2 - x[4],
        lambda x, s: -0.3 + x[1] - 0.6 * x[2] + 0.5 * x[5],
        n=(150, 250),
        p=8,
        noise=gaussian(1.4),
        shift=0.8,
        reserved=True,
    ),
    "one moderator differs": Design(
        "partial",
        lambda x, s: x[0] + x[5] - 0.5 * x[6],
        lambda x, s: 0.2 + 0.8 * x[0] - 0.7 * x[1] + 0.6 * x[2] + 0.8 * x[3 + s],
        n=(180, 220),
        noise=gaussian(1.4),
        reserved=True,
    ),
    "other average effect": Design(
        "partial",
        lambda x, s: x[1] + 0.8 * x[4],
        lambda x, s: (-0.5, 0.8)[s] + (1 + 0.5 * s) * (0.7 * x[0] - 0.5 * x[2]),
        n=(150, 250),
        p=8,
        noise=gaussian(1.3),
        reserved=True,
    ),
    "binary outcome": linked(
        "similar",
        expit,
        lambda x, s: -0.4 + 0.3 * s + 0.8 * x[0] + 0.5 * x[2],
        lambda x, s: 0.2 + 0.9 * x[1] - (0.6 + 0.1 * s) * x[0],
        n=(250, 350),
        p=8,
        outcome=lambda rng, mean: 1.0 * (rng.random(len(mean)) < mean),
        reserved=True,
    ),
    "counts": linked(
        "similar",
        np.exp,
        lambda x, s: 0.5 + 0.4 * x[0] + 0.2 * x[3],
        lambda x, s: 0.1 + 0.4 * x[1] - (0.3 + 0.1 * s) * x[2],
        n=(200, 250),
        p=6,
        outcome=lambda rng, mean: 1.0 * rng.poisson(mean * rng.gamma(2, 0.5, len(mean))),
        reserved=True,
    ),
    "zero-inflated": linked(
        "similar",
        np.exp,
        lambda x, s: 0.3 * x[0],
        lambda x, s: 0.3 + 0.6 * x[1] - 0.3 * x[2],
        n=(400, 400),
        p=6,
        outcome=mostly_zero,
        reserved=True,
    ),
}


def regret(contrast, decision):
    """The best rule's value minus that of recommending B where ``decision >= 0``."""
    contrast = np.asarray(contrast)
    return float(np.mean(np.abs(contrast) * ((np.asarray(decision) >= 0) != (contrast >= 0))))
