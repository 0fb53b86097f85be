"""Weighted least squares, and each likelihood as the least squares problem that matches it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from itrmodels._arrays.folds import row_blocks
from itrmodels._arrays.study import varies


@dataclass(frozen=True)
class Plane:
    """A linear regression, which is ``mean`` at the ``center``."""

    center: NDArray
    mean: NDArray
    coef: NDArray

    def predict(self, x: NDArray) -> NDArray:
        """Its value for each row."""
        return self.mean + x @ self.coef - self.center @ self.coef


def least_squares(x: NDArray, y: NDArray, weight: NDArray) -> NDArray:
    """Fitted values of the weighted regression of ``y`` on an intercept and ``x``."""
    return Plane(*coefficients(x, y, weight)).predict(x)


def coefficients(x: NDArray, y: NDArray, weight: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """That regression's means of ``x`` and ``y``, and its slopes."""
    weight = weight / weight.sum()
    center, mean = weight @ x, weight @ y
    gram, moment = np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1], *y.shape[1:]))
    for block in row_blocks(*x.shape):
        centered = x[block] - center
        weighted = centered.T * weight[block]
        gram += weighted @ centered
        moment += weighted @ (y[block] - mean)
    variance = np.diag(gram)
    # Over many rows, the rounding of its mean would give a constant some variance.
    counts = (variance > 1e-26 * center**2) & varies(x)
    inverse_sd = 1 / np.sqrt(np.where(counts, variance, np.inf))
    scaling = np.outer(inverse_sd, inverse_sd)
    coef = (scaling * np.linalg.pinv(gram * scaling, 1e-12, hermitian=True)) @ moment
    return center, mean, coef


_MIN_FREEDOM = 5  # to estimate a variance component at all
_MIN_WITHIN = 0.01  # exact copies of a row would otherwise leave nothing to divide by
_MAX_SPENT = 1 / 3  # share of the groups that the fit is supposed to have used up, at most


def _averager(code: NDArray) -> sparse.csr_array:
    """U, as (row, label), such that ``U @ U.T`` replaces each value by its label's mean."""
    size = np.bincount(code)
    return sparse.csr_array((size[code] ** -0.5, (np.arange(len(code)), code)))


class Exchangeable:
    """A working correlation, as in GEE: a level for each group, and its own treatment effect."""

    def __init__(self, group: NDArray, arm: NDArray) -> None:
        self.group = np.unique(group, return_inverse=True)[1]
        cell = np.unique(self.group * (arm.max() + 1) + arm, return_inverse=True)[1]
        self.by_group, self.by_cell = _averager(self.group), _averager(cell)
        self.size, cell_size = np.bincount(self.group), np.bincount(cell)
        self.owner = self.group[np.unique(cell, return_index=True)[1]]
        self.contrasts = np.bincount(self.owner) - 1
        balance = self.size - np.bincount(self.owner, cell_size**2) / self.size
        self.contrast_size = balance / np.maximum(self.contrasts, 1)
        self.within = 1.0
        self.group_share = self.contrast_share = np.zeros(len(self.size))

    def estimate(self, residual: NDArray, spent: float) -> None:
        """Analysis of variance of Pearson residuals, from a fit with ``spent`` parameters."""
        n, groups, contrasts = len(residual), len(self.size), self.contrasts.sum()
        total = residual @ residual
        if n - groups < _MIN_FREEDOM or total == 0:
            return
        between, cells = (((residual @ u) ** 2).sum() for u in (self.by_group, self.by_cell))
        effect = 0.0
        if min(n - groups - contrasts, contrasts) < _MIN_FREEDOM:
            within = (total - between) / (n - groups)
        else:
            within = (total - cells) / (n - groups - contrasts)
            effect = (cells - between - contrasts * within) / (self.contrasts @ self.contrast_size)
        between *= groups / (groups - min(spent, _MAX_SPENT * groups))
        level = max(between - groups * within, 0) / n
        within = max(within, _MIN_WITHIN * total / n)
        self.within = within * n / total
        self.group_share = 1 - within / (within + self.size * level)
        self.contrast_share = 1 - within / (within + self.contrast_size * max(effect, 0))

    def solve(self, values: NDArray) -> NDArray:
        """``values``, with rows along the last axis, times the inverse of the correlation."""
        cells = (values @ self.by_cell) * self.contrast_share[self.owner]
        groups = (values @ self.by_group) * (self.group_share - self.contrast_share)
        return (values - cells @ self.by_cell.T - groups @ self.by_group.T) / self.within


