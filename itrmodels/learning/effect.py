"""A rule's estimate of each patient's treatment effect."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.kernels import Decision
from itrmodels.nuisance.filling import Filler
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.trials.folds import row_blocks


@dataclass(frozen=True)
class Effect:
    """The plus arm's advantage: the model's contrast, turned the good way, and ``adjustment``.

    The adjustment holds the arms' costs, any correction for misfit, and what donors' rules
    lend. ``doubt`` is the variance that no term of the model accounts for: that of the average
    contrast, of the correction, and of shapes that the basis lacks. ``widening`` multiplies the SD.
    """

    model: AdaptiveModel
    direction: int
    adjustment: Decision
    filler: Filler | None
    doubt: float
    widening: float

    def __call__(self, x: NDArray) -> NDArray:
        x = x if self.filler is None else self.filler(x)
        return self.direction * self.model.contrast(x) + self.adjustment(x)

    def se(self, x: NDArray) -> NDArray:
        """The posterior SD, widened by what the posterior leaves out."""
        x = x if self.filler is None else self.filler(x)
        variance = np.empty(len(x))
        for block in row_blocks(len(x), 4 * len(self.model.basis.kind)):
            variance[block] = (self.model.contrast_error(x[block]) ** 2).sum(axis=1)
            variance[block] += self.model.spare_variance(x[block])
        return self.widening * np.sqrt(variance + self.doubt)
