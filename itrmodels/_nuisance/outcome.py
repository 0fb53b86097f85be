"""Outcome models: the mean outcome under each of a rule's two arms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels._arrays.folds import NUISANCE_FOLDS, assign_folds, at_most, row_blocks
from itrmodels._arrays.sample import Sample, counting_weights
from itrmodels._arrays.study import Study
from itrmodels._nuisance.learners import Fitted, fit_estimator, unwrapped
from itrmodels._regression.basis import Basis
from itrmodels._regression.likelihoods import Logistic, Winsorized
from itrmodels._regression.spike_and_slab import ADAPTIVE_ROWS, AdaptiveFit, Prior, fit_adaptive


class OutcomeModel(Protocol):
    """A fitted outcome model."""

    def predict(self, patients: Study) -> NDArray:
        """Means under the minus and the plus arm, as two columns."""


def unit_scale(y: NDArray, weight: NDArray) -> tuple[float, float, bool]:
    """Origin and unit that make ``y`` 0/1 if it has two values, and standard otherwise."""
    low, high = y.min(), y.max()
    if low < high and ((y == low) | (y == high)).all():
        return low, high - low, True
    mean = np.average(y, weights=weight)
    return mean, np.sqrt(np.average((y - mean) ** 2, weights=weight)) if low < high else 0.0, False


def shuffled_change(function: Callable[[NDArray], NDArray], x: NDArray) -> NDArray:
    """For each column, the root mean square change in a function when it is shuffled."""
    order, fitted = np.random.default_rng(0).permutation(len(x)), function(x)
    shuffled = (np.where(column, x[order], x) for column in np.eye(x.shape[1], dtype=bool))
    return np.sqrt([np.mean((function(values) - fitted) ** 2) for values in shuffled])


@dataclass(frozen=True)
class AdaptiveModel:
    """A main effect plus a treatment contrast, each adaptive over one basis."""

    basis: Basis
    posterior: AdaptiveFit
    term: NDArray
    by_arm: NDArray
    origin: float
    unit: float
    binary: bool

    @classmethod
    def fit(cls, sample: Sample) -> "AdaptiveModel":
        """A model for AIPW scores, which correct it, so that it may trade bias for stability."""
        rows = at_most(ADAPTIVE_ROWS, len(sample))
        x, y, weight = (getattr(sample.patients, name)[rows] for name in ("x", "y", "weight"))
        plus = sample.sign[rows] > 0
        share = np.clip(np.average(plus, weights=weight), 1e-3, 1 - 1e-3)
        codes = np.array([-share, 1 - share]) / np.sqrt(share * (1 - share))
        origin, unit, binary = unit_scale(y, weight)
        y, code = (y - origin) / (unit or 1.0), codes[plus * 1]
        basis = Basis.learn(x, code, y)
        term = np.tile(np.arange(len(basis.kind)), 2)
        contrast = np.arange(len(term)) >= len(basis.kind)
        design = basis(x)[term]
        design[contrast] *= code
        prior = Prior.of(contrast, basis.kind[term], basis.parents[:, term])
        likelihood = (Logistic if binary else Winsorized)(y, counting_weights(weight))
        group = None if sample.patients.group is None else sample.patients.group[rows]
        posterior = fit_adaptive(design, prior, likelihood.within(group, plus * 1))
        by_arm = np.where(contrast[posterior.active], codes[:, None], 1.0)
        return cls(basis, posterior, term[posterior.active], by_arm, origin, unit, binary)

    def predict(self, patients: Study) -> NDArray:
        """Means under the minus and the plus arm, as two columns."""
        return self.origin + self.unit * self._means(patients.x)

    def _means(self, x: NDArray) -> NDArray:
        means = np.empty((len(x), 2))
        for block in row_blocks(len(x), 4 * (len(self.term) + x.shape[1])):
            linear = (self.by_arm * self.posterior.coef) @ self.basis(x[block], self.term)
            means[block] = (expit(linear) if self.binary else linear).T
        return means


@dataclass(frozen=True)
class ByArmModel:
    """A linear, logistic or user's model of the prognostic terms, fitted in each arm."""

    fitted: tuple[Fitted, ...]
    origin: float
    unit: float

    @classmethod
    def fit(cls, patients: Study, arms: NDArray, estimator: Any) -> "ByArmModel":
        """Fit ``estimator``, which may be "linear" or "mean", in each of ``arms``."""
        from sklearn.dummy import DummyRegressor

        origin, unit, binary = unit_scale(patients.y, patients.weight)
        if not binary:
            origin, unit = 0.0, 1.0
        if estimator == "mean":
            estimator = DummyRegressor()
        elif estimator == "linear" and binary:
            estimator = "logistic"
        elif hasattr(unwrapped(estimator), "predict_proba") and not binary:
            estimator = "linear"  # a secondary outcome, or stand-ins, that no classifier can fit
        fitted, context = [], ""
        if patients.source is not None:
            context = (
                "With pool=True, its outcomes are less their study's level, and may be negative."
            )
        elif patients.observed_y is not None:
            context = "Its outcomes are pseudo-outcomes, which may lie outside the observed range."
        for arm in patients.arm == arms[:, None]:
            x, y = patients.prognostic[arm], (patients.y[arm] - origin) / unit
            chosen = estimator if x.shape[1] and np.ptp(y) > 0 else DummyRegressor()
            fitted.append(
                fit_estimator(chosen, x, y, patients.weight[arm], "outcome_model", context)
            )
        return cls(tuple(fitted), origin, unit)

    def predict(self, patients: Study) -> NDArray:
        """Means under each arm, as columns."""
        means = [model.mean(patients.prognostic) for model in self.fitted]
        return self.origin + self.unit * np.column_stack(means)


def fit_outcome(sample: Sample, outcome_model: Any) -> OutcomeModel:
    """For AIPW scores, fit the user's ``outcome_model``, or the adaptive one where it is None."""
    if outcome_model is None:
        return AdaptiveModel.fit(sample)
    return ByArmModel.fit(sample.patients, sample.arms, outcome_model)


def training_means(patients: Study, arms: NDArray, outcome_model: Any, seed: int) -> NDArray:
    """Arm means of a user's model on its own patients; out of fold, unless it is linear."""
    if isinstance(outcome_model, str):
        return ByArmModel.fit(patients, arms, outcome_model).predict(patients)
    folds = assign_folds(patients.arm, NUISANCE_FOLDS, np.random.default_rng(seed), patients.group)
    means = np.empty((len(patients), len(arms)))
    for fold in np.unique(folds):
        model = ByArmModel.fit(patients.take(folds != fold), arms, outcome_model)
        means[folds == fold] = model.predict(patients.take(folds == fold))
    return means
