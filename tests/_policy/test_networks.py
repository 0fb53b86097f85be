import numpy as np
import pandas as pd
import pytest

from itrmodels import DesignWarning, IntLF, IntLS, OverlapWarning, SepL, compare, load_rule
from tests.benchmarks import extensions, scenarios
from tests.benchmarks.designs import regret
from tests.helpers import FORMULA, contrast, stack, trial

FIXED = {"lam": 0.05, "kappa": 0.5}


def triangle():
    """B beats A by the contrast, and C beats B by as much."""
    return stack(
        trial(0, 150, "AB", ("A", "B")),
        trial(1, 150, "BC", ("B", "C")),
        trial(2, 150, "AC", ("A", "C"), effect=lambda f: 2 * contrast(f)),
    )


def test_each_pair_is_oriented_by_its_shared_arm():
    model = IntLS.from_formula("y ~ a + b", triangle(), "arm")
    alone = model.fit(kappa=0).predict()
    for donor, arm in (("BC", "B"), ("AC", "A")):
        none = dict.fromkeys(["BC", "AC"], 0)
        pulled = model.fit(lam=0.01, kappa={"AB": none | {donor: 1e3}}, preset="default").predict()
        assert ((pulled["AB"] == arm) == (alone[donor] == arm)).mean() > 0.95
    tuned = model.fit()
    assert tuned.comparator is None
    assert tuned.borrowing.shared_arm.loc["AB"].to_dict() == {"AC": "A", "BC": "B"}
    assert tuned.borrowing.kappa["AB", "AC"] > 0 == tuned.borrowing.kappa["AB", "BC"]


def test_a_study_that_shares_no_arm_is_fitted_alone_and_changes_nothing(data):
    lone = trial(5, 80, "s0", ("X", "Y"))
    with pytest.warns(DesignWarning, match="alone.*'s0'"):
        params = IntLF.from_formula(FORMULA, stack(data, lone), "arm").fit().params
    np.testing.assert_allclose(
        params[["s1", "s2"]], IntLF.from_formula(FORMULA, data, "arm").fit().params
    )
    np.testing.assert_allclose(params[["s0"]], SepL.from_formula(FORMULA, lone, "arm").fit().params)


def test_the_opposed_donor_gets_least_and_tuning_grows_with_the_pairs():
    data = extensions.network(np.random.default_rng(4))
    results = IntLS.from_formula(extensions.FORMULA, data, "arm").fit()
    kappa = results.borrowing.kappa["local"]
    assert kappa["opposed"] == 0 < kappa[["good 1", "good 2"]].min()
    printed = IntLF.from_formula(extensions.FORMULA, data, "arm").fit(preset="paper").cv_results
    assert len(printed) == 4 * 11 + 12 * (8 + 5)


@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("tuning", [FIXED, {}])
def test_an_external_rule_equals_the_donors_data(data, tmp_path, preset, kernel, tuning):
    def fit(method, frame, external=None, **options):
        model = method.from_formula(
            FORMULA, frame, "arm", comparator="B", kernel=kernel, external=external
        )
        return model.fit(preset=preset, **options)

    donor = fit(SepL, data[data.study == "s2"], lam=tuning.get("lam"))
    donor.rules["s2"].save(tmp_path / "rule.json", allow_patient_data=True)
    remote = fit(IntLS, data[data.study == "s1"], load_rule(tmp_path / "rule.json"), **tuning)
    together = fit(IntLS, data, **tuning)
    np.testing.assert_allclose(
        remote.decision_function(data), together.decision_function(data, "s1"), atol=1e-7
    )


def test_an_external_rule_may_use_other_terms_another_outcome_and_another_orientation():
    theirs = trial(1, 600, "far", ("C", "B")).eval("response = y > 5")
    rule = SepL.from_formula("response ~ a", theirs, "arm").fit(preset="paper").rules["far"]
    results = IntLS.from_formula(FORMULA, trial(0), "arm", external=rule).fit()
    assert (rule.comparator, results.comparator) == ("C", "B")
    assert results.borrowing.kappa["s1", "external: far"] > 0


