"""Weighted least squares, and the likelihoods that are fitted by iteratively reweighting it.

The likelihoods are the logistic and two robust ones, which winsorize the residuals as Huber's
M-estimator does. Any of them may have an exchangeable working correlation, as in GEE.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from itrmodels._arrays.folds import row_blocks
from itrmodels._arrays.study import varies

MAX_DF_SHARE = 0.7  # a fit is taken to use at most this share of the rows' degrees of freedom
_MAX_GROUP_DF_SHARE = 1 / 3  # and at most this share of the groups'
_MIN_DF = 5  # a variance component with fewer degrees of freedom is not estimated
_MIN_WITHIN_SHARE = 0.01  # exact copies of a row would otherwise leave nothing to divide by

_RISK_RANGE = 0.002, 0.998  # keeps the working response finite
# The dispersion of a continuous outcome is a share of the outcome's variance.
_INITIAL_DISPERSION = 0.5
_MIN_DISPERSION, _MAX_DISPERSION = 1e-8, 1.5

_SD_PER_MEAN_ABSOLUTE = 1.2533  # sqrt(pi / 2), as for normal residuals
_MIN_CUTOFF_SDS = 2.0
_CUTOFF_RATE = 0.6
_TAIL_TEST_UPDATES = 0, 3  # after the linear terms, and once curves have fitted part of the tails
_SIGNAL_SHARE = 0.8  # the share of a tail test's squared z that is signal, under the alternative
# At these Bayes factors for signal, the tails start to count, and count in full. Wrongly
# winsorizing biases the rule, and wrongly keeping the tails only costs precision, so they are low.
_BAYES_FACTORS = 1.0, 3.0
# Symmetric heavy tails move the mean off the median more than normal ones do.
_SIGN_TEST_INFLATION = 2.0


class LinearFit(NamedTuple):
    """A fitted linear regression, ``mean + (x - center) @ coef``."""

    center: NDArray
    mean: NDArray
    coef: NDArray

    def predict(self, x: NDArray) -> NDArray:
        """Return the fitted value for each row of ``x``."""
        return self.mean + x @ self.coef - self.center @ self.coef


def fit_wls(x: NDArray, y: NDArray, weight: NDArray) -> LinearFit:
    """Regress ``y`` on an intercept and ``x`` by weighted least squares.

    Constant columns get no slope, and collinear columns get the minimum-norm solution.
    """
    weight = weight / weight.sum()
    center, mean = weight @ x, weight @ y
    p = x.shape[1]
    covariance = np.zeros((p, p))
    covariance_with_y = np.zeros((p, *y.shape[1:]))
    for block in row_blocks(*x.shape):
        centered = x[block] - center
        weighted = centered.T * weight[block]
        covariance += weighted @ centered
        covariance_with_y += weighted @ (y[block] - mean)
    variance = np.diag(covariance)
    # Over many rows, the rounding of its mean would give a constant some variance.
    is_varying = (variance > 1e-26 * center**2) & varies(x)
    inverse_sd = 1 / np.sqrt(np.where(is_varying, variance, np.inf))
    scaling = np.outer(inverse_sd, inverse_sd)
    inverse = scaling * np.linalg.pinv(covariance * scaling, 1e-12, hermitian=True)
    return LinearFit(center, mean, inverse @ covariance_with_y)


def wls_fitted_values(x: NDArray, y: NDArray, weight: NDArray) -> NDArray:
    """Return the fitted values of the weighted regression of ``y`` on an intercept and ``x``."""
    return fit_wls(x, y, weight).predict(x)


class WorkingLikelihood(ABC):
    """A likelihood, as the weighted least squares problem that approximates it at the current fit.

    ``working_response`` is regressed on the terms with the weights ``precision / dispersion``. The
    case weights, ``weight``, sum to the effective sample size.
    """

    dispersion = 1.0
    estimates_dispersion = False  # where it does, ``precision`` is ``weight`` throughout
    working_response: NDArray
    precision: NDArray

    def __init__(self, weight: NDArray) -> None:
        self.weight = weight
        self.correlation: ExchangeableCorrelation | None = None
        self._gram: NDArray | None = None

    def use_working_correlation(self, group: NDArray, arm: NDArray) -> None:
        """Weight the rows of each group by an exchangeable working correlation, as GEE does.

        That predicts well, but changes the estimand, so it serves only where AIPW corrects it.
        """
        self.correlation = ExchangeableCorrelation(group, arm)
        # Before any fit, every difference between groups is put down to their random intercepts.
        mean = np.average(self.working_response, weights=self.precision)
        self.correlation.estimate(np.sqrt(self.precision) * (self.working_response - mean), df=1)

    @property
    def sampling_variance(self) -> float:
        """The sampling variance of a standardized term's coefficient."""
        return self.dispersion / self.precision.sum()

    @property
    def null_residual(self) -> NDArray:
        """The Pearson residuals of the intercept-only model, at a dispersion of 1."""
        mean = np.average(self.working_response, weights=self.precision)
        return self.pearson_residual(mean) * np.sqrt(self.dispersion)

    def pearson_residual(self, linear_predictor: NDArray | float) -> NDArray:
        """The working residuals, each divided by its SD under the likelihood."""
        inverse_sd = np.sqrt(self.precision / self.weight / self.dispersion)
        return (self.working_response - linear_predictor) * inverse_sd

    def times_precision(self, values: NDArray, dispersion: float = 1.0) -> NDArray:
        """Multiply ``values``, with rows along the last axis, by the inverse working covariance."""
        if self.correlation is None:
            return self.precision / dispersion * values
        inverse_sd = np.sqrt(self.precision / dispersion)
        return inverse_sd * self.correlation.solve(inverse_sd * values)

    def information(self, terms: NDArray, active: NDArray) -> tuple[NDArray, NDArray]:
        """Return the ``active`` rows of the information matrix X'WX, and its whole diagonal."""
        if self.correlation is not None:
            weighted = self.times_precision(terms, self.dispersion)
            return weighted[active] @ terms.T, np.einsum("ij,ij->i", weighted, terms)
        if not self.estimates_dispersion:
            return (terms[active] * self.precision) @ terms.T, (terms * terms) @ self.precision
        if self._gram is None:  # the weights never change, so one product serves every iteration
            weight = self.weight
            scaled = terms if np.ptp(weight) == 0 else terms * np.sqrt(weight / weight[0])
            self._gram = weight[0] * (scaled @ scaled.T)
        return self._gram[active] / self.dispersion, self._gram.diagonal() / self.dispersion

    def update(self, linear_predictor: NDArray, df: float) -> None:
        """Renew the approximation at a new fit, which used ``df`` degrees of freedom."""
        self._linearize(linear_predictor, df)
        if self.correlation is not None:
            residual = np.sqrt(self.precision) * (self.working_response - linear_predictor)
            self.correlation.estimate(residual, df)

    @abstractmethod
    def _linearize(self, linear_predictor: NDArray, df: float) -> None:
        """Set the working response, and the precision or the dispersion, at this fit."""


