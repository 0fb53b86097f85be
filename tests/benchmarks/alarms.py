"""How often the checks of weights, coding and subgroups warn of synthetic trials with no fault.

Each run draws the number of studies, their sizes, their populations and the allocation afresh.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from itrmodels import SepL
from itrmodels._diagnostics.harmonization import check_harmonization
from itrmodels._diagnostics.weights import check_follow_up_weights, check_weights
from itrmodels._nuisance.imputation import fit_imputations
from itrmodels._nuisance.propensity import with_weights
from itrmodels._validation.subgroups import _studies_where_arms_differ
from tests.benchmarks.harness import collect

RUNS = 1000
TERMS = "age + kg + marker + visits + male + grade + stage"


def population(n, rng):
    """Means differ between studies by an SD of half the patients' own, and SDs by a fifth."""

    def normal():
        return rng.normal(0.5 * rng.normal(), np.exp(0.2 * rng.normal()), n)

    return pd.DataFrame(
        {
            "z": (z := normal()),
            "age": np.round(60 + 10 * z),
            "kg": np.round(75 * np.exp(0.18 * normal()), 1),
            "marker": np.exp(normal()),
            "visits": rng.poisson(np.exp(0.5 + 0.5 * normal())),
            "male": 1 * (normal() > 0),
            "grade": np.digitize(normal(), [-1.3, -0.5, 0.5, 1.3]) + 1,
            "stage": np.take(["I", "II", "III", "IV"], np.digitize(normal(), [-0.7, 0.3, 1.2])),
        }
    )


def clean_trials(rng, is_stratified):
    frames, share = [], rng.choice([1 / 2, 1 / 3])
    for study in range(rng.choice([1, 2, 3, 8])):
        n = int(np.exp(rng.uniform(np.log(60), np.log(2000))))
        data = population(n, rng).assign(study=study, site=rng.integers(4, size=n))
        chance = expit(0.5 * (data.site - 1.5)) if is_stratified else np.full(n, share)
        treated = rng.random(n) < chance
        index = 0.4 * data.z + treated * (rng.normal(0.3, 0.2) + 0.3 * data.male)
        data["arm"], data["p"] = np.where(treated, "A", "B"), np.where(treated, chance, 1 - chance)
        data["y"] = rng.normal() + index + rng.normal(0, np.exp(0.3 * rng.normal()), n)
        data["good"] = 1 * (rng.random(n) < expit(index - 0.5))
        data["gappy"] = data.y.mask(rng.random(n) < expit(-1.5 + 0.5 * data.z + 0.4 * treated))
        time, end = rng.exponential(np.exp(index)), rng.exponential(3 * np.exp(-0.3 * data.z))
        data["time"], data["event"] = np.minimum(time, end), time <= end
        data["w"], data["whole"] = np.exp(0.6 * rng.normal(size=n)), rng.integers(1, 9, n)
        frames.append(data)
    return pd.concat(frames, ignore_index=True), 1 - share


def warns(check, *arguments):
    return bool(check(*arguments))


def model_of(data, outcome="y", **options):
    model = SepL.from_formula(f"{outcome} ~ {TERMS}", data, "arm", comparator="B", **options)
    return model._dataset, model._settings


def weights_warn(data, **options):
    dataset, settings = model_of(data, **options)
    return warns(
        check_weights, with_weights(dataset.trials, settings), settings, dataset.preprocessing
    )


def follow_up_warns(dataset, settings):
    trials = with_weights(dataset.trials, settings)
    return warns(
        check_follow_up_weights,
        trials,
        fit_imputations(trials, settings),
        settings,
        dataset.preprocessing,
    )


def one_run(seed):
    rng = np.random.default_rng(seed)
    (simple, share), (stratified, _) = clean_trials(rng, False), clean_trials(rng, True)
    first = simple[simple.study == 0]
    target = first.sample(500, replace=True, weights=np.exp(0.4 * first.z), random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        continuous, binary = model_of(simple)[0], model_of(simple, "good")[0]
        censored = model_of(simple, "Surv(time, event)", horizon=0.7)
        rates = {
            "coding, with a continuous outcome": warns(check_harmonization, continuous),
            "coding, with a binary outcome": warns(check_harmonization, binary),
            "coding, with a censored outcome": warns(check_harmonization, censored[0]),
            "a propensity that is a number": weights_warn(simple, propensity=share),
            "a propensity that is a column": weights_warn(stratified, propensity="p"),
            "a propensity from a formula": weights_warn(stratified, propensity="~ site"),
            "a propensity from a classifier": weights_warn(
                stratified.query("study == 0"), propensity=LogisticRegression()
            ),
            "strata": weights_warn(stratified, strata="site"),
            "case weights": weights_warn(simple, weights="w"),
            "whole case weights": weights_warn(simple, outcome="good", weights="whole"),
            "a target": weights_warn(first, target=target),
            "dropout": follow_up_warns(*model_of(simple, "gappy", missing="keep")),
            "censoring": follow_up_warns(*censored),
            "subgroups": warns(
                _studies_where_arms_differ, simple.grade.to_numpy(), continuous.trials
            ),
        }
    return [{"check": name, "warns": warned} for name, warned in rates.items()]


def run(runs, jobs):
    return {"alarms": collect(one_run, runs, jobs).groupby("check", sort=False).mean()}
