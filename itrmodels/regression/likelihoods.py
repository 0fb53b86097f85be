"""Likelihoods, each as the weighted least squares problem that matches it near the current fit."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.regression import tails
from itrmodels.regression.correlation import Exchangeable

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
        residual = tails.winsorize(self.y - fitted, self.weight)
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
        residual = tails.winsorize(raw, weight)
        if self._moves in _TAIL_CHECKS:
            self._signal = tails.signal_share(raw, weight, arm, self.x)
        self._moves += 1
        residual += self._signal * (raw - residual)
        self.noise = self._mean_square(residual, spent)
        self.working = fitted + residual + tails.arm_means(raw - residual, weight, arm)
