"""Outcome models: the mean outcome under each of a rule's two arms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.nuisance.adaptive import ADAPTIVE_ROWS, AdaptiveFit, fit_adaptive
from itrmodels.nuisance.basis import BOX, INTERCEPT, Basis
from itrmodels.nuisance.estimators import Fitted, fit_estimator, unwrapped
from itrmodels.nuisance.likelihoods import Likelihood, Logistic, Mean, Winsorized
from itrmodels.nuisance.prior import Prior
from itrmodels.trials.folds import NUISANCE_FOLDS, assign_folds, at_most, row_blocks
from itrmodels.trials.sample import Sample, counting_weights
from itrmodels.trials.study import Study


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


@dataclass(frozen=True)
class AdaptiveModel:
    """The default: main effect plus treatment contrast, each adaptive over one basis.

    ``spare`` is the variance of each basis term's contrast that ``posterior`` leaves out.
    """

    basis: Basis
    posterior: AdaptiveFit
    term: NDArray
    by_arm: NDArray
    origin: float
    unit: float
    binary: bool
    spare: NDArray | None = None

    @classmethod
    def fit(
        cls,
        sample: Sample,
        main_effect: NDArray | None = None,
        *,
        boxes: bool = False,
        flags: Sequence[int] = (),
        corrected: bool = False,
    ) -> "AdaptiveModel":
        """Fit both parts, or only the contrast where another model gives ``main_effect``.

        With ``boxes``, fit again with threshold terms in the contrast. A model that AIPW will
        have ``corrected`` may trade bias for stability.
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
        origin, unit, binary = unit_scale(y, weight)
        y = (y - origin) / (unit or 1.0)
        weight = counting_weights(weight)
        codes = np.array([[-share], [1 - share]]) / spread

        group = None if sample.patients.group is None else sample.patients.group[rows]

        def likelihood() -> Likelihood:
            if binary:
                return Logistic(y, weight)
            return Winsorized(y, weight) if corrected else Mean(y, weight, plus, x)

        def on(basis: Basis) -> AdaptiveModel:
            own_main = (basis.kind != BOX) & (main_effect is None)
            main = np.flatnonzero((basis.kind == INTERCEPT) | own_main)
            term = np.concatenate([main, np.arange(len(basis.kind))])
            contrast = np.arange(len(term)) >= len(main)
            design = basis(x)[term]
            design[len(main) :] *= code
            prior = Prior.of(contrast, basis.kind[term], basis.parents[:, term])
            data = likelihood().within(group, plus * 1)
            posterior = fit_adaptive(design, prior, data)
            by_arm = np.where(contrast[posterior.active], codes, 1.0)
            assert posterior.spare is not None
            spare = posterior.spare[contrast] + data.level_doubt * (basis.kind == INTERCEPT)
            scaling = origin, unit, binary, spare / spread**2
            return cls(basis, posterior, term[posterior.active], by_arm, *scaling)

        model = on(Basis.learn(x, code, y, flags))
        if not boxes:
            return model
        average = [1 - share, share] @ model._mean(model.basis(x)[model.term])
        return on(model.basis.with_boxes([(x, code, weight * (y - average))]))

    def relevance(self, x: NDArray) -> NDArray:
        """For each column, the root mean square change in the contrast when it is shuffled."""
        order, fitted = np.random.default_rng(0).permutation(len(x)), self.contrast(x)
        shuffled = (np.where(column, x[order], x) for column in np.eye(x.shape[1], dtype=bool))
        return np.sqrt([np.mean((self.contrast(values) - fitted) ** 2) for values in shuffled])

    def predict(self, patients: Study) -> NDArray:
        """Means under the minus and the plus arm, as two columns."""
        return self.origin + self.unit * self._means(patients.x)

    def contrast(self, x: NDArray) -> NDArray:
        """The plus arm's mean less the minus arm's."""
        return self.unit * (self._means(x) @ [-1, 1])

    def _means(self, x: NDArray) -> NDArray:
        means = np.empty((len(x), 2))
        for block in row_blocks(len(x), 4 * len(self.basis.kind)):
            means[block] = self._mean(self.basis(x[block])[self.term]).T
        return means

    def spare_variance(self, x: NDArray) -> NDArray:
        """The variance of each contrast that ``contrast_error`` leaves out."""
        terms = self.basis(x)
        slope = 1.0
        if self.binary:
            risk = self._mean(terms[self.term])
            slope = (risk * (1 - risk)).mean(axis=0)
        return (self.unit * slope) ** 2 * (self.spare @ terms**2)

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
        fitted = []
        for arm in patients.arm == arms[:, None]:
            x, y = patients.prognostic[arm], (patients.y[arm] - origin) / unit
            chosen = estimator if x.shape[1] and np.ptp(y) > 0 else DummyRegressor()
            fitted.append(fit_estimator(chosen, x, y, patients.weight[arm]))
        return cls(tuple(fitted), origin, unit)

    def predict(self, patients: Study) -> NDArray:
        """Means under each arm, as columns."""
        means = [model.mean(patients.prognostic) for model in self.fitted]
        if not np.isfinite(means).all():
            raise ValueError("outcome_model predicted missing or infinite values. Use another.")
        return self.origin + self.unit * np.column_stack(means)


def fit_outcome(sample: Sample, outcome_model: Any) -> OutcomeModel:
    """For AIPW scores, fit the user's ``outcome_model``, or the adaptive one where it is None."""
    if outcome_model is None:
        return AdaptiveModel.fit(sample, corrected=True)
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
