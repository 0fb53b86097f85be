"""Each weight and correction in an estimate, against an answer reached another way."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from itrmodels import SepL, compare
from tests.benchmarks import scenarios
from tests.helpers import contrast, trial


def test_sampling_weights_enter_estimates_and_standard_errors():
    data = trial(0, 1500).eval("w = exp(a)")
    table = SepL.from_formula("y ~ b", data, "arm", weights="w").fit().evaluate(estimator="ipw")
    for arm, rows in data.groupby("arm"):
        wls = smf.wls("y ~ 1", rows, weights=rows.w).fit(cov_type="HC0")
        row = table.table.loc[("s1", f"value[{arm}]")]
        assert row.estimate == pytest.approx(wls.params.item())
        assert row.se == pytest.approx(wls.bse.item(), rel=0.07)


@pytest.mark.filterwarnings("ignore::itrmodels.MissingDataWarning")
def test_missing_secondary_outcomes_are_made_up_for_within_their_arm():
    data = trial(0, 1200)
    data["later"] = data.y.mask((data.arm == "A") & (data.index % 4 > 0))
    results = SepL.from_formula("y ~ a + b", data, "arm", outcome_model="~ 1").fit()
    row = results.evaluate(outcome="later").table.loc[("s1", "value[A]")]
    assert row.se == pytest.approx(data.later[data.arm == "A"].sem(), rel=0.08)
    new = trial(1, 4000)
    new["later"] = (new.y + 5 * (new.arm == "A")).mask((new.arm == "A") & (new.index % 4 > 0))
    result = results.evaluate(new, outcome="later", estimator="ipw").table.estimate["s1", "value"]
    chosen = results.predict(new)
    truth = 5 + new.a + np.where(chosen == "B", new.contrast / 2, 5 - new.contrast / 2)
    assert result == pytest.approx(truth.mean(), abs=0.3)


def test_a_small_target_adds_its_own_sampling_variance():
    data, small = trial(0, 3000, noise=0.1).eval("y = y + 4 * a"), trial(1, 50)
    model = SepL.from_formula("y ~ a + b", data, "arm", target=small, outcome_model="linear")
    mean_under_b = 5 * small.a + small.contrast / 2
    se = model.fit().evaluate().table.se["s1", "value[B]"]
    assert se == pytest.approx(mean_under_b.sem(), rel=0.15)


def test_two_arms_of_three_describe_the_whole_study():
    """Arm C takes most patients with a high x1, so A and B alone have a low one."""
    rng, data = np.random.default_rng(0), scenarios.three_arms(0, 6000)
    to_c = np.where(data.x1 > 0, 0.7, 0.1)
    data["arm"] = np.where(rng.random(6000) < to_c, "C", rng.choice(["A", "B"], 6000))
    data["p"] = np.where(data.arm == "C", to_c, (1 - to_c) / 2)
    data["y"] = 3 * data.x1 + rng.normal(size=6000)
    model = SepL.from_formula("y ~ x1", data, "arm", comparator="B", propensity="p")
    assert model.fit().value["trial: A"] == pytest.approx(3 * data.x1.mean(), abs=0.15)


def test_the_variance_between_repeats_is_added():
    results = SepL.from_formula("y ~ a + b + k", trial(3, 60, effect=lambda f: 0), "arm").fit(
        preset="paper", lam=0.01
    )
    result = results.evaluate(estimator="ipw", n_boot=20_000).table.se["s1", "value"]
    patients = results._analysis.trials.studies[0]
    estimates, variances = [], []
    for plus in results._cross_fit().held_out.plus[0]:
        weight = (plus == (patients.arm == 1)) / patients.probability
        wls = smf.wls("y ~ 1", pd.DataFrame({"y": patients.y}), weights=weight).fit(cov_type="HC0")
        estimates.append(wls.params.item())
        variances.append(wls.bse.item() ** 2)
    between = np.var(estimates, ddof=1)
    assert between > 0.1 * np.mean(variances)
    assert result**2 == pytest.approx(np.mean(variances) + between, rel=0.03)


@pytest.mark.parametrize("larger_is_better", [True, False])
def test_share_better_counts_the_splits_that_the_model_won(larger_is_better):
    model = SepL.from_formula("y ~ a + b", trial(0, 600), "arm", larger_is_better=larger_is_better)
    assert compare({"m": model}, n_splits=4).differences.share_better["s1", "m", "All A"] == 1


def test_a_screened_term_is_balanced_to_the_target():
    data, target = trial(0, 2000), trial(1, 4000).eval("a = a + 0.8")
    model = SepL.from_formula("y ~ b", data, "arm", target=target)
    row = model.fit(screen=(["a", "k"], 1)).evaluate().table.loc[("s1", "value[B]")]
    assert row.estimate == pytest.approx((5 + target.a + contrast(target) / 2).mean(), abs=0.15)
    with pytest.raises(ValueError, match="With screen, target needs the candidates"):
        SepL.from_formula("y ~ b", data, "arm", target=target[["b"]]).fit(screen=(["a"], 1))
