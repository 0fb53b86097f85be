"""Propensities and target-population weights. Neither looks at an outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.special import logsumexp

from itrmodels.nuisance.estimators import fit_estimator
from itrmodels.nuisance.filling import filled
from itrmodels.trials.folds import NUISANCE_FOLDS, assign_folds
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import effective_size
from itrmodels.trials.study import Study, Trials

PROPENSITY_FLOOR, EXTREME_PROPENSITY = 0.01, 0.05
# Prior SDs of the log density ratio's coefficients on standardized terms and their squares.
_LINEAR_SD, _SQUARE_SD = 2.0, 0.2


def with_weights(trials: Trials, plan: Plan) -> Trials:
    """Fill in each study's ``probability`` and ``shift``."""

    def weighted(study: Study) -> Study:
        shift = study.shift if plan.target is None else _target_weights(study, plan)
        probability = _propensity(study, plan.propensity_model, plan.seed)
        return replace(study, probability=probability, shift=shift)

    return replace(trials, studies=tuple(weighted(s) if len(s) else s for s in trials.studies))


def _propensity(study: Study, model: Any, seed: int) -> NDArray:
    if model == "known":
        return study.probability
    if model == "shares" or not study.confounders.shape[1]:
        return np.bincount(study.arm, study.weight)[study.arm] / study.weight.sum()
    folds = assign_folds(study.arm, NUISANCE_FOLDS, np.random.default_rng(seed), study.group)
    x, probability = filled(study.confounders), np.empty(len(study))
    for fold in np.unique(folds):
        held = folds == fold
        fitted = fit_estimator(model, x[~held], study.arm[~held], study.weight[~held], "propensity")
        probability[held] = fitted.chance_of(x[held], study.arm[held])
    return np.clip(probability, PROPENSITY_FLOOR, 1 - PROPENSITY_FLOOR)


def identified(probability: NDArray, plus: NDArray) -> NDArray:
    """How far each of two arms' patients tells of an effect, given an estimated propensity.

    A patient who is surer of one arm than anyone in the other has no counterpart. That is
    chance while the propensity is moderate, but at its floor such patients only get one arm.
    """
    chance = np.where(plus, probability, 1 - probability)
    lowest, highest = chance[plus].min(initial=1), chance[~plus].max(initial=0)
    is_alone = (chance < lowest - 1e-9) | (chance > highest + 1e-9)
    rarer = np.where(is_alone, np.minimum(chance, 1 - chance), 1)
    return np.interp(rarer, [PROPENSITY_FLOOR, EXTREME_PROPENSITY], [1e-3, 1]) ** 2


def balanced_terms(study: Study, plan: Plan) -> tuple[NDArray, NDArray, NDArray]:
    """The study's and the target's terms and candidates, without gaps, and which to balance."""
    assert plan.target is not None
    own, target = (
        np.hstack([study.x, study.candidates]) if study.candidates.size else study.x,
        plan.target,
    )
    own = own[:, : target.shape[1]]  # results from 0.1.0 have no candidates in their target
    balanced = ~np.isnan(own).all(axis=0) & ~np.isnan(target).all(axis=0)
    balanced[list(plan.flags)] = False  # how often a value is missing is no trait of a population
    if plan.keeps_missing:
        own, target = filled(own), filled(target)
    return own, target, balanced


def _target_weights(study: Study, plan: Plan) -> NDArray:
    """Exponential tilt that matches the target's means and, more loosely, its variances."""
    base = study.weight / study.weight.sum()
    terms, target, balanced = balanced_terms(study, plan)
    varying = balanced & (np.ptp(terms, axis=0) > 0)
    if not varying.any():
        return np.ones(len(study))
    center = base @ terms[:, varying]
    scale = np.sqrt(base @ (terms[:, varying] - center) ** 2)
    own, wanted = ((x[:, varying] - center) / scale for x in (terms, target))
    gap = np.hstack([own - wanted.mean(axis=0), own**2 - (wanted**2).mean(axis=0)])
    penalty = np.repeat([_LINEAR_SD, _SQUARE_SD], len(center)) ** -2.0
    penalty *= 1 / effective_size(base) + 1 / len(target)

    def objective(theta: NDArray) -> tuple[float, NDArray]:
        log_weight = gap @ theta + np.log(base)
        total = logsumexp(log_weight)
        gradient = np.exp(log_weight - total) @ gap + penalty * theta
        return total + 0.5 * penalty @ theta**2, gradient

    options = {"gtol": 1e-8, "ftol": 0.0}
    start = np.zeros(gap.shape[1])
    tilt = gap @ optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    return np.exp(np.maximum(tilt - logsumexp(tilt, b=base), -30))
