"""What a study says of one comparison, without its patients. docs/rule-files.md has the format."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_SDS = 5  # a stray covariate value must not dominate a curve or a product
N_SHAPES, MAX_CURVES, MAX_LINES = 6, 14, 300


def shapes(z: NDArray) -> NDArray:
    """Six functions of each covariate, as (covariate, shape, row). The last three are bounded."""
    found = np.empty((len(z), N_SHAPES, z.shape[1]))
    found[:, 0], found[:, 1], found[:, 2], found[:, 3] = 1, z, z * z, np.tanh(z)
    bump = np.exp(-found[:, 2], out=found[:, 4])
    np.multiply(z, bump**2, out=found[:, 5])
    return found


@dataclass(frozen=True)
class Terms:
    """Lines in some ``columns`` of a design, and then curves, each less its mean in the study.

    A curve has two ``parents`` among the lines. It is its ``weights`` times the first one's shapes,
    and times the second if that is another.
    """

    columns: NDArray
    center: NDArray
    scale: NDArray
    parents: NDArray
    weights: NDArray
    means: NDArray

    def __call__(self, x: NDArray) -> NDArray:
        """As (row, term)."""
        z = (x[:, self.columns] - self.center) / self.scale
        held, (first, second) = np.clip(z, -MAX_SDS, MAX_SDS).T, self.parents.T
        curves = np.einsum("ks,ksr->kr", self.weights, shapes(held[first]))
        curves *= np.where((first != second)[:, None], held[second], 1)
        return np.hstack([z, curves.T]) - self.means


@dataclass(frozen=True)
class Coefficients:
    """Those of an intercept and the terms, without shrinkage."""

    estimate: NDArray
    covariance: NDArray


@dataclass(frozen=True)
class Mean:
    """An estimate, with Student's ``freedom``, from so many patients or groups.

    ``size`` is that of a plain mean which would be as precise.
    """

    estimate: float
    variance: float
    freedom: float
    size: float
    units: int


@dataclass(frozen=True)
class Endpoint:
    """What an outcome's mean stands for. The ``estimand`` is "mean" unless it is a time."""

    larger_is_better: bool
    estimand: str
    horizon: float | None
    competing: bool
    is_probability: bool


@dataclass(frozen=True)
class StudySummary:
    """Regressions on ``terms``: of the plus arm's mean less the minus arm's, and of their mean.

    ``sd`` is the outcome's. ``average`` is that difference in the whole study, and ``arms`` are the
    minus and the plus arm's means. Another summary of the same patients has one of the ``marks``.
    """

    terms: Terms
    contrast: Coefficients
    prognosis: Coefficients
    sd: float
    average: Mean
    arms: tuple[Mean, Mean]
    endpoint: Endpoint
    marks: tuple[str, ...]

    @property
    def between(self) -> float:
        """The average's variance beyond the regression's, as where the study was several."""
        return max(self.average.variance - self.contrast.covariance[0, 0], 0)

    @property
    def units(self) -> int:
        """The patients, or groups, behind it."""
        return sum(arm.units for arm in self.arms)
