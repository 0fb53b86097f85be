import numpy as np
import pytest

from itrmodels._arrays.folds import assign_folds


@pytest.mark.parametrize("seed", range(5))
def test_folds_are_even_within_arms_however_the_arms_are_coded(seed):
    arm = np.random.default_rng(seed).choice(3, 83, p=[0.6, 0.3, 0.1])
    folds = assign_folds(arm, 5, np.random.default_rng(0))
    assert all(np.ptp(np.bincount(folds[arm == a], minlength=5)) <= 1 for a in range(3))
    np.testing.assert_array_equal(assign_folds(7 - arm, 5, np.random.default_rng(0)), folds)