_SD_PER_MEAN_SIZE = 1.2533  # for normal residuals
_MIN_CUTOFF, _CUTOFF_RATE = 2.0, 0.6  # in SDs; the second times the fourth root of the sample size
_SIGNAL_SHARE = 0.8  # of a test's z squared, under the alternative
# Bayes factors for signal at which the tails start to count, and count in full. Wrongly cutting
# them back biases the rule, and wrongly keeping them only costs precision, so the bar is low.
_FACTORS = 1.0, 3.0
# Symmetric heavy tails move the mean off the median more than normal ones do.
_LOPSIDED_VARIANCE = 2.0


def _cutoff(size: NDArray, weight: NDArray) -> float:
    n = weight.sum()
    return max(_MIN_CUTOFF, _CUTOFF_RATE * n**0.25) * _SD_PER_MEAN_SIZE * (weight @ size) / n


def winsorize(residual: NDArray, weight: NDArray) -> NDArray:
    """Huber's pseudo-residuals."""
    size = np.abs(residual)
    cutoff = _cutoff(size, weight)
    return np.clip(residual, -cutoff, cutoff) * weight.sum() / (weight @ (size <= cutoff))


def arm_means(values: NDArray, weight: NDArray, arm: NDArray) -> NDArray:
    """For each row, the mean of its arm. Arms are numbered from 0 without gaps."""
    return (np.bincount(arm, weight * values) / np.bincount(arm, weight))[arm]


def signal_share(residual: NDArray, weight: NDArray, arm: NDArray, x: NDArray) -> float:
    """How far, from 0 to 1, the tails look unlike symmetric noise that is the same in every arm.

    Under such noise a residual's sign is a coin toss. So it asks whether the extreme ones lean
    one way, overall, by arm or along a covariate, whether an arm's residuals do as a whole, and
    whether one arm has more than its share of extreme ones.
    """
    residual = residual - arm_means(residual, weight, arm)
    size, sign = np.abs(residual), weight * np.sign(residual)
    extreme = size > _cutoff(size, weight)
    if not extreme.any():
        return 0.0
    member = arm == np.arange(arm.max() + 1)[:, None]
    sides = np.vstack([np.ones(len(arm)), member, member - member.mean(axis=1, keepdims=True)])
    leaning = sides[:, extreme] * sign[extreme]
    centered = x[extreme] - x.mean(axis=0)
    crowding = sides[1 + len(member) :, extreme] * weight[extreme]
    tests = [
        (crowding.sum(axis=1), (crowding**2).sum(axis=1)),
        (leaning.sum(axis=1), (leaning**2).sum(axis=1)),
        (leaning[1:] @ centered, leaning[1:] ** 2 @ centered**2),
        (member @ sign, _LOPSIDED_VARIANCE * member @ sign**2),
    ]
    z_squared = [(s**2 / np.where(v > 0, v, np.inf)).ravel() for s, v in tests if s.size]
    families = np.concatenate([_SIGNAL_SHARE / 2 * z - np.log(z.size) for z in z_squared])
    log_factor = np.logaddexp.reduce(families) + np.log(np.sqrt(1 - _SIGNAL_SHARE) / len(z_squared))
    return float(np.interp(log_factor, np.log(_FACTORS), [0, 1]))


_RISK_RANGE = 0.002, 0.998  # keeps the working response finite
# The noise, as a share of the outcome's variance: where it starts, and what bounds it.
_FIRST_NOISE, _NOISE_RANGE = 0.5, (1e-8, 1.5)
_TAIL_CHECKS = 0, 3  # after the lines, and once curves have taken their part of the tails
MAX_SPENT = 0.7  # share of the rows that a fit is charged for, however many terms it has


