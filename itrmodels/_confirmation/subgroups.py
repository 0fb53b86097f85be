"""The subgroup analyses of the PATH statement: baseline risk, and tests of interaction."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtrc

from itrmodels._arrays.study import Study, Trials
from itrmodels._meta.patients import arm_means
from itrmodels._nuisance.imputation import fit_imputations, impute_trials
from itrmodels._scores.crossfit import N_FOLDS, divide, fold_splits
from itrmodels._scores.estimates import MOST_FREEDOM, Estimates
from itrmodels._scores.few_events import outcome_range
from itrmodels._scores.parallel import single_threaded
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels._validation.subgroups import BASELINE_RISK, RECOMMENDED


def baseline_risk(analysis: Analysis) -> pd.Series:
    """From one adaptive regression for all the studies, refitted without each fold."""
    dataset, settings = analysis.dataset, replace(analysis.settings, outcome_model=None)
    analysis.preprocessing.require_patients(
        analysis.trials, N_FOLDS, "a model of the baseline risk"
    )
    risk = np.full(len(dataset.frame), np.nan)
    with single_threaded():
        for split in fold_splits(analysis.trials, 0, 1):
            train, test = divide(analysis.trials, split)
            imputations = fit_imputations(train, settings)
            train, test = impute_trials(train, imputations), impute_trials(test, imputations)
            levels = np.array([np.average(own.y, weights=own.weight) for own in train.studies])
            predicted = arm_means(_blinded(train, levels), _blinded(test, levels), settings)
            risk[test.all_patients.row] = predicted[:, 0]
    bounds = outcome_range(analysis.trials.studies[0], settings) or (-np.inf, np.inf)
    return pd.Series(risk.clip(*bounds), dataset.frame.index, name=BASELINE_RISK)


def _blinded(trials: Trials, levels: NDArray) -> Study:
    """All the patients as one arm, with their study's mean outcome as one more covariate."""
    patients = trials.all_patients
    level = np.repeat(levels, [len(study) for study in trials.studies])
    return replace(
        patients, arm=np.zeros_like(patients.arm), x=np.column_stack([patients.x, level])
    )


def with_variables(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """The benefits and the gains as plain columns, with each row's ``variable`` and ``df``."""
    df = np.inf if estimates.freedom is None else estimates.freedom
    rows = estimates.labelled(alpha).assign(df=df).reset_index()
    rows = rows[[label.kind != "value" for label in rows["label"]]]
    if estimates.variables is None:
        return rows.assign(variable=RECOMMENDED)
    return rows.assign(variable=rows["group"].map(estimates.variables))


def interaction_tests(estimates: Estimates) -> pd.DataFrame:
    """Wald's test that independent estimates are equal, which is Cochran's Q.

    With t intervals it is referred to F, on the least degrees of freedom among them.
    """
    rows, tests = with_variables(estimates, 0.05).dropna(subset="se"), {}
    rows = rows[rows["study"].isin(estimates.single_studies)]
    for key, part in rows.groupby(["study", "variable", "quantity"], sort=False):
        # The gain over an arm is exactly 0 in a subgroup to which the rule always gives it.
        contrasts = np.diff(np.eye(len(part)), axis=0)
        differences, covariance = (
            contrasts @ part["estimate"],
            contrasts * part["se"].to_numpy() ** 2 @ contrasts.T,
        )
        if len(part) > 1 and (df := np.linalg.matrix_rank(covariance)):
            q = differences @ np.linalg.pinv(covariance) @ differences
            tests[key] = q, df, fdtrc(df, min(part["df"].min(), MOST_FREEDOM), q / df)
    index = ordered_index(list(tests), ["study", "variable", "quantity"])
    return pd.DataFrame(list(tests.values()), index, ["q", "df", "pvalue"])
