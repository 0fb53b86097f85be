"""Any two-valued outcome is binary, whatever its two values are."""

import numpy as np
import pytest
from statsmodels.stats.proportion import proportion_confint

from itrmodels import SepL
from itrmodels._arrays.family import BINARY, CONTINUOUS, TIME_TO_EVENT, Family
from tests.helpers import stack, trial


@pytest.mark.parametrize(
    ("y", "event", "expected"),
    [
        ([0, 0, np.nan], None, Family(BINARY)),
        ([2, 1, np.nan, 2], None, Family(BINARY, 1, 2)),
        ([0, 1, 2], None, Family(CONTINUOUS)),
        ([3, 3], None, Family(CONTINUOUS)),
        ([0, 1], [True, False], Family(TIME_TO_EVENT)),
    ],
)
def test_the_family_is_read_from_the_values(y, event, expected):
    assert Family.from_outcomes(np.array(y, float), event) == expected


def test_a_study_with_two_of_the_values_is_not_binary_on_its_own():
    data = stack(trial(0).eval("y = 1 * (y > 5)"), trial(1, study="s2", arms=("C", "B")))
    trials = SepL.from_formula("y ~ a", data, "arm").fit()._analysis.trials
    assert [study.family.name for study in trials.studies] == [CONTINUOUS, CONTINUOUS]


@pytest.mark.parametrize(("low", "high"), [(0, 100), (1, 2), (-1, 1)])
def test_few_events_get_the_exact_interval_under_any_coding(low, high):
    data = trial(0, 300)
    event = data.index.isin(data.groupby("arm").head(2).index)
    results = SepL.from_formula("y ~ 1", data.assign(y=np.where(event, high, low)), "arm").fit()
    row = results.evaluate().table.loc["s1", "value[B]"]
    exact = proportion_confint(2, (data.arm == "B").sum(), method="beta")
    limits = (row[["lower", "upper"]] - low) / (high - low)
    np.testing.assert_allclose(limits, exact, atol=1e-3)
    assert results.expected().stack().between(low, high).all()
