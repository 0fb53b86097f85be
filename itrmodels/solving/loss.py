"""The Huberized hinge loss, for rows that may carry weight on both labels."""

import numpy as np
from numpy.typing import NDArray

from itrmodels.paper import phi

_PHI_AT_ZERO = 0.25


def huberized(margin: NDArray, total: NDArray, signed: NDArray) -> tuple[NDArray, NDArray]:
    """Loss of each column, less its value at zero, and the derivative in each margin.

    A row's loss is ``a * phi(u) + b * phi(-u)``, where ``total = a + b`` and ``signed = a - b``.
    One label with weight w has ``total = abs(signed) = w``.
    """
    loss, derivative = phi(margin)
    loss -= _PHI_AT_ZERO
    opposite = (total - signed) / 2  # which is b, and phi(-u) = phi(u) + u
    value = np.einsum("ij,ij->j", total, loss) + np.einsum("ij,ij->j", opposite, margin)
    return value, total * derivative + opposite
