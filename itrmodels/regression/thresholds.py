"""Where on one covariate a threshold lies, and how sharp it is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

MIN_SHARE = 0.03  # a smaller subgroup would fit a handful of patients
_NEGLIGIBLE = 1e-6
# A threshold is as likely sharp as a logistic ramp. Ramps are on the scale of ranks, with these
# widths: a wider one would be a line, and a narrower one cannot be told from a jump.
_RANKS, _WIDTHS = np.linspace(0, 1, 65), np.array([0.03, 0.06, 0.12])
_RAMPS = expit((_RANKS - _RANKS[1::2, None]) / _WIDTHS[:, None, None]).reshape(-1, len(_RANKS))
_RAMP_VALUES = 10  # a covariate with no more values is not ramped


@dataclass(frozen=True)
class Condition:
    """How far a patient passes a threshold, at these values of one column.

    ``chance`` and ``square`` are the posterior mean and mean square. A sharp one needs only one.
    """

    column: int
    knots: NDArray
    chance: NDArray
    square: NDArray | None = None

    def __call__(self, x: NDArray) -> NDArray:
        return np.interp(x[:, self.column], self.knots, self.chance)

    def mean_square(self, x: NDArray) -> NDArray:
        """Each row's."""
        square = self.chance if self.square is None else self.square
        return np.interp(x[:, self.column], self.knots, square)


def orthonormal(terms: NDArray, information: NDArray) -> NDArray:
    """Terms with the same span, as (term, row), that are orthonormal under ``information``."""
    values, vectors = np.linalg.eigh((terms * information) @ terms.T)
    kept = values > 1e-9 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ terms


def explained(terms: NDArray, score: NDArray, information: NDArray) -> float:
    """Twice the log likelihood ratio for these terms, from each row's part in the score."""
    return float(((orthonormal(terms, information) @ score) ** 2).sum())


def place(
    x: NDArray,
    column: int,
    above: bool,
    rows: NDArray,
    known: NDArray,
    others: NDArray | float = 1.0,
) -> tuple[Condition, float, float]:
    """A threshold's posterior, and the logs of its mean likelihood ratio and of the best.

    ``rows`` are the score and the information. The ``known`` terms are in the model already, and
    the threshold applies as far as a row passes the ``others``. The column must vary.
    """
    score, information = rows
    known = orthonormal(known, information)
    parts = [score - information * (known @ score @ known), information, information * others]
    values, rank, count = np.unique(x[:, column], return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(rank, own * others) for own in (*parts, *known * information)])
    below, level = sums.cumsum(axis=1), (count.cumsum() - count / 2) / len(x)
    candidates = [(below[:, -1:] - below if above else below)[:, :-1]]
    ramps = _RAMPS if above else 1 - _RAMPS
    if len(values) > _RAMP_VALUES:
        candidates.append(_ramp_sums(sums, level, ramps))
    gains = [_gain(own, information.sum()) / 2 for own in candidates]
    peak = max(own.max() for own in gains)
    weights = [np.exp(own - peak) / len(own) / len(gains) for own in gains]
    total = sum(own.sum() for own in weights)
    passed = np.r_[0, weights[0].cumsum()] / total
    first, last = np.searchsorted(passed, passed[-1] * np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
    kept = np.arange(max(first - 1, 0), last + 1)
    moments = np.tile(passed if above else passed[-1] - passed, (2, 1))
    for weight in weights[1:]:
        moments += [np.interp(level, _RANKS, weight @ ramps**k / total) for k in (1, 2)]
        near = np.searchsorted(level, _RANKS[:, None] + [-1e-9, 1e-9]) + np.array([-1, 0])
        kept = np.union1d(kept, near.clip(0, len(values) - 1))
    return Condition(column, values[kept], *moments[:, kept]), peak + np.log(total), peak


def _ramp_sums(sums: NDArray, level: NDArray, ramps: NDArray) -> NDArray:
    """The sums under each ramp. Each value first shares its own between the two nearest ranks."""
    whole, part = np.divmod(level * (len(_RANKS) - 1), 1)
    ends = np.r_[whole, whole + 1].astype(int)
    shared = np.array(
        [np.bincount(ends, np.r_[own * (1 - part), own * part], len(_RANKS)) for own in sums]
    )
    found = shared @ ramps.T
    found[2] = ramps**2 @ shared[2]
    return found


def _gain(sums: NDArray, total: float) -> NDArray:
    """Each candidate's squared z-value; 0 where it takes too few patients, or too many."""
    score, size, square, *overlaps = sums
    left = square - np.square(overlaps).sum(axis=0)
    counts = (np.abs(size / total - 0.5) <= 0.5 - MIN_SHARE) & (left > 1e-6 * total)
    return score**2 / np.where(counts, left, np.inf)
