"""A study's own outcome model, cross-fitted, so that its estimates depend on no other study."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.nuisance.outcome import ByArmModel
from itrmodels.nuisance.repair import Repair
from itrmodels.regression.arms import ArmRegression
from itrmodels.regression.likelihoods import Logistic, Winsorized
from itrmodels.scoring.crossfit import N_FOLDS
from itrmodels.scoring.holdout import has_outcomes
from itrmodels.trials.folds import assign_folds
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Study


@dataclass(frozen=True)
class Predictions:
    """Each patient's outcome or pseudo-outcome, and their mean under each arm as (patient, arm)."""

    y: NDArray
    means: NDArray


def cross_fitted(study: Study, plan: Plan) -> Predictions | None:
    """From models fitted without each fold. None if some arm has too few outcomes for that."""
    arms = np.unique(study.arm)
    if not has_outcomes(study, arms.tolist(), N_FOLDS):
        return None
    study = replace(study, x=np.delete(study.x, plan.cost_only, axis=1))
    folds = assign_folds(study.arm, N_FOLDS, np.random.default_rng(0), study.group)
    y, means = np.empty(len(study)), np.empty((len(study), len(arms)))
    for is_held_out in folds == np.arange(N_FOLDS)[:, None]:
        train = study.take(~is_held_out)
        if not has_outcomes(train, arms.tolist(), 1):
            return None
        imputation = Repair.fit(train, plan)
        test = imputation(study.take(is_held_out))
        y[is_held_out], means[is_held_out] = test.y, arm_means(imputation(train), test, plan)
    return Predictions(y, means)


def arm_means(train: Study, test: Study, plan: Plan) -> NDArray:
    """From the user's outcome model, or else from the adaptive regression."""
    train = train.take(~np.isnan(train.y))  # a second outcome may have gaps
    if plan.outcome_model is not None:
        return ByArmModel.fit(train, np.unique(train.arm), plan.outcome_model).predict(test)
    family = train.family
    if family.is_binary and family.admits(train.y):  # pseudo-outcomes are not binary
        y = 1.0 * (train.y == family.high)
        model = ArmRegression.fit(train, y, lambda rows, weight: Logistic(y[rows], weight))
        return family.low + (family.high - family.low) * expit(model.by_arm(test))
    mean, sd = train.y.mean(), train.y.std()
    y = (train.y - mean) / (sd or 1.0)
    model = ArmRegression.fit(train, y, lambda rows, weight: Winsorized(y[rows], weight))
    return mean + sd * model.by_arm(test)