class LogisticLikelihood(WorkingLikelihood):
    """The likelihood of a 0/1 outcome under the logit link. It starts from a risk of 1/2."""

    def __init__(self, y: NDArray, weight: NDArray) -> None:
        super().__init__(weight)
        self.y = y
        self.working_response = 4 * y - 2
        self.precision = weight / 4

    def _linearize(self, linear_predictor: NDArray, df: float) -> None:
        """Set the weights p (1 - p) and the working response of Fisher scoring."""
        risk = np.clip(expit(linear_predictor), *_RISK_RANGE)
        self.precision = self.weight * risk * (1 - risk)
        self.working_response = linear_predictor + (self.y - risk) / (risk * (1 - risk))


class HuberLikelihood(WorkingLikelihood):
    """Huber's M-estimation for a continuous outcome, in which extreme residuals are winsorized.

    That is biased for the mean of a skewed outcome, so it serves only where AIPW corrects it.
    """

    estimates_dispersion = True
    dispersion = _INITIAL_DISPERSION

    def __init__(self, y: NDArray, weight: NDArray) -> None:
        super().__init__(weight)
        self.y = self.working_response = y
        self.precision = weight

    def _linearize(self, linear_predictor: NDArray, df: float) -> None:
        """Set the working response to the fit plus the winsorized residual."""
        residual = winsorize(self.y - linear_predictor, self.weight)
        self.working_response = linear_predictor + residual
        self.dispersion = self._residual_variance(residual, df)

    def _residual_variance(self, residual: NDArray, df: float) -> float:
        """Return the weighted sum of squares over the residual df, held within bounds."""
        n = self.weight.sum()
        variance = self.weight @ residual**2 / (n - min(df, MAX_DF_SHARE * n))
        return min(max(variance, _MIN_DISPERSION), _MAX_DISPERSION)


