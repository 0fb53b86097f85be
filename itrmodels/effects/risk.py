"""Prognosis as a moderator: an effect often grows, or shrinks, with a patient's outlook."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.prognosis import Prognosis
from itrmodels.regression.basis import Basis
from itrmodels.regression.steps import Step

_ODDS = 0.1  # it is one candidate, and needs no search
# A score that is mostly noise would fit the outcomes that it came from.
_MIN_RELIABILITY = 0.8


@dataclass(frozen=True, kw_only=True)
class RiskScore(Step):
    """The main effect, as a term beside the steps. Like an even step, it has mean and SD 1/2."""

    basis: Basis
    used: NDArray
    coef: NDArray
    intercept: float

    def __call__(self, x: NDArray) -> NDArray:
        return self.intercept + self.coef @ self.basis(x, self.used)


def propose_score(prognoses: Sequence[Prognosis], basis: Basis) -> list[Step]:
    """The studies' mean main effect, if that is well determined."""
    sizes = np.array([own.precision.sum() for own in prognoses])
    coef = np.average(np.array([own.coef for own in prognoses]), 0, sizes)
    used = np.flatnonzero(coef[1:]) + 1
    if not len(used):
        return []
    values = coef[used] @ basis(np.vstack([own.rows.x for own in prognoses]), used)
    noise = sum(own.freedom[0, 1:].sum() * own.design_effect for own in prognoses) / sizes.sum()
    if noise >= (1 - _MIN_RELIABILITY) * values.var():
        return []
    scale = 2 * values.std()
    middle = 0.5 - values.mean() / scale
    return [RiskScore((), _ODDS, basis=basis, used=used, coef=coef[used] / scale, intercept=middle)]
