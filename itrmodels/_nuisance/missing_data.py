"""Imputation of missing covariates, and doubly robust pseudo-outcomes for missing outcomes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels._arrays.folds import row_blocks, subsample_rows
from itrmodels._arrays.study import Study
from itrmodels._nuisance.outcome import outcome_scaling
from itrmodels._regression.likelihoods import (
    LogisticLikelihood,
    MeanPreservingLikelihood,
    WorkingLikelihood,
)
from itrmodels._regression.spike_and_slab import ArmRegression

MIN_PROBABILITY_OBSERVED = 0.02  # no patient's inverse probability weight exceeds 50
_MAX_ROWS = 50_000  # are enough to estimate correlations
_MIN_EIGENVALUE = 0.02  # correlations from different rows need not be positive definite
_MAX_BATCHED_MISSING = 8  # rows with more missing values are solved once for each pattern


@dataclass(frozen=True)
class CovariateImputer:
    """Conditional mean imputation under a multivariate normal model of the terms.

    ``precision`` is the inverse correlation matrix of ``(x - center) / scale``. A term with a
    ``scale`` of 0 was constant or never measured, and says nothing about the others. The fields'
    names are keys of rule files.
    """

    center: NDArray
    scale: NDArray
    precision: NDArray

    @classmethod
    def fit(cls, x: NDArray, weight: NDArray | None = None) -> "CovariateImputer":
        """Estimate the means and SDs from available cases, and correlations from complete pairs."""
        rows = subsample_rows(_MAX_ROWS, len(x))
        x = x[rows]
        weight = np.ones(len(x)) if weight is None else weight[rows] / weight[rows].mean()
        is_observed = ~np.isnan(x)
        observed_weight = is_observed.T * weight
        n_observed = np.maximum(observed_weight.sum(axis=1), 1e-300)
        center = weight @ np.where(is_observed, x, 0) / n_observed
        z = np.where(is_observed, x - center, 0)
        scale = np.sqrt(weight @ z**2 / n_observed)
        scale[scale <= 1e-12 * np.abs(center)] = 0
        z /= np.where(scale > 0, scale, np.inf)

        n_pairs = np.maximum(observed_weight @ is_observed, 2)
        sum_of_squares = (z.T**2 * weight) @ is_observed  # over the rows that have both columns
        norms = np.maximum(np.sqrt(sum_of_squares * sum_of_squares.T), 1e-300)
        r = np.clip((z.T * weight) @ z / norms, -1, 1)
        # Each correlation is shrunk, to 0 if it is no larger than its standard error.
        sampling_variance = (1 - r**2 + 4 / n_pairs) ** 2 / n_pairs
        r *= np.maximum(1 - sampling_variance / np.maximum(r**2, 1e-300), 0)
        np.fill_diagonal(r, 1)
        eigenvalues, eigenvectors = np.linalg.eigh(r)
        precision = (eigenvectors / np.maximum(eigenvalues, _MIN_EIGENVALUE)) @ eigenvectors.T
        return cls(center, scale, precision)

    def without(self, is_ignored: NDArray) -> "CovariateImputer":
        """Return an imputer that treats the terms of this mask as always missing."""
        if not self.scale[is_ignored].any():
            return self
        covariance = np.linalg.inv(self.precision) * np.equal.outer(is_ignored, is_ignored)
        scale = np.where(is_ignored, 0, self.scale)
        return CovariateImputer(self.center, scale, np.linalg.inv(covariance))

    def __call__(self, x: NDArray) -> NDArray:
        """Replace each missing value by its mean given the row's observed terms.

        With the precision P, the standardized missing terms m solve ``P_mm z_m = -P_mo z_o``.
        """
        is_missing = np.isnan(x)
        if not is_missing.any():
            return x
        z = np.where(is_missing, 0, x - self.center) / np.where(self.scale > 0, self.scale, np.inf)
        right_side = -z @ self.precision
        n_missing = is_missing.sum(axis=1)
        for count in np.unique(n_missing[n_missing > 0]):
            rows = np.flatnonzero(n_missing == count)
            columns = np.nonzero(is_missing[rows])[1].reshape(-1, count)
            z[rows[:, None], columns] = self._solve(columns, right_side[rows[:, None], columns])
        return np.where(is_missing, self.center + self.scale * z, x)

    def _solve(self, columns: NDArray, right_side: NDArray) -> NDArray:
        """Solve ``P_mm z_m = right_side`` for each row, whose missing terms m are ``columns``."""
        z = np.empty_like(right_side)
        if columns.shape[1] <= _MAX_BATCHED_MISSING:
            for block in row_blocks(len(z), columns.shape[1] ** 2):
                precision = self.precision[columns[block, :, None], columns[block, None, :]]
                z[block] = np.linalg.solve(precision, right_side[block, :, None])[..., 0]
            return z
        rows_by_pattern: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(columns):
            rows_by_pattern.setdefault(pattern.tobytes(), []).append(row)
        for rows in rows_by_pattern.values():
            precision = self.precision[np.ix_(columns[rows[0]], columns[rows[0]])]
            z[rows] = np.linalg.solve(precision, right_side[rows].T).T
        return z


def impute_conditional_means(x: NDArray) -> NDArray:
    """Impute the missing values of ``x`` under a normal model that is fitted to its own rows."""
    return CovariateImputer.fit(x)(x) if np.isnan(x).any() else x


def impute_column_means(x: NDArray) -> NDArray:
    """Replace each missing value by its column's mean, or by 0 in a column without values."""
    is_missing = np.isnan(x)
    if not is_missing.any():
        return x
    return np.where(is_missing, np.nansum(x, axis=0) / np.maximum((~is_missing).sum(axis=0), 1), x)


