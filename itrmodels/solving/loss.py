"""The Huberized hinge loss, for rows that may carry weight on both labels."""

import numpy as np
from numpy.typing import NDArray


def huberized(margin: NDArray, total: NDArray, signed: NDArray) -> tuple[NDArray, NDArray]:
    """Loss of each column, less its value at zero, and the derivative in each margin.

    A row's loss is ``a * phi(u) + b * phi(-u)``, where ``total = a + b``,
    ``signed = a - b``, and ``phi(u)`` is ``-u`` below -1, ``(1 - u)**2 / 4`` up
    to 1, and 0 above. One label with weight w has ``total = abs(signed) = w``.
    """
    clipped = np.clip(margin, -1.0, 1.0)
    pull = total * clipped
    slope = pull - signed
    slope *= 0.5
    loss = np.einsum("ij,ij->j", slope, margin) - 0.25 * np.einsum("ij,ij->j", pull, clipped)
    return loss, slope