class Likelihood(ABC):
    """``working`` is regressed on the terms with weights ``precision / noise``.

    ``weight`` sums to the effective sample size.
    """

    noise = 1.0
    fixed_precision = False
    working: NDArray
    precision: NDArray

    def __init__(self, weight: NDArray) -> None:
        self.weight = weight
        self.correlation: Exchangeable | None = None
        self._gram: NDArray | None = None

    def within(self, group: NDArray | None, arm: NDArray) -> "Likelihood":
        """This likelihood, with the rows of each ``group`` weighted as GEE does.

        That predicts well, but changes the estimand, so it serves only where AIPW corrects it.
        """
        if group is not None:
            self.correlation = Exchangeable(group, arm)
            # Before any fit, all that the groups differ in counts as their own level.
            start = np.average(self.working, weights=self.precision)
            self.correlation.estimate(np.sqrt(self.precision) * (self.working - start), 1)
        return self

    @property
    def sampling(self) -> float:
        """The sampling variance of a typical coefficient."""
        return self.noise / self.precision.sum()

    @property
    def first_residual(self) -> NDArray:
        """``residual`` before any fit, when all that rows differ in counts as noise."""
        start = np.average(self.working, weights=self.precision)
        return self.residual(start) * np.sqrt(self.noise)

    def residual(self, fitted: NDArray | float) -> NDArray:
        """The residuals from this linear predictor, in units of the SD that is stated for them."""
        return (self.working - fitted) * np.sqrt(self.precision / self.weight / self.noise)

    def weigh(self, values: NDArray, noise: float = 1.0) -> NDArray:
        """``values``, with rows along the last axis, times their precision."""
        if self.correlation is None:
            return self.precision / noise * values
        root = np.sqrt(self.precision / noise)
        return root * self.correlation.solve(root * values)

    def information(self, terms: NDArray, active: NDArray) -> tuple[NDArray, NDArray]:
        """The ``active`` rows of the terms' information matrix, and its whole diagonal."""
        if self.correlation is not None:
            weighed = self.weigh(terms, self.noise)
            return weighed[active] @ terms.T, np.einsum("ij,ij->i", weighed, terms)
        if not self.fixed_precision:
            return (terms[active] * self.precision) @ terms.T, (terms * terms) @ self.precision
        gram = self._fixed_gram(terms)
        return gram[active] / self.noise, gram.diagonal() / self.noise

    def _fixed_gram(self, terms: NDArray) -> NDArray:
        if self._gram is None:
            weight = self.weight
            scaled = terms if np.ptp(weight) == 0 else terms * np.sqrt(weight / weight[0])
            self._gram = weight[0] * (scaled @ scaled.T)
        return self._gram

    def update(self, fitted: NDArray, spent: float) -> None:
        """Move to the linear predictor ``fitted``, which cost ``spent`` degrees of freedom."""
        self._move(fitted, spent)
        if self.correlation is not None:
            self.correlation.estimate(np.sqrt(self.precision) * (self.working - fitted), spent)

    @abstractmethod
    def _move(self, fitted: NDArray, spent: float) -> None: ...


class Logistic(Likelihood):
    """A 0/1 outcome."""

    def __init__(self, y: NDArray, weight: NDArray) -> None:
        super().__init__(weight)
        self.y, self.working, self.precision = y, 4 * y - 2, weight / 4

    def _move(self, fitted: NDArray, spent: float) -> None:
        risk = np.clip(expit(fitted), *_RISK_RANGE)
        self.precision = self.weight * risk * (1 - risk)
        self.working = fitted + (self.y - risk) / (risk * (1 - risk))


class Winsorized(Likelihood):
    """A continuous outcome whose extreme residuals are cut back.

    That is biased for a skewed outcome, so it serves only where AIPW corrects the result.
    """

    fixed_precision = True

    def __init__(self, y: NDArray, weight: NDArray) -> None:
        super().__init__(weight)
        self.y, self.working, self.precision = y, y, weight
        self.noise = _FIRST_NOISE

    def _move(self, fitted: NDArray, spent: float) -> None:
        residual = winsorize(self.y - fitted, self.weight)
        self.working, self.noise = fitted + residual, self._mean_square(residual, spent)

    def _mean_square(self, residual: NDArray, spent: float) -> float:
        n = self.weight.sum()
        found = self.weight @ residual**2 / (n - min(spent, MAX_SPENT * n))
        return min(max(found, _NOISE_RANGE[0]), _NOISE_RANGE[1])


class Mean(Winsorized):
    """A continuous outcome whose mean is the target, however skewed it is.

    Each arm's mean residual always counts in full. For the other terms, extreme residuals are
    cut back only as far as they look like symmetric noise.
    """

    def __init__(self, y: NDArray, weight: NDArray, arm: NDArray, x: NDArray) -> None:
        super().__init__(y, weight)
        self.arm, self.x = np.unique(arm, return_inverse=True)[1], x
        self._moves, self._signal = 0, 0.0

    def _move(self, fitted: NDArray, spent: float) -> None:
        raw, weight, arm = self.y - fitted, self.weight, self.arm
        residual = winsorize(raw, weight)
        if self._moves in _TAIL_CHECKS:
            self._signal = signal_share(raw, weight, arm, self.x)
        self._moves += 1
        residual += self._signal * (raw - residual)
        self.noise = self._mean_square(residual, spent)
        self.working = fitted + residual + arm_means(raw - residual, weight, arm)
