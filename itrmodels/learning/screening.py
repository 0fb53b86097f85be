"""The paper's univariate screen for treatment moderators."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.nuisance.filling import mean_filled
from itrmodels.trials.folds import group_sums
from itrmodels.trials.sample import Sample, effective_size
from itrmodels.trials.study import Trials


def interaction_tests(sample: Sample) -> tuple[NDArray, NDArray, NDArray]:
    """Estimate, standard error and p-value of the interaction in ``y ~ arm * candidate``.

    Rows are weighted by inverse propensity, relative to their arm, which changes
    nothing under simple randomization. A candidate constant in an arm gives NaN.
    With groups the errors are cluster-robust.
    """
    estimate, variance, squares = np.zeros((3, sample.patients.candidates.shape[1]))
    freedom, group = -4.0, sample.patients.group
    candidates, outcome = map(
        sample.aligned, (mean_filled(sample.patients.candidates), sample.patients.y)
    )
    influence = np.zeros((0 if group is None else len(sample), len(estimate)))
    for sign in (-1, 1):
        arm = sample.sign == sign
        weight = sample.mass[arm] / sample.probability[arm]
        size = effective_size(weight)
        weight *= size / weight.sum()
        x, y = candidates[arm], outcome[arm]
        varying = np.ptp(x, axis=0) > 0
        x, y = x - weight @ x / size, y - weight @ y / size
        spread = np.where(varying, weight @ x**2, np.nan)
        slope = (weight * y) @ x / spread
        estimate, variance = estimate + sign * slope, variance + 1 / spread
        squares, freedom = squares + weight @ y**2 - slope**2 * spread, freedom + size
        if group is not None:
            influence[arm] = sign * weight[:, None] * x * (y[:, None] - slope * x) / spread
    freedom = max(freedom, 1.0)
    se = np.sqrt(np.maximum(squares, 1e-300) / freedom * variance)
    if group is not None:
        sums = group_sums(influence, group)
        freedom = len(sums) - 1.0
        se = np.sqrt(np.maximum((sums**2).sum(axis=0), 1e-300) * len(sums) / freedom)
    return estimate, se, 2 * special.stdtr(freedom, -np.abs(estimate / se))


def rank_candidates(trials: Trials) -> tuple[NDArray, NDArray, NDArray]:
    """Candidates from the strongest, Fisher's combined p-values, and each rule's tests."""
    tests = np.array([interaction_tests(Sample.of(trials, p)) for p in trials.pairs])
    statistic = -2 * np.nansum(np.log(np.maximum(tests[:, 2], 1e-300)), axis=0)
    tested = np.isfinite(tests[:, 2]).sum(axis=0)
    combined = np.where(tested > 0, special.chdtrc(2 * np.maximum(tested, 1), statistic), np.nan)
    return np.lexsort((-statistic, combined)), combined, tests
