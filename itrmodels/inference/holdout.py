"""Applying a fit to patients whom it has not seen."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.pipeline import Fit
from itrmodels.nuisance.outcome import fit_outcome
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import Sample
from itrmodels.trials.study import Trials

MIN_OBSERVED = 5


@dataclass(frozen=True)
class HeldOut:
    """For one rule's held-out patients: who is recommended the plus arm, and the arm means."""

    plus: NDArray
    means: NDArray


def with_outcome(trials: Trials, outcome: NDArray) -> Trials:
    """The trials with another outcome, given for every row of their frame."""
    return replace(trials, studies=tuple(replace(s, y=outcome[s.row]) for s in trials.studies))


def has_outcomes(sample: Sample, least: int) -> bool:
    """Whether each arm has at least ``least`` observed outcomes."""
    signs = sample.sign[~np.isnan(sample.patients.y)]
    return bool(min((signs > 0).sum(), (signs < 0).sum()) >= least)


def predict_means(train: Trials, test: Trials, index: int, plan: Plan) -> NDArray:
    """Arm means for one rule's test patients, from its training patients' observed outcomes."""
    pair = train.pairs[index]
    patients = pair.patients(test)
    if not len(patients):
        return np.empty((0, 2))
    sample = Sample.of(train, pair)
    if not has_outcomes(sample, 1):
        return np.full((len(patients), 2), np.nan)
    observed = sample.take(~np.isnan(sample.patients.y))
    return fit_outcome(observed, plan.outcome_model).predict(patients)


def apply_fit(fit: Fit, train: Trials, test: Trials, plan: Plan) -> list[HeldOut]:
    """Each rule's recommendations and arm means for the test patients."""
    train, test = train.with_candidates(fit.screened), test.with_candidates(fit.screened)
    held = []
    for index, (pair, rule) in enumerate(zip(test.pairs, fit.rules, strict=True)):
        patients = pair.patients(test)
        if rule.outcome is None:
            means = predict_means(train, test, index, plan)
        else:
            means = rule.outcome.predict(patients)
        held.append(HeldOut(rule.decision(patients.x) >= 0, means))
    return held
