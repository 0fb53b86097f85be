"""The internal risk model of a risk-stratified analysis (Kent et al., 2020)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._meta.outcome_models import arm_means
from itrmodels.nuisance.repair import fit_repairs, repaired
from itrmodels.scoring.crossfit import N_FOLDS, divide, fold_splits
from itrmodels.scoring.proportions import outcome_range
from itrmodels.trials.study import Study, Trials
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.subgroups import BASELINE_RISK


def baseline_risk(analysis: Analysis) -> pd.Series:
    """From one adaptive regression for all the studies, refitted without each fold."""
    dataset, plan = analysis.dataset, replace(analysis.plan, outcome_model=None)
    analysis.recipe.require_patients(analysis.trials, N_FOLDS, "a model of the baseline risk")
    risk = np.full(len(dataset.frame), np.nan)
    with single_threaded():
        for split in fold_splits(analysis.trials, 0, 1):
            train, test = divide(analysis.trials, split)
            imputations = fit_repairs(train, plan)
            train, test = repaired(train, imputations), repaired(test, imputations)
            levels = np.array([np.average(own.y, weights=own.weight) for own in train.studies])
            predicted = arm_means(_blinded(train, levels), _blinded(test, levels), plan)
            risk[test.everyone.row] = predicted[:, 0]
    bounds = outcome_range(analysis.trials.studies[0], plan) or (-np.inf, np.inf)
    return pd.Series(risk.clip(*bounds), dataset.frame.index, name=BASELINE_RISK)


def _blinded(trials: Trials, levels: NDArray) -> Study:
    """All the patients as one arm, with their study's mean outcome as one more covariate."""
    patients = trials.everyone
    level = np.repeat(levels, [len(study) for study in trials.studies])
    return replace(
        patients, arm=np.zeros_like(patients.arm), x=np.column_stack([patients.x, level])
    )
