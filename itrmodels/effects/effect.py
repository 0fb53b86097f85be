"""A rule's estimate of each patient's treatment effect."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.joint import Joint
from itrmodels.effects.misfit import Misfit
from itrmodels.effects.prognosis import Prognosis
from itrmodels.nuisance.filling import Filler
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.trials.costs import FREE, Price


@dataclass(frozen=True)
class Effect:
    """The plus arm's advantage: the model's contrast, turned the good way, and ``adjustment``.

    It is net of the ``price``. The adjustment holds any correction for misfit, and what donors'
    rules lend. ``doubt`` is the variance that no term of the model accounts for. ``joint`` is the
    combination that the rule was part of, and ``prognosis`` its study's first stage.
    """

    model: AdaptiveModel
    direction: int
    adjustment: Callable[[NDArray], NDArray]
    filler: Filler | None
    doubt: float
    rule: int = 0
    joint: Joint | None = None
    prognosis: Prognosis | None = None
    price: Price = FREE
    pools_files: bool = False

    def __call__(self, x: NDArray) -> NDArray:
        x = x if self.filler is None else self.filler(x)
        return self.direction * self.model.contrast(x) + self.adjustment(x) - self.price(x)

    def se(self, x: NDArray) -> NDArray:
        """The posterior SD."""
        x = x if self.filler is None else self.filler(x)
        return np.sqrt(self.model.contrast_variance(x, self._missed) + self.doubt)

    def error(self, x: NDArray) -> NDArray:
        """E, with a row for each of ``x``: ``E @ E.T`` is the model's part of the covariance."""
        return self.model.contrast_error(x if self.filler is None else self.filler(x))

    @cached_property
    def _missed(self) -> Misfit | None:
        first = self.prognosis
        return Misfit.of(self.model, first, self.rule, self.pools_files) if first else None
