import numpy as np
import pytest

from itrmodels._regression.likelihoods import fit_wls


@pytest.mark.parametrize("n", [50, 200_000])
def test_a_constant_term_gets_no_slope(n):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=n), np.tile([0.1, 1, 3.7, 1e5], (n, 1))])
    slopes = fit_wls(x, 5 + 2 * x[:, 0], np.ones(n))[2]
    assert slopes == pytest.approx([2, 0, 0, 0, 0], abs=1e-9)
