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
    simple randomization. A candidate that is constant in an arm gives NaN. With groups, the errors
    are cluster-robust. A missing value gets the mean if the screen ``imputes``, and otherwise its
    row is left out of that candidate's test.
    """
    candidates = sample.patients.candidates
    is_known = np.isfinite(candidates) | imputes
    tests = np.full((3, candidates.shape[1]), np.nan)
    by_pattern: dict[bytes, list[int]] = {}
    for k, rows in enumerate(is_known.T):
        by_pattern.setdefault(np.packbits(rows).tobytes(), []).append(k)
    # The candidates are dropped from the sample so that ``take`` does not copy them all.
    sample = replace(sample, patients=replace(sample.patients, candidates=candidates[:, :0]))
    for columns in by_pattern.values():
        rows = is_known[:, columns[0]]
        if min(np.count_nonzero(sample.sign[rows] == sign) for sign in (-1, 1)) > 1:
            imputed = impute_column_means(candidates[:, columns][rows])
            tests[:, columns] = _slope_tests(sample.take(rows), imputed)
    return tests


def _slope_tests(sample: TwoArmSample, candidates: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Test the difference between the two arms' weighted slopes on each candidate, by a t test.

    Its variance is ``s^2 (1 / Sxx_plus + 1 / Sxx_minus)``, or with groups the sandwich variance.
    """
    estimate, variance, residual_squares = np.zeros((3, candidates.shape[1]))
    df = -4.0  # each arm has an intercept and a slope
    group = sample.patients.group
    candidates = sample.center_within_studies(candidates)
    outcome = sample.center_within_studies(sample.patients.y)
    influence = np.zeros((0 if group is None else len(sample), len(estimate)))
    for sign in (-1, 1):
        arm = sample.sign == sign
        weight = sample.weight[arm] / sample.probability[arm]
        size = effective_size(weight)
        weight *= size / weight.sum()
        x, y = candidates[arm], outcome[arm]
        varying = np.ptp(x, axis=0) > 0
        x, y = x - weight @ x / size, y - weight @ y / size
        sxx = np.where(varying, weight @ x**2, np.nan)
        slope = (weight * y) @ x / sxx
        estimate += sign * slope
        variance += 1 / sxx
        residual_squares = residual_squares + weight @ y**2 - slope**2 * sxx
        df += size
        if group is not None:
            influence[arm] = sign * weight[:, None] * x * (y[:, None] - slope * x) / sxx
    df = max(df, 1.0)
    se = np.sqrt(np.maximum(residual_squares, 1e-300) / df * variance)
    if group is not None:
        sums = group_sums(influence, group)
        df = len(sums) - 1.0
        se = np.sqrt(np.maximum((sums**2).sum(axis=0), 1e-300) * len(sums) / df)
    return estimate, se, 2 * special.stdtr(df, -np.abs(estimate / se))


def rank_candidates(trials: Trials, imputes: bool = True) -> tuple[NDArray, NDArray, NDArray]:
    """Rank the candidates by Fisher's combination of the rules' interaction tests.

    Returns the order from the strongest, the combined p-values, and each rule's tests.
    """
    samples = (TwoArmSample.from_pair(trials, pair) for pair in trials.pairs)
    tests = np.array([interaction_tests(sample, imputes) for sample in samples])
    statistic = -2 * np.nansum(np.log(np.maximum(tests[:, 2], 1e-300)), axis=0)
    n_tests = np.isfinite(tests[:, 2]).sum(axis=0)
    combined = np.where(n_tests > 0, special.chdtrc(2 * np.maximum(n_tests, 1), statistic), np.nan)
    return np.lexsort((-statistic, combined)), combined, tests
