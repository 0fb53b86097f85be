"""The paper's univariate screen for treatment moderators."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels._arrays.folds import group_sums
from itrmodels._arrays.sample import TwoArmSample, effective_size
from itrmodels._arrays.study import Trials
from itrmodels._nuisance.missing_data import impute_column_means


def interaction_tests(sample: TwoArmSample, imputes: bool) -> NDArray:
    """Estimate, standard error and p-value of the interaction in ``y ~ arm * candidate``.

    Rows are weighted by inverse propensity, relative to their arm, which changes nothing under
    simple randomization. A candidate constant in an arm gives NaN. With groups the errors are
    cluster-robust. A missing value gets the mean if the screen ``imputes``, and otherwise its row
    is left out of that candidate's test.
    """
    candidates = sample.patients.candidates
    is_known = np.isfinite(candidates) | imputes
    tests = np.full((3, candidates.shape[1]), np.nan)
    by_pattern: dict[bytes, list[int]] = {}
    for k, rows in enumerate(is_known.T):
        by_pattern.setdefault(np.packbits(rows).tobytes(), []).append(k)
    without = replace(sample, patients=replace(sample.patients, candidates=candidates[:, :0]))
    for columns in by_pattern.values():
        rows = is_known[:, columns[0]]
        if min(np.count_nonzero(sample.sign[rows] == sign) for sign in (-1, 1)) > 1:
            tests[:, columns] = _tests(
                without.take(rows), impute_column_means(candidates[:, columns][rows])
            )
    return tests


def _tests(sample: TwoArmSample, candidates: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    estimate, variance, squares = np.zeros((3, candidates.shape[1]))
    freedom, group = -4.0, sample.patients.group
    candidates, outcome = (
        sample.center_within_studies(candidates),
        sample.center_within_studies(sample.patients.y),
    )
    influence = np.zeros((0 if group is None else len(sample), len(estimate)))
    for sign in (-1, 1):
        arm = sample.sign == sign
        weight = sample.weight[arm] / sample.probability[arm]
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


def rank_candidates(trials: Trials, imputes: bool = True) -> tuple[NDArray, NDArray, NDArray]:
    """Candidates from the strongest, Fisher's combined p-values, and each rule's tests."""
    tests = np.array(
        [interaction_tests(TwoArmSample.from_pair(trials, p), imputes) for p in trials.pairs]
    )
    statistic = -2 * np.nansum(np.log(np.maximum(tests[:, 2], 1e-300)), axis=0)
    tested = np.isfinite(tests[:, 2]).sum(axis=0)
    combined = np.where(tested > 0, special.chdtrc(2 * np.maximum(tested, 1), statistic), np.nan)
    return np.lexsort((-statistic, combined)), combined, tests
