import numpy as np
import pytest
from scipy.special import expit

from itrmodels import SepL
from tests.helpers import trial


def strong_effect(seed):
    data = trial(seed, 300)
    risk = expit(8 * data.a * np.where(data.arm == "B", 1, -1))
    data["y"] = np.random.default_rng([seed, 1]).random(300) < risk
    return data.assign(time=np.where(data.y, 2, 0.5), died=~data.y)


def assert_within(table, estimate=None):
    estimate = table.estimate if estimate is None else estimate
    assert estimate.between(table.lower, table.upper).all()


@pytest.mark.parametrize(
    "outcome, options, fitting",
    [
        ("y", {}, {}),
        ("y", {"larger_is_better": False}, {"preset": "paper"}),
        ("y", {}, {"cost": {"B": 0.1}}),
        ("Surv(time, died)", {"horizon": 1, "estimand": "survival"}, {}),
    ],
)
@pytest.mark.slow
def test_an_effect_near_its_ceiling_lies_within_its_interval(outcome, options, fitting):
    model = SepL.from_formula(f"{outcome} ~ a + b", strong_effect(0), "arm", **options)
    results = model.fit(lam=0.1, **fitting)
    heterogeneity = results.heterogeneity(n_groups=6)
    for table in (heterogeneity.table, results.evaluate(by="g").table, results.bootstrap(3).table):
        assert_within(table)
    assert heterogeneity.table.estimate.iloc[2:].abs().max() > 0.95 and heterogeneity.plot()
    assert "cost" in fitting or heterogeneity.table.estimate.iloc[2:].abs().max() <= 1


def test_a_bootstrap_interval_reaches_a_skewed_mean_and_the_fitted_coefficient():
    results = SepL.from_formula("y ~ a + b + g", trial(0), "arm").fit()
    boot = results.bootstrap(4)
    assert_within(boot.conf_int(0.9).loc["s1"], results.params["s1"])
    boot.draws = boot.draws.iloc[np.zeros(100, int)].reset_index(drop=True)
    boot.draws.iloc[0] += np.resize([50, -50], boot.draws.shape[1])
    assert_within(boot.table)
