"""Designs built on real trials, which are read from the folder named by ITRMODELS_DATA.

docs/benchmarks.md names each file and its source.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.designs import POPULATION


def available():
    return bool(os.environ.get("ITRMODELS_DATA"))


def read(name):
    return pd.read_csv(next(Path(os.environ["ITRMODELS_DATA"]).glob(f"{name}.csv*")))


def _numbered(covariates):
    x = pd.get_dummies(covariates, drop_first=True).astype(float)
    return ((x - x.mean()) / x.std()).set_axis([f"x{k + 1}" for k in range(x.shape[1])], axis=1)


@cache
def _patients(source):
    """Standardized covariates, and a positive outcome ``y``."""
    data = read(source)
    if source == "actg175":
        columns = [
            "age",
            "wtkg",
            "cd40",
            "cd80",
            "karnof",
            "homo",
            "drugs",
            "race",
            "gender",
            "str2",
            "symptom",
        ]
        y = data.cd40 + data.cd4_change
    elif source == "ist":
        data = data[data.OCCODE.between(1, 4)]
        columns, y = ["AGE", "RSBP", "RDELAY", "SEX", "RCONSC", "RSLEEP", "RVISINF"], data.OCCODE
    else:
        data = data.dropna()
        indices = ["intention.to.save.index", "financial.autonomy.index"]
        columns, y = indices + list(data.columns[3:12]), data["outcome.test.score"]
    return _numbered(data[columns]).assign(y=y.astype(float)).reset_index(drop=True)


@dataclass(frozen=True)
class AddedEffect:
    """Real patients, randomized afresh, with a known ``effect`` in SDs of the outcome."""

    source: str
    effect: Callable
    multiplicative: bool = False
    relation = "real"
    kernel = "linear"
    reserved = True
    confounded = False
    n = (200, 300)

    @property
    def columns(self):
        return list(_patients(self.source).columns[:-1])

    @property
    def formula(self):
        return "y ~ " + " + ".join(self.columns)

    def _study(self, frame, s, rng):
        everyone, shared = _patients(self.source).y, rng.random(len(frame)) < 0.5
        contrast = everyone.std() * self.effect(frame, s)
        if self.multiplicative:
            half = np.exp(contrast / everyone.mean() / 2)
            y, contrast = frame.y * np.where(shared, half, 1 / half), frame.y * (half - 1 / half)
        else:
            y = frame.y + (shared - 0.5) * contrast
        arm = np.where(shared, "B", "AC"[s])
        return frame.assign(y=y, contrast=contrast, arm=arm, study=f"study{s + 1}")

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        drawn = _patients(self.source).sample(sum(self.n), random_state=rng)
        parts = drawn[: self.n[0]], drawn[self.n[0] :]
        return pd.concat([self._study(p, s, rng) for s, p in enumerate(parts)], ignore_index=True)

    def population(self):
        rng = np.random.default_rng(10**6)
        patients = _patients(self.source).sample(frac=1, random_state=rng).head(POPULATION)
        return pd.concat([self._study(patients, s, rng) for s in (0, 1)], ignore_index=True)


_EFFECTS = {
    "actg175": lambda d, s: 0.05 + 0.25 * d.x1 - (0.2 + 0.05 * s) * d.x3 + 0.15 * d.x10,
    "ist": lambda d, s: 0.1 - 0.05 * s - 0.3 * d.x1 + 0.2 * d.x3 + 0.05 * s * d.x2,
    "schools": lambda d, s: 0.2 * d.x1 + 0.15 * (d.x2 - d.x3 + d.x6) + 0.1 * s * d.x4,
}
ADDED = {
    f"{source}, {kind} effect": AddedEffect(source, effect, kind == "multiplicative")
    for source, effect in _EFFECTS.items()
    for kind in ("additive", "multiplicative")
}


@dataclass(frozen=True)
class Drawn:
    """Two trials of ``size`` from a large one. ``arms`` are B, the shared arm, then A and C."""

    source: str
    treatment: str
    arms: tuple
    outcome: str
    covariates: str
    size: int
    direction: int = 1

    @cache  # noqa: B019  (there are four, and they live as long as the process)
    def patients(self):
        data = read(self.source).dropna(subset=self.covariates.split())
        data = data[data[self.treatment].isin(self.arms)]
        arm = data[self.treatment].map(dict(zip(self.arms, "BAC", strict=True)))
        x = _numbered(data[self.covariates.split()])
        return x.assign(y=self.direction * data[self.outcome] * 1.0, arm=arm).reset_index(drop=True)

    @property
    def columns(self):
        return list(self.patients().columns[:-2])

    def split(self, seed):
        """The two trials, and at most 30,000 other patients."""
        patients, half = self.patients().sample(frac=1, random_state=seed), self.size // 2
        place = patients.groupby("arm").cumcount()
        first = (patients.arm != "C") & (place < half)
        second = (patients.arm != "A") & (place < half * (1 + (patients.arm == "B"))) & ~first
        trials = [patients[first].assign(study="study1"), patients[second].assign(study="study2")]
        return pd.concat(trials), patients[~first & ~second].head(30_000)

    def value(self, rest, study, decision):
        """The rule's value over a coin toss's, in thousandths of an SD."""
        other, sign = "A" if study == "study1" else "C", np.where(np.asarray(decision) >= 0, 1, -1)
        signed = sign * (rest.y - rest.y.mean()) / rest.y.std()
        return 500 * (signed[rest.arm == "B"].mean() - signed[rest.arm == other].mean())


_MAIL = "No E-Mail", "Mens E-Mail", "Womens E-Mail"
_CUSTOMER = "recency history mens womens zip_code newbie channel"
_VOTER = "sex yearofbirth primary2004 hhsize"
_PATIENT = "age sex weight pulse sysbp sho dia hyp hrt ttr ste ant pmi"
DRAWN = {
    "Hillstrom, visit": Drawn("hillstrom", "segment", _MAIL, "visit", _CUSTOMER, 1000),
    "Hillstrom, spend": Drawn("hillstrom", "segment", _MAIL, "spend", _CUSTOMER, 6000),
    "voting": Drawn(
        "voting", "messages", ("Neighbors", "Control", "Hawthorne"), "primary2006", _VOTER, 2000
    ),
    "GUSTO": Drawn("gusto", "tx", ("tPA", "SK", "SK+tPA"), "day30", _PATIENT, 2000, -1),
}
