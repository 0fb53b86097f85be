"""Estimates of a rule's value, and each patient's part in them."""

import numpy as np
from numpy.typing import NDArray

from itrmodels.trials.sample import Sample

N_QUANTITIES = 6


def quantity_names(minus: object, plus: object) -> list[str]:
    """Labels for the estimates that ``estimate`` returns."""
    return ["value", "benefit", *(f"{q}[{a}]" for q in ("value", "gain") for a in (minus, plus))]


def _combinations(direction: int) -> NDArray:
    """From the values of the rule, its opposite, all minus and all plus, to the quantities."""
    d = direction
    return np.array(
        [[1, 0, 0, 0], [d, -d, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [d, 0, -d, 0], [d, 0, 0, -d]]
    ).T


def _policies(plus: NDArray) -> NDArray:
    return np.column_stack([plus, ~plus, np.zeros_like(plus), np.ones_like(plus)])


def estimate(
    sample: Sample, plus: NDArray, means: NDArray | None, direction: int
) -> tuple[NDArray, NDArray]:
    """The quantities for a rule that recommends the plus arm where ``plus``.

    Returns the estimates and the patients' centred scores, whose mean is the
    estimates' error. With ``means`` this is AIPW, and without them normalized IPW.
    Missing outcomes are made up for within their arm.
    """
    y, received_plus = sample.patients.y, sample.sign > 0
    observed = ~np.isnan(y)
    y = np.where(observed, y, 0.0)
    inverse = observed / sample.probability
    for arm in (received_plus, ~received_plus):
        inverse[arm] /= np.average(observed[arm], weights=sample.mass[arm])
    policies = _policies(plus)
    followed = (policies == received_plus[:, None]) * inverse[:, None]
    if means is None:
        weight, scores = sample.mass[:, None] * followed, y[:, None]
    else:
        predicted = np.where(policies, means[:, 1:], means[:, :1])
        weight, scores = sample.mass[:, None], predicted + followed * (y[:, None] - predicted)
    total = weight.mean(axis=0)
    weight = weight / np.where(total > 0, total, np.nan)
    values = (weight * scores).mean(axis=0)
    combine = _combinations(direction)
    return values @ combine, (weight * (scores - values)) @ combine


def modelled_variance(sample: Sample, plus: NDArray, means: NDArray, direction: int) -> NDArray:
    """Variance over patients of each quantity's conditional mean."""
    predicted = np.where(_policies(plus), means[:, 1:], means[:, :1]) @ _combinations(direction)
    centered = predicted - np.average(predicted, axis=0, weights=sample.mass)
    return np.average(centered**2, axis=0, weights=sample.mass)


def bootstrap_variance(scores: NDArray, n_boot: int, rng: np.random.Generator) -> NDArray:
    """Variance of each column's mean over resamples of the patients."""
    n, means = len(scores), []
    for size in map(len, np.array_split(np.arange(n_boot), min(n * n_boot // 2**20 + 1, n_boot))):
        drawn = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=size * n).reshape(size, n)
        means.append(counts.astype(float) @ scores / n)
    return np.concatenate(means).var(axis=0, ddof=1)
