"""A comparison's fitted means under its two arms, and the variance of their difference."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.outcome import shuffled_change
from itrmodels.regression.basis import STEP, Basis
from itrmodels.trials.folds import row_blocks
from itrmodels.trials.study import Study

# Linear predictors at which a link is tabulated. Interpolation errs by under 0.00005 in a risk.
GRID = np.linspace(-12, 12, 481)


class InverseLink(Protocol):
    """From the linear predictors of two arms, as (arm, row), to their mean outcomes."""

    def mean(self, linear: NDArray) -> NDArray:
        """The mean outcomes."""

    def slope(self, linear: NDArray) -> NDArray:
        """Their derivatives."""


@dataclass(frozen=True)
class Identity:
    """The link of a continuous outcome, which was standardized."""

    origin: float
    unit: float

    def mean(self, linear: NDArray) -> NDArray:
        return self.origin + self.unit * linear

    def slope(self, linear: NDArray) -> NDArray:
        return np.full(linear.shape, self.unit)


@dataclass(frozen=True)
class Tabulated:
    """Each arm's mean outcome at the points of ``grid``."""

    grid: NDArray
    values: NDArray

    def mean(self, linear: NDArray) -> NDArray:
        return self._interpolate(linear, self.values)

    def slope(self, linear: NDArray) -> NDArray:
        return self._interpolate(linear, np.gradient(self.values, self.grid, axis=1))

    def _interpolate(self, linear: NDArray, table: NDArray) -> NDArray:
        return np.array([np.interp(linear[arm], self.grid, table[arm]) for arm in (0, 1)])


@dataclass(frozen=True)
class ArmMeans:
    """The model of the minus and the plus arm's mean outcome, in one study or in the mean study.

    Attributes
    ----------
    basis, terms : the basis, and the positions of the terms in use
    coef : of each arm's linear predictor, as (arm, term)
    roots : of the posterior covariance, as (root, mean or difference of the arms, term), by the
        source of the error. Two comparisons' errors are correlated through their common sources.
        A source is a pair, whose first entry names the fit.
    unused_variance : by basis term, the variance of the difference's coefficient, if held at 0
    between_variance : as (mean or difference, basis term), how far a new study's coefficients lie
        from these. It is None for one study.
    studies : where studies are pooled, the coefficients and the link of each
    study_levels : under a link that is not linear, each of those studies' weight and its two arms'
        intercepts less these. The variance that they show is not in ``between_variance``.
    """

    basis: Basis
    terms: NDArray
    coef: NDArray
    link: InverseLink
    roots: Mapping[tuple[Hashable, int | None], NDArray]
    unused_variance: NDArray
    between_variance: NDArray | None = None
    studies: Mapping[int | None, tuple[NDArray, InverseLink]] = field(default_factory=dict)
    study_levels: NDArray | None = None

    def linear(self, x: NDArray, coef: NDArray | None = None) -> NDArray:
        """The linear predictors, as (arm, row)."""
        coef, linear = self.coef if coef is None else coef, np.empty((2, len(x)))
        for block in row_blocks(len(x), 4 * (len(self.terms) + x.shape[1])):
            linear[:, block] = coef @ self.basis(x[block], self.terms)
        return linear

    def means(self, x: NDArray, study: int | None = None) -> NDArray:
        """The mean outcomes as (row, arm), in one of the pooled studies if that is named."""
        coef, link = self.studies.get(study, (self.coef, self.link))
        return link.mean(self.linear(x, coef)).T

    def predict(self, patients: Study) -> NDArray:
        """The same, with each of the rule's patients in their own study."""
        if patients.source is None:
            return self.means(patients.x, next(iter(self.studies), None))
        means = np.empty((len(patients), 2))
        studies, starts = np.unique(patients.source, return_index=True)
        for study, start, stop in zip(studies, starts, [*starts[1:], None], strict=False):
            means[start:stop] = self.means(patients.x[start:stop], int(study))
        return means

    def contrast(self, x: NDArray) -> NDArray:
        """The plus arm's mean outcome less the minus arm's."""
        if isinstance(self.link, Identity):  # a large origin would cost digits
            return self.link.unit * ([-1, 1] @ self.linear(x))
        return self.means(x) @ [-1, 1]

    def relevance(self, x: NDArray) -> NDArray:
        """How much the contrast depends on each column."""
        return shuffled_change(self.contrast, x)

    @cached_property
    def _root(self) -> NDArray:
        """One root for all the sources, with as few rows as it needs."""
        stacked = np.concatenate(list(self.roots.values())).reshape(-1, 2 * len(self.terms))
        used = stacked.any(axis=0)
        root = np.zeros((min(used.sum(), len(stacked)), stacked.shape[1]))
        if used.any():
            root[:, used] = np.linalg.qr(stacked[:, used], mode="r")
        return root.reshape(len(root), 2, len(self.terms))

    def gradient(self, x: NDArray) -> NDArray:
        """That of the contrast, in the mean and in the difference of the linear predictors."""
        linear = np.zeros((2, len(x))) if isinstance(self.link, Identity) else self.linear(x)
        minus, plus = self.link.slope(linear)
        return np.array([plus - minus, (plus + minus) / 2])

    def contrast_error(self, x: NDArray, root: NDArray | None = None) -> NDArray:
        """E, with a row for each of ``x``, such that ``E @ E.T`` is the contrasts' covariance."""
        root = self._root if root is None else root
        jacobian = self.gradient(x)[:, None] * self.basis(x, self.terms)
        return np.tensordot(jacobian, root, axes=([0, 1], [1, 2]))

    def linear_contrast_error(self, x: NDArray) -> NDArray:
        """The same for the difference of the linear predictors."""
        return (self._root[:, 1] @ self.basis(x, self.terms)).T

    def variance_components(self, x: NDArray) -> NDArray:
        """As (component, row): the posterior's, that of unused terms, and that between studies.

        The second includes not knowing on which side of a threshold a patient is.
        """
        components, difference = np.zeros((3, len(x))), np.zeros(len(self.basis.kind))
        difference[self.terms] = [-1, 1] @ self.coef
        heights = 2 * difference[self.basis.kind == STEP]
        for block in row_blocks(len(x), 4 * len(self.basis.kind)):
            rows = x[block] if self.basis.stand_in is None else self.basis.stand_in(x[block])
            squares, gradient = self.basis(rows) ** 2, self.gradient(rows) ** 2
            sides = np.reshape([step.doubt(rows) for step in self.basis.steps], (-1, len(rows)))
            components[0, block] = (self.contrast_error(rows) ** 2).sum(axis=1)
            components[1, block] = gradient[1] * (
                self.unused_variance @ squares + heights**2 @ sides
            )
            if self.between_variance is not None:
                components[2, block] = (gradient * (self.between_variance @ squares)).sum(axis=0)
            if self.study_levels is not None:
                components[2, block] += self._variance_over_studies(rows)
        return components

    def _variance_over_studies(self, x: NDArray) -> NDArray:
        assert self.study_levels is not None
        linear, mean, variance = self.linear(x), self.contrast(x), np.zeros(len(x))
        for (_, link), study in zip(self.studies.values(), self.study_levels, strict=True):
            variance += study[0] * ([-1, 1] @ link.mean(linear + study[1:, None]) - mean) ** 2
        return variance
