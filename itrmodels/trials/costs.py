"""What an arm costs: the same for everyone, or what one of the rule's terms says."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class CostTerm:
    """A cost that is in a ``column`` of the terms. One that was ``added`` is no covariate."""

    column: int
    added: bool


Cost = float | CostTerm


def amounts(cost: Cost, x: NDArray) -> NDArray:
    """Each patient's."""
    return x[:, cost.column] if isinstance(cost, CostTerm) else np.full(len(x), cost)


@dataclass(frozen=True)
class Price:
    """How much more one arm costs than another."""

    plus: Cost = 0.0
    minus: Cost = 0.0

    def __call__(self, x: NDArray) -> NDArray:
        return amounts(self.plus, x) - amounts(self.minus, x)


FREE = Price()
