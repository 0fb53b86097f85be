import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier

from itrmodels import IntLF, MissingDataWarning, OverlapWarning, SepL
from tests.benchmarks import scenarios
from tests.helpers import FORMULA, trial, two_trials


def test_aipw_on_new_patients_matches_a_direct_calculation():
    import statsmodels.formula.api as smf

    train, new = trial(0, 200, share=0.3), trial(1, 400, share=0.3)
    model = SepL.from_formula("y ~ a + b", train, "arm", outcome_model="linear", propensity=0.3)
    results = model.fit()
    means = {
        arm: smf.ols("y ~ a + b", rows).fit().predict(new) for arm, rows in train.groupby("arm")
    }
    score = {
        arm: means[arm] + (new.arm == arm) * (new.y - means[arm]) / p
        for arm, p in (("A", 0.7), ("B", 0.3))
    }
    chosen = results.predict(new) == "B"
    rule, opposite = (
        np.where(chosen, score["B"], score["A"]),
        np.where(chosen, score["A"], score["B"]),
    )
    expected = {
        "value": rule,
        "benefit": rule - opposite,
        "value[A]": score["A"],
        "gain[B]": rule - score["B"],
    }
    table = results.evaluate(new, n_boot=4000, alpha=0.1).table.loc["s1"]
    for quantity, scores in expected.items():
        assert table.estimate[quantity] == pytest.approx(scores.mean())
        assert table.se[quantity] == pytest.approx(np.std(scores) / 20, rel=0.05)
    np.testing.assert_allclose(table.upper - table.estimate, 1.644854 * table.se, rtol=1e-5)


def test_ipw_treat_everyone_values_are_arm_means_in_each_subgroup(fitted, data):
    table = fitted.evaluate(estimator="ipw", by=data.a > 0).table
    for (study, group, arm), y in data.groupby(["study", data.a > 0, "arm"]).y:
        row = table.loc[(study, group, f"value[{arm}]")]
        assert row.estimate == pytest.approx(y.mean())
        assert row.se == pytest.approx(y.std(ddof=0) / np.sqrt(len(y)), rel=0.1)


@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.slow
def test_a_patients_outcome_reaches_nothing_that_scores_them(preset):
    """With three arms, a screen and borrowing, so every route for a leak is open."""
    data = scenarios.three_arms(0, 90)
    patient = int(np.flatnonzero(data.arm == "B")[0])
    folds = []
    for frame in (data, data.assign(y=data.y.mask(data.index == patient, 60.0))):
        model = IntLF.from_formula("y ~ x1", frame, "arm", comparator="B")
        results = model.fit(preset=preset, screen=(["x2", "x3", "x4", "x5"], 2))
        results.held_out()  # which asks for the effects too
        folds.append(results._cross_fit().held_out)
    for rule in range(2):
        for field in ("plus", "means", "effect"):
            before, after = (getattr(fold, field)[rule] for fold in folds)
            np.testing.assert_array_equal(before[:, patient], after[:, patient])
            assert not np.array_equal(before, after)


@pytest.mark.slow
def test_screening_noise_earns_no_benefit():
    rng, benefits = np.random.default_rng(0), []
    names = [f"n{k}" for k in range(150)]
    for seed in range(4):
        data = trial(seed, 100, effect=lambda f: 0).join(
            pd.DataFrame(rng.normal(size=(100, 150)), columns=names)
        )
        model = SepL.from_formula("y ~ a", data, "arm", outcome_model="linear")
        benefits.append(model.fit(screen=(names, 5), preset="paper", lam=0.1).benefit["s1"])
    assert abs(np.mean(benefits)) < 0.3


def test_smaller_is_better_keeps_the_users_scale(fitted, data):
    mirrored = IntLF.from_formula(
        FORMULA, data.assign(y=-data.y), "arm", larger_is_better=False
    ).fit()
    np.testing.assert_allclose(mirrored.value, -fitted.value)
    np.testing.assert_allclose(mirrored.benefit, fitted.benefit)
    assert (fitted.benefit > 2 * fitted.benefit_se).all()


def test_a_secondary_outcome_may_be_binary_and_partly_missing(fitted, data):
    np.testing.assert_allclose(fitted.evaluate(outcome="y").table, fitted.evaluate().table)
    response = (data.y > 5).astype("boolean").mask((data.index % 4 == 0) | (data.study == "s2"))
    with pytest.warns(MissingDataWarning, match=r"23 of 90 in 's1', 110 of 110 in 's2' \(not"):
        evaluation = fitted.evaluate(outcome=response, estimator="ipw", larger_is_better=False)
    assert evaluation.nobs.to_dict() == {"s1": 67}
    assert evaluation.table.estimate["s1", "value[A]"] == pytest.approx(
        response[data.arm == "A"].mean()
    )
    assert evaluation.table.estimate["s1", "benefit"] < 0


def test_new_data_may_have_one_study_a_new_outcome_and_groups(fitted):
    new = trial(8, 400).eval("twice = 2 * y")
    table = fitted.evaluate(new, outcome="twice", by="g").table
    assert list(table.index.names) == ["study", "group", "quantity"] and len(table) == 18
    assert table.estimate.xs("value", level="quantity").between(10, 12.5).all()
    unlabelled = new.drop(columns="study")
    assert fitted.evaluate({"s1": unlabelled}).table.equals(fitted.evaluate(new).table)
    assert "study" not in unlabelled


def test_tiny_and_missing_groups_are_reported(fitted, data):
    group = pd.Series("most", data.index).mask(data.index < 3, "few").mask(data.index > 150)
    with pytest.warns(MissingDataWarning, match="'few' in 's1'"):
        evaluation = fitted.evaluate(by=group)
    assert evaluation.table.loc[("s1", "few")].isna().all(axis=None)
    assert evaluation.nobs.sum() == len(data) and evaluation.nobs["s2", "(missing)"] == 49


def test_training_patients_are_refused_but_coarse_lookalikes_are_not(fitted, data):
    with pytest.raises(ValueError, match=r"5 of these 205 rows .* trained on"):
        fitted.evaluate(pd.concat([two_trials(5), data.head(5)]))
    old, new = (trial(seed, 200).eval("y = y > 5") for seed in (0, 1))
    coarse = SepL.from_formula("y ~ g", old, "arm").fit()
    assert len(coarse.evaluate(new).table) == 6
    with pytest.raises(ValueError, match="trained on"):
        coarse.evaluate(old)


def test_ways_of_giving_the_same_propensity_agree(data):
    shares = {"s1": 0.35, "s2": 0.6}
    probability = data.study.map(shares)
    column = np.where(data.arm == "B", probability, 1 - probability)
    by_study, by_patient = (
        IntLF.from_formula(FORMULA, data, "arm", propensity=p).fit(preset="paper")
        for p in (shares, column)
    )
    np.testing.assert_allclose(by_study.params, by_patient.params)


def test_poor_overlap_and_the_wrong_arms_propensity_warn():
    data = trial(0, 400, share=0.2)
    with pytest.warns(OverlapWarning, match="does not fit"):
        SepL.from_formula(FORMULA, data, "arm", propensity=0.8).fit()
    data["arm"] = np.where(data.a + 0.2 * data.b > 0, "A", "B")
    for model in ("~ a + b", RandomForestClassifier(10)):
        with pytest.warns(OverlapWarning, match="overlap is poor"):
            SepL.from_formula(FORMULA, data, "arm", propensity=model).fit()
