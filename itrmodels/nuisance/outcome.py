"""Outcome models: the mean outcome under each of a rule's two arms."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.nuisance.adaptive import AdaptiveFit, fit_adaptive
from itrmodels.nuisance.basis import BOX, INTERCEPT, Basis
from itrmodels.nuisance.estimators import fit_estimator
from itrmodels.nuisance.prior import Prior
from itrmodels.trials.folds import assign_folds, at_most, row_blocks
from itrmodels.trials.sample import Sample, effective_size
from itrmodels.trials.study import Study

ADAPTIVE_ROWS = 40_000  # bounds time and memory; the AIPW correction still uses every row


class OutcomeModel(Protocol):
    """A fitted outcome model."""

    def predict(self, patients: Study) -> NDArray:
        """Means under the minus and the plus arm, as two columns."""


def _unit_scale(y: NDArray, weight: NDArray) -> tuple[float, float, bool]:
    """Origin and unit that make ``y`` 0/1 if it has two values, and standard otherwise."""
    low, high = y.min(), y.max()
    if low < high and ((y == low) | (y == high)).all():
        return low, high - low, True
    mean = np.average(y, weights=weight)
    return mean, np.sqrt(np.average((y - mean) ** 2, weights=weight)) if low < high else 0.0, False


@dataclass(frozen=True)
class AdaptiveModel:
    """The default: main effect plus treatment contrast, each adaptive over one basis."""

    basis: Basis
    posterior: AdaptiveFit
    term: NDArray
    by_arm: NDArray
    origin: float
    unit: float
    binary: bool

    @classmethod
    def fit(
        cls, sample: Sample, main_effect: NDArray | None = None, boxes: bool = False
    ) -> "AdaptiveModel":
        """Fit both parts, or only the contrast where another model gives ``main_effect``.

        With ``boxes``, fit again with threshold terms in the contrast.
        """
        rows = at_most(ADAPTIVE_ROWS, len(sample))
        x, y, weight = (getattr(sample.patients, name)[rows] for name in ("x", "y", "weight"))
        plus = sample.sign[rows] > 0
        share = np.clip(np.average(plus, weights=weight), 1e-3, 1 - 1e-3)
        spread = np.sqrt(share * (1 - share))
        if main_effect is None:
            code = (plus - share) / spread
        else:
            y, code = y - main_effect[rows], (plus - sample.plus_probability[rows]) / spread
        origin, unit, binary = _unit_scale(y, weight)
        y = (y - origin) / (unit or 1.0)
        weight = weight * (effective_size(weight) / weight.sum())
        codes = np.array([[-share], [1 - share]]) / spread

        def on(basis: Basis) -> AdaptiveModel:
            own_main = (basis.kind != BOX) & (main_effect is None)
            main = np.flatnonzero((basis.kind == INTERCEPT) | own_main)
            term = np.concatenate([main, np.arange(len(basis.kind))])
            contrast = np.arange(len(term)) >= len(main)
            design = basis(x)[term]
            design[len(main) :] *= code
            prior = Prior.of(contrast, basis.kind[term], basis.parents[:, term])
            posterior = fit_adaptive(design, prior, y, weight, binary)
            by_arm = np.where(contrast[posterior.active], codes, 1.0)
            return cls(basis, posterior, term[posterior.active], by_arm, origin, unit, binary)

        model = on(Basis.learn(x, code, y))
        if not boxes:
            return model
        average = [1 - share, share] @ model._mean(model.basis(x)[model.term])
        return on(model.basis.with_boxes(x, code, weight * (y - average)))

    def relevance(self, x: NDArray) -> NDArray:
        """For each column, the root mean square change in the contrast when it is shuffled."""

        def contrast(values: NDArray) -> NDArray:
            return [-1, 1] @ self._mean(self.basis(values)[self.term])

        order, fitted = np.random.default_rng(0).permutation(len(x)), contrast(x)
        shuffled = (np.where(column, x[order], x) for column in np.eye(x.shape[1], dtype=bool))
        return np.sqrt([np.mean((contrast(values) - fitted) ** 2) for values in shuffled])

    def predict(self, patients: Study) -> NDArray:
        """Means under the minus and the plus arm, as two columns."""
        means = np.empty((len(patients), 2))
        for block in row_blocks(len(patients), 4 * len(self.basis.kind)):
            means[block] = self._mean(self.basis(patients.x[block])[self.term]).T
        return self.origin + self.unit * means

    def contrast_error(self, x: NDArray) -> NDArray:
        """E, with one row for each of ``x``, such that ``E @ E.T`` is the contrasts' covariance."""
        terms = self.basis(x)[self.term]
        slope = np.ones((2, 1))
        if self.binary:
            risk = self._mean(terms)
            slope = risk * (1 - risk)
        jacobian = terms * (self.by_arm.T @ (slope * [[-1], [1]]))
        return self.unit * (self.posterior.root @ jacobian).T

    def _mean(self, terms: NDArray) -> NDArray:
        linear = (self.by_arm * self.posterior.coef) @ terms
        return expit(linear) if self.binary else linear


@dataclass(frozen=True)
class ByArmModel:
    """A linear, logistic or user's model of the prognostic terms, fitted in each arm."""

    fitted: tuple[Any, ...]
    origin: float
    unit: float

    @classmethod
    def fit(cls, sample: Sample, estimator: Any) -> "ByArmModel":
        """Fit ``estimator``, which may be "linear" or "mean"."""
        from sklearn.dummy import DummyRegressor

        patients = sample.patients
        origin, unit, binary = _unit_scale(patients.y, patients.weight)
        if not binary:
            origin, unit = 0.0, 1.0
        if estimator == "mean":
            estimator = DummyRegressor()
        elif estimator == "linear" and binary:
            estimator = "logistic"
        elif hasattr(estimator, "predict_proba") and not binary:
            raise ValueError("outcome_model is a classifier, but the outcome is not binary.")
        fitted = []
        for arm in (sample.sign < 0, sample.sign > 0):
            x, y = patients.prognostic[arm], (patients.y[arm] - origin) / unit
            chosen = estimator if x.shape[1] and np.ptp(y) > 0 else DummyRegressor()
            fitted.append(fit_estimator(chosen, x, y, patients.weight[arm]))
        return cls(tuple(fitted), origin, unit)

    def predict(self, patients: Study) -> NDArray:
        """Means under the minus and the plus arm, as two columns."""
        x = patients.prognostic
        means = [
            model.predict_proba(x)[:, 1] if hasattr(model, "predict_proba") else model.predict(x)
            for model in self.fitted
        ]
        if not np.isfinite(means).all():
            raise ValueError("outcome_model predicted missing or infinite values. Use another.")
        return self.origin + self.unit * np.column_stack(means)


def fit_outcome(sample: Sample, outcome_model: Any) -> OutcomeModel:
    """Fit the user's ``outcome_model``, or the adaptive one where it is None."""
    if outcome_model is None:
        return AdaptiveModel.fit(sample)
    return ByArmModel.fit(sample, outcome_model)


def training_means(sample: Sample, outcome_model: Any, seed: int) -> NDArray:
    """Arm means of a user's model on its own patients; out of fold, unless it is linear."""
    if isinstance(outcome_model, str):
        return ByArmModel.fit(sample, outcome_model).predict(sample.patients)
    folds = assign_folds(sample.sign, 5, np.random.default_rng(seed))
    means = np.empty((len(sample), 2))
    for fold in np.unique(folds):
        model = ByArmModel.fit(sample.take(folds != fold), outcome_model)
        means[folds == fold] = model.predict(sample.patients.take(folds == fold))
    return means