class MeanPreservingLikelihood(HuberLikelihood):
    """A robust likelihood for a continuous outcome whose mean is the target, however skewed it is.

    Each arm's mean residual always counts in full. For the other terms, extreme residuals are
    winsorized only as far as they look like symmetric noise.
    """

    def __init__(self, y: NDArray, weight: NDArray, arm: NDArray, x: NDArray) -> None:
        super().__init__(y, weight)
        self.arm = np.unique(arm, return_inverse=True)[1]
        self.x = x
        self._n_updates = 0
        self._tail_share = 0.0

    def _linearize(self, linear_predictor: NDArray, df: float) -> None:
        """Set the working response from winsorized residuals that keep each arm's mean."""
        raw_residual = self.y - linear_predictor
        residual = winsorize(raw_residual, self.weight)
        if self._n_updates in _TAIL_TEST_UPDATES:
            self._tail_share = tail_signal_share(raw_residual, self.weight, self.arm, self.x)
        self._n_updates += 1
        residual += self._tail_share * (raw_residual - residual)
        self.dispersion = self._residual_variance(residual, df)
        mean_removed = _arm_means(raw_residual - residual, self.weight, self.arm)
        self.working_response = linear_predictor + residual + mean_removed


def winsorize(residual: NDArray, weight: NDArray) -> NDArray:
    """Huber's pseudo-residuals, ``clip(r, -c, c) / P(|r| <= c)``, for a cutoff c."""
    absolute = np.abs(residual)
    cutoff = _huber_cutoff(absolute, weight)
    return np.clip(residual, -cutoff, cutoff) * weight.sum() / (weight @ (absolute <= cutoff))


def _huber_cutoff(absolute_residual: NDArray, weight: NDArray) -> float:
    """``max(2, 0.6 * n**(1/4))`` SDs, with the SD estimated from the mean absolute residual."""
    n = weight.sum()
    n_sds = max(_MIN_CUTOFF_SDS, _CUTOFF_RATE * n**0.25)
    return n_sds * _SD_PER_MEAN_ABSOLUTE * (weight @ absolute_residual) / n


def _arm_means(values: NDArray, weight: NDArray, arm: NDArray) -> NDArray:
    """Give each row its arm's weighted mean. The arms must be numbered consecutively from 0."""
    return (np.bincount(arm, weight * values) / np.bincount(arm, weight))[arm]


def tail_signal_share(residual: NDArray, weight: NDArray, arm: NDArray, x: NDArray) -> float:
    """How far, from 0 to 1, the tails look unlike symmetric noise that is the same in every arm.

    Under such noise a residual's sign is a coin toss. Four families of score tests look for a
    departure, and the average of their Bayes factors is mapped to the share of the tails to keep.
    """
    residual = residual - _arm_means(residual, weight, arm)
    absolute = np.abs(residual)
    is_extreme = absolute > _huber_cutoff(absolute, weight)
    if not is_extreme.any():
        return 0.0
    sign = weight * np.sign(residual)
    in_arm = arm == np.arange(arm.max() + 1)[:, None]
    arm_contrasts = in_arm - in_arm.mean(axis=1, keepdims=True)
    extreme_counts = arm_contrasts[:, is_extreme] * weight[is_extreme]
    codes = np.vstack([np.ones(len(arm)), in_arm, arm_contrasts])
    extreme_signs = codes[:, is_extreme] * sign[is_extreme]
    extreme_x = x[is_extreme] - x.mean(axis=0)
    scores_and_variances = [
        # Does one arm have more than its share of the extreme residuals?
        (extreme_counts.sum(axis=1), (extreme_counts**2).sum(axis=1)),
        # Do they tend to one sign: overall, in an arm, or in one arm more than in the rest?
        (extreme_signs.sum(axis=1), (extreme_signs**2).sum(axis=1)),
        # Does their sign depend on a covariate?
        (extreme_signs[1:] @ extreme_x, extreme_signs[1:] ** 2 @ extreme_x**2),
        # Are an arm's residuals skewed as a whole?
        (in_arm @ sign, _SIGN_TEST_INFLATION * in_arm @ sign**2),
    ]
    z_squared = [
        (score**2 / np.where(variance > 0, variance, np.inf)).ravel()
        for score, variance in scores_and_variances
        if score.size
    ]
    # A test's Bayes factor is sqrt(1 - s) * exp(s * z**2 / 2), where s is ``_SIGNAL_SHARE``.
    exponents = np.concatenate([_SIGNAL_SHARE / 2 * z2 - np.log(z2.size) for z2 in z_squared])
    log_constant = np.log(np.sqrt(1 - _SIGNAL_SHARE) / len(z_squared))
    log_bayes_factor = np.logaddexp.reduce(exponents) + log_constant
    return float(np.interp(log_bayes_factor, np.log(_BAYES_FACTORS), [0, 1]))


