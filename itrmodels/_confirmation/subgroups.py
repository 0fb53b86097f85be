"""The subgroup analyses of the PATH statement: baseline risk, and tests of interaction."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtrc

from itrmodels._arrays.study import Study, Trials
from itrmodels._meta.patients import arm_means
from itrmodels._nuisance.imputation import fit_imputations, impute_trials
from itrmodels._scores.crossfit import N_FOLDS, fold_splits, train_test_split
from itrmodels._scores.estimates import MAX_DF, Estimates
from itrmodels._scores.few_events import outcome_range
from itrmodels._scores.parallel import single_threaded
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels._validation.subgroups import BASELINE_RISK, RECOMMENDED


def baseline_risk(analysis: Analysis) -> pd.Series:
    """Return each patient's cross-fitted expected outcome, from a model that ignores the arm.

    The model is one spike-and-slab regression for all the studies.
    """
    trials, frame = analysis.trials, analysis.dataset.frame
    settings = replace(analysis.settings, outcome_model=None)
    analysis.preprocessing.require_patients(trials, N_FOLDS, "a model of the baseline risk")
    risk = np.full(len(frame), np.nan)
    with single_threaded():
        for split in fold_splits(trials, seed=0, repeats=1):
            train, test = train_test_split(trials, split)
            imputations = fit_imputations(train, settings)
            train, test = impute_trials(train, imputations), impute_trials(test, imputations)
            means = np.array([np.average(study.y, weights=study.weight) for study in train.studies])
            predicted = arm_means(_blinded(train, means), _blinded(test, means), settings)
            risk[test.all_patients.row] = predicted[:, 0]
    bounds = outcome_range(trials.studies[0], settings) or (-np.inf, np.inf)
    return pd.Series(risk.clip(*bounds), frame.index, name=BASELINE_RISK)


def _blinded(trials: Trials, study_means: NDArray) -> Study:
    """Return all the patients as one arm, with their study's mean outcome as one more covariate."""
    patients = trials.all_patients
    study_mean = np.repeat(study_means, [len(study) for study in trials.studies])
    x = np.column_stack([patients.x, study_mean])
    return replace(patients, arm=np.zeros_like(patients.arm), x=x)


def with_variables(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """Return the benefits and gains in plain columns, with each row's ``variable`` and ``df``."""
    df = np.inf if estimates.df is None else estimates.df
    rows = estimates.labelled(alpha).assign(df=df).reset_index()
    rows = rows[[label.kind != "value" for label in rows["label"]]]
    if estimates.variables is None:
        return rows.assign(variable=RECOMMENDED)
    return rows.assign(variable=rows["group"].map(estimates.variables))


def interaction_tests(estimates: Estimates) -> pd.DataFrame:
    """Test that a gain is equal across independent subgroups, by Wald's test (Cochran's Q).

    Where the estimates have t intervals, Q / df is referred to an F distribution whose denominator
    has the fewest degrees of freedom among them.
    """
    rows = with_variables(estimates, 0.05).dropna(subset="se")
    rows = rows[rows["study"].isin(estimates.single_studies)]
    levels = ["study", "variable", "quantity"]
    tests = {}
    for key, subgroups in rows.groupby(levels, sort=False):
        # The gain over an arm is exactly 0 in a subgroup to which the rule always gives it, so Q
        # comes from the differences between subgroups, and not from inverse-variance weights.
        contrasts = np.diff(np.eye(len(subgroups)), axis=0)
        differences = contrasts @ subgroups["estimate"]
        covariance = contrasts * subgroups["se"].to_numpy() ** 2 @ contrasts.T
        df = np.linalg.matrix_rank(covariance) if len(subgroups) > 1 else 0
        if df:
            q = differences @ np.linalg.pinv(covariance) @ differences
            tests[key] = q, df, fdtrc(df, min(subgroups["df"].min(), MAX_DF), q / df)
    index = ordered_index(list(tests), levels)
    return pd.DataFrame(list(tests.values()), index, ["q", "df", "pvalue"])
