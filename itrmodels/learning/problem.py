"""One rule's weighted classification, which every method and extension shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.contrasts import Contrasts
from itrmodels.solving.solver import Rows
from itrmodels.solving.spaces import Solved, Space


@dataclass(frozen=True)
class Loan:
    """What one donor offers a rule.

    ``shift`` moves the rule's own contrasts (kappa). ``features``, ``mass`` and
    ``decisions`` describe the donor's patients (kappa_cross). ``shift`` and
    ``decisions`` have a column for each tuning fold and a last one for the full
    data, or a single column where the donor shares no patients with the rule.
    """

    shift: NDArray
    features: NDArray = field(default_factory=lambda: np.empty((0, 0)))
    mass: NDArray = field(default_factory=lambda: np.empty(0))
    decisions: NDArray = field(default_factory=lambda: np.empty((0, 1)))


@dataclass(frozen=True)
class Problem:
    """A rule's rows. A setting is a vector: lam, each loan's kappa, each loan's kappa_cross."""

    features: NDArray
    mass: NDArray
    signed: NDArray
    folds: NDArray
    contrasts: Contrasts
    space: Space
    loans: Sequence[Loan] = ()

    def solve(self, settings: NDArray, held_out: NDArray, tolerance: float) -> Solved:
        """Solve each row of ``settings`` without its ``held_out`` fold (-1 for none)."""

        def by_fold(columns: NDArray) -> NDArray:
            return columns if columns.shape[1] == 1 else columns[:, held_out]

        kappas, crosses = settings[:, 1:].T.reshape(2, len(self.loans), len(settings))
        signed, borrowed = self.signed[:, None], []
        for loan, kappa, cross in zip(self.loans, kappas, crosses, strict=True):
            if kappa.any():
                signed = signed + by_fold(loan.shift) * kappa
            if cross.any():
                weight = np.outer(loan.mass, cross)
                borrowed.append(Rows(loan.features, weight, weight, by_fold(loan.decisions)))
        mass = self.mass[:, None] * (self.folds[:, None] != held_out)
        mass /= mass.sum(axis=0)
        own = Rows(self.features, mass * self.contrasts.total(signed), mass * signed)
        return self.space.solve([own, *borrowed], settings[:, 0], tolerance)
