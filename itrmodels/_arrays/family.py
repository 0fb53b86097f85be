"""The outcome's family, which is decided once, where the data are read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

CONTINUOUS, BINARY, TIME_TO_EVENT = "continuous", "binary", "time to event"


@dataclass(frozen=True)
class Family:
    """The kind of outcome. A binary outcome takes the two values ``low`` and ``high``."""

    name: str = CONTINUOUS
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def from_outcomes(cls, y: NDArray, event: NDArray | None) -> "Family":
        """Infer the family from the outcomes of all the studies. Missing values are NaN."""
        if event is not None:
            return cls(TIME_TO_EVENT)
        zero_or_one = cls(BINARY)
        if zero_or_one.admits(y):
            return zero_or_one
        two_valued = cls(BINARY, float(np.nanmin(y)), float(np.nanmax(y)))
        if two_valued.low < two_valued.high and two_valued.admits(y):
            return two_valued
        return cls(CONTINUOUS)

    @property
    def is_binary(self) -> bool:
        """Whether the outcome has two values."""
        return self.name == BINARY

    @property
    def is_zero_or_one(self) -> bool:
        """Whether the outcome is coded 0 and 1, so that its mean is a probability."""
        return self == Family(BINARY)

    def admits(self, y: NDArray) -> bool:
        """Whether these outcomes could be of this family."""
        if not self.is_binary:
            return True
        return bool(((y == self.low) | (y == self.high) | np.isnan(y)).all())
