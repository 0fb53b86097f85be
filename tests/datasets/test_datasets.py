import numpy as np
import pytest
import statsmodels.formula.api as smf

from itrmodels import datasets


def test_depression_trials_match_table_1(depression):
    studies = depression.groupby("study")
    assert studies.size().to_dict() == {"synthetic_1": 203, "synthetic_2": 337}
    np.testing.assert_allclose(
        studies.age.agg(["mean", "std"]), [[37.266, 13.023], [37.327, 12.371]]
    )
    np.testing.assert_allclose(
        studies.female.agg(["mean", "std"]), [[0.640, 0.481], [0.588, 0.493]], atol=1e-3
    )
    outcomes = depression.groupby(["study", "arm"]).hrsd_change.agg(["mean", "std"])
    np.testing.assert_allclose(
        outcomes, [[7.670, 7.407], [6.817, 7.087], [11.459, 5.815], [12.421, 6.155]]
    )
    assert depression.filter(like="eeg").corr().min(axis=None) > 0.4
    assert depression.equals(datasets.depression_trials())


@pytest.mark.parametrize(
    ("scenario", "similarity", "terms", "expected"),
    [
        ("linear", 0.3, "t + t:x1 + t:x2", [0.2, -1, -0.6]),
        ("nonlinear", 2.5, "t + t:np.exp(x1) + t:np.exp(x2)", [-2.5, 1, 1]),
    ],
)
def test_regression_recovers_the_second_studys_design(scenario, similarity, terms, expected):
    data = datasets.simulate(scenario, n=(10, 20_000), similarity=similarity).query(
        "study == 'study2'"
    )
    data = data.assign(t=np.where(data.arm == "B", 1, -1))
    ols = smf.ols(f"y ~ I(x1**2) + x2 + x1:x2 + {terms}", data).fit()
    np.testing.assert_allclose(ols.params, [1, 2, 1.5, 0.5, *expected], atol=0.03)
    assert (data.y - data.main_effect - data.t * data.contrast / 2).std() == pytest.approx(
        1, abs=0.02
    )