class ExchangeableCorrelation:
    """A working correlation, as in GEE, from a random intercept and treatment effect by group.

    A cell is the rows of one group that are in one arm. ``within_share`` is the share of the
    variance that is within cells. By group, ``intercept_shrinkage`` and ``effect_shrinkage`` are
    the shares of its mean and of its contrasts that the best linear unbiased predictor keeps.
    """

    def __init__(self, group: NDArray, arm: NDArray) -> None:
        group = np.unique(group, return_inverse=True)[1]
        cell = np.unique(group * (arm.max() + 1) + arm, return_inverse=True)[1]
        self.by_group = _normalized_indicators(group)
        self.by_cell = _normalized_indicators(cell)
        self.group_size = np.bincount(group)
        self.group_of_cell = group[np.unique(cell, return_index=True)[1]]
        self.n_contrasts = np.bincount(self.group_of_cell) - 1
        squared_sizes = np.bincount(self.group_of_cell, np.bincount(cell) ** 2)
        # This is the average cell size, n0, of an unbalanced analysis of variance.
        self.cell_size = (self.group_size - squared_sizes / self.group_size) / np.maximum(
            self.n_contrasts, 1
        )
        self.within_share = 1.0
        self.intercept_shrinkage = self.effect_shrinkage = np.zeros(len(self.group_size))

    def estimate(self, residual: NDArray, df: float) -> None:
        """Estimate the variance components by analysis of variance of the Pearson residuals.

        The fit that left these residuals used ``df`` degrees of freedom.
        """
        n = len(residual)
        n_groups = len(self.group_size)
        n_contrasts = self.n_contrasts.sum()
        total_ss = residual @ residual
        if n - n_groups < _MIN_DF or total_ss == 0:
            return
        group_ss = ((residual @ self.by_group) ** 2).sum()
        cell_ss = ((residual @ self.by_cell) ** 2).sum()
        if min(n - n_groups - n_contrasts, n_contrasts) < _MIN_DF:
            within = (total_ss - group_ss) / (n - n_groups)
            effect_variance = 0.0
        else:
            within = (total_ss - cell_ss) / (n - n_groups - n_contrasts)
            excess_ss = cell_ss - group_ss - n_contrasts * within
            effect_variance = max(excess_ss / (self.n_contrasts @ self.cell_size), 0)
        group_ss *= n_groups / (n_groups - min(df, _MAX_GROUP_DF_SHARE * n_groups))
        intercept_variance = max(group_ss - n_groups * within, 0) / n
        within = max(within, _MIN_WITHIN_SHARE * total_ss / n)
        self.within_share = within * n / total_ss
        self.intercept_shrinkage = 1 - within / (within + self.group_size * intercept_variance)
        self.effect_shrinkage = 1 - within / (within + self.cell_size * effect_variance)

    def solve(self, values: NDArray) -> NDArray:
        """Multiply ``values``, with rows along the last axis, by the inverse of the correlation."""
        cells = (values @ self.by_cell) * self.effect_shrinkage[self.group_of_cell]
        groups = (values @ self.by_group) * (self.intercept_shrinkage - self.effect_shrinkage)
        return (values - cells @ self.by_cell.T - groups @ self.by_group.T) / self.within_share


def _normalized_indicators(label: NDArray) -> sparse.csr_array:
    """The (row, label) matrix U for which ``U @ U.T`` replaces each value by its label's mean."""
    size = np.bincount(label)
    return sparse.csr_array((size[label] ** -0.5, (np.arange(len(label)), label)))
