"""Extreme residuals: cutting them back, and telling when they are the signal."""

import numpy as np
from numpy.typing import NDArray

_SD_PER_MEAN_SIZE = 1.2533  # for normal residuals
_MIN_CUTOFF, _CUTOFF_RATE = 2.0, 0.6  # in SDs; the second times the fourth root of the sample size
_SIGNAL_SHARE = 0.8  # of a test's z squared, under the alternative
# Bayes factors for signal at which the tails start to count, and count in full. Wrongly cutting
# them back biases the rule, and wrongly keeping them only costs precision, so the bar is low.
_FACTORS = 1.0, 3.0
# Symmetric heavy tails move the mean off the median more than normal ones do.
_LOPSIDED_VARIANCE = 2.0


def _cutoff(size: NDArray, weight: NDArray) -> float:
    n = weight.sum()
    return max(_MIN_CUTOFF, _CUTOFF_RATE * n**0.25) * _SD_PER_MEAN_SIZE * (weight @ size) / n


def winsorize(residual: NDArray, weight: NDArray) -> NDArray:
    """Huber's pseudo-residuals."""
    size = np.abs(residual)
    cutoff = _cutoff(size, weight)
    return np.clip(residual, -cutoff, cutoff) * weight.sum() / (weight @ (size <= cutoff))


def arm_means(values: NDArray, weight: NDArray, arm: NDArray) -> NDArray:
    """For each row, the mean of its arm. Arms are numbered from 0 without gaps."""
    return (np.bincount(arm, weight * values) / np.bincount(arm, weight))[arm]


def signal_share(residual: NDArray, weight: NDArray, arm: NDArray, x: NDArray) -> float:
    """How far, from 0 to 1, the tails look unlike symmetric noise that is the same in every arm.

    Under such noise a residual's sign is a coin toss. So it asks whether the extreme ones lean
    one way, overall, by arm or along a covariate, whether an arm's residuals do as a whole, and
    whether one arm has more than its share of extreme ones.
    """
    residual = residual - arm_means(residual, weight, arm)
    size, sign = np.abs(residual), weight * np.sign(residual)
    extreme = size > _cutoff(size, weight)
    if not extreme.any():
        return 0.0
    member = arm == np.arange(arm.max() + 1)[:, None]
    sides = np.vstack([np.ones(len(arm)), member, member - member.mean(axis=1, keepdims=True)])
    leaning = sides[:, extreme] * sign[extreme]
    centered = x[extreme] - x.mean(axis=0)
    crowding = sides[1 + len(member) :, extreme] * weight[extreme]
    tests = [
        (crowding.sum(axis=1), (crowding**2).sum(axis=1)),
        (leaning.sum(axis=1), (leaning**2).sum(axis=1)),
        (leaning[1:] @ centered, leaning[1:] ** 2 @ centered**2),
        (member @ sign, _LOPSIDED_VARIANCE * member @ sign**2),
    ]
    z_squared = [(s**2 / np.where(v > 0, v, np.inf)).ravel() for s, v in tests if s.size]
    families = np.concatenate([_SIGNAL_SHARE / 2 * z - np.log(z.size) for z in z_squared])
    log_factor = np.logaddexp.reduce(families) + np.log(np.sqrt(1 - _SIGNAL_SHARE) / len(z_squared))
    return float(np.interp(log_factor, np.log(_FACTORS), [0, 1]))