def test_the_papers_multi_arm_rule_is_the_two_arm_analysis_of_its_arms():
    data, options = scenarios.three_arms(0), {"lam": 0.1, "preset": "paper"}
    whole = SepL.from_formula("y ~ x1 + x2", data, "arm", comparator="B").fit(**options)
    pair = SepL.from_formula("y ~ x1 + x2", data[data.arm != "C"], "arm").fit(**options)
    assert list(whole.rules) == ["trial: A", "trial: C"]
    np.testing.assert_allclose(whole.params["trial: A"], pair.params["trial"], atol=1e-7)


def test_recommend_decides_abstains_or_reports_a_cycle(data):
    results = IntLF.from_formula("y ~ a + b", data, "arm").fit()
    table = results.recommend(pd.DataFrame({"a": [3, -3, np.nan], "b": 0}, index=list("xyz")))
    assert table.best["x"] == "B" and table.best[["y", "z"]].isna().all()
    assert list(table.candidates) == [("B",), ("A", "C"), ()]
    assert list(table.status) == ["decided", "undecided", "missing covariates"]
    circle = stack(
        trial(0, 150, "1", ("A", "B")),
        trial(1, 150, "2", ("B", "C")),
        trial(2, 150, "3", ("C", "A")),
    )
    recommendation = (
        SepL.from_formula("y ~ a + b", circle, "arm").fit().recommend({"a": 3, "b": 0}).iloc[0]
    )
    assert (recommendation.best, recommendation.candidates, recommendation.status) == (
        None,
        ("A", "B", "C"),
        "cycle",
    )
    ordered = SepL.from_formula("y ~ a + b", triangle(), "arm").fit()
    assert list(ordered.recommend({"a": [3, -3], "b": [0, 0]}).best) == ["C", "A"]


@pytest.mark.slow
def test_target_weights_move_the_rule_and_the_evaluation():
    rng = np.random.default_rng(0)
    source = extensions.trial(rng, 2500, extensions.curved).eval("y = y + x1")
    target = extensions.trial(rng, 5000, extensions.curved, shift=1.0)
    plain, moved = (
        SepL.from_formula("y ~ x1 + x2", source, "arm", target=t).fit() for t in (None, target)
    )
    losses = [regret(target.contrast, r.decision_function(target)) for r in (plain, moved)]
    assert losses[1] < 0.5 * losses[0]
    # For a unit shift of a normal covariate, the effective share is 1 / e.
    assert moved.effective_nobs["local"] == pytest.approx(2500 / np.e, rel=0.25)
    row = moved.evaluate().table.loc[("local", "value[B]")]
    assert abs(row.estimate - (target.x1 + target.contrast / 2).mean()) < 3 * row.se < 0.4
    with pytest.warns(OverlapWarning, match="effective sample size"):
        SepL.from_formula("y ~ x1", source, "arm", target=target.eval("x1 = x1 + 3")).fit()


@pytest.mark.parametrize("case", ["network", "multi-arm", "external", "local", "target", "binary"])
@pytest.mark.slow
def test_each_extension_works_with_everything(case, data, fitted, tmp_path):
    frame, method, built, options = data, IntLF, {}, FIXED.copy()
    if case == "network":
        frame = triangle()
    elif case == "multi-arm":
        frame = data.assign(study="all")
    elif case == "external":
        frame, method, built = trial(7), IntLS, {"external": fitted.rules["s2"]}
    elif case == "local":
        options["fusion_weights"] = "k"
    elif case == "target":
        built = {"target": trial(7, 300)}
    else:
        frame = data.assign(y=data.y > 5)
    results = method.from_formula("y ~ a + b", frame, "arm", **built).fit(preset="paper", **options)
    rules = len(results.rules)
    assert results.evaluate(by=frame.a > 0).table.shape == (12 * rules, 5)
    assert results.bootstrap(4).bse.shape == (3, rules)
    assert len(compare({"m": results}, n_splits=2).table) == 3 * rules
    page = results.report(tmp_path / "report.html").read_text()
    assert page.count("<img") >= 6 and ("risk difference" in page) == (case == "binary")