@dataclass(frozen=True)
class MissingOutcomeModel:
    """The two models behind AIPW pseudo-outcomes for an outcome that is missing at random.

    ``outcome_regression`` models ``(y - origin) / unit`` among complete cases, on the logit scale
    if it is ``binary``. ``response_regression`` is the logistic model of being observed. Both are
    None if no training outcome was missing, and ``origin`` then replaces any later missing ones.
    """

    origin: float
    unit: float = 0.0
    binary: bool = False
    outcome_regression: ArmRegression | None = None
    response_regression: ArmRegression | None = None

    @classmethod
    def fit(cls, study: Study) -> "MissingOutcomeModel":
        """Fit both regressions on the arm and the baseline terms."""
        is_observed = ~np.isnan(study.y)
        if is_observed.all():
            return cls(origin=np.average(study.y, weights=study.weight))
        complete = study.take(is_observed)
        origin, unit, binary = outcome_scaling(complete.y, complete.weight)
        y = (complete.y - origin) / (unit or 1.0)

        def outcome_likelihood(rows: slice | NDArray, weight: NDArray) -> WorkingLikelihood:
            if binary:
                return LogisticLikelihood(y[rows], weight)
            x = complete.baseline_terms[rows]
            return MeanPreservingLikelihood(y[rows], weight, complete.arm[rows], x)

        outcome_regression = ArmRegression.fit(complete, y, outcome_likelihood)
        response = is_observed.astype(float)
        response_regression = ArmRegression.fit(
            study, response, lambda rows, weight: LogisticLikelihood(response[rows], weight)
        )
        return cls(origin, unit, binary, outcome_regression, response_regression)

    def pseudo_outcomes(self, study: Study) -> NDArray:
        """Return the AIPW pseudo-outcomes, ``m + R * (y - m) / p``.

        R indicates an observed outcome, p is its probability and m is the mean outcome. The mean of
        the pseudo-outcomes is correct if either model is (Robins, Rotnitzky and Zhao, 1994).
        """
        is_observed = ~np.isnan(study.y)
        if self.outcome_regression is None:
            return np.where(is_observed, study.y, self.origin)
        linear = self.outcome_regression.predict(study)
        mean = self.origin + self.unit * (expit(linear) if self.binary else linear)
        return mean + np.where(is_observed, study.y - mean, 0) / self.probability_observed(study)

    def inverse_probability_weights(self, study: Study) -> NDArray:
        """Return the weights ``1{observed} / P(observed)``."""
        return ~np.isnan(study.y) / self.probability_observed(study)

    def probability_observed(self, study: Study) -> NDArray:
        """Return each patient's probability of an observed outcome, which is bounded below."""
        if self.response_regression is None:
            return np.ones(len(study))
        return np.maximum(expit(self.response_regression.predict(study)), MIN_PROBABILITY_OBSERVED)
