from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from itrmodels import DesignWarning, IntLF, IntLS, SepL, load_rule
from itrmodels._nuisance.missing_data import CovariateImputer, MissingOutcomeModel
from tests.benchmarks import incomplete
from tests.benchmarks.designs import regret
from tests.helpers import FORMULA, stack, trial


def keep(formula, data, method=SepL, **options):
    return method.from_formula(formula, data, "arm", missing="keep", **options)


@pytest.mark.parametrize("share", [0.15, 0.7])
def test_a_missing_value_gets_its_conditional_mean(share):
    rng = np.random.default_rng(0)
    covariance = 0.6 + 0.4 * np.eye(14)
    x = rng.multivariate_normal(np.zeros(14), covariance, 50_000)
    with_missing = np.where(rng.random(x.shape) < share, np.nan, x)
    imputed = (CovariateImputer.fit(5 + 3 * with_missing)(5 + 3 * with_missing[:40]) - 5) / 3
    for row, imputed_row in zip(with_missing[:40], imputed, strict=True):
        is_observed = ~np.isnan(row)
        expected = covariance[:, is_observed] @ np.linalg.solve(
            covariance[np.ix_(is_observed, is_observed)], row[is_observed]
        )
        np.testing.assert_allclose(imputed_row, expected, atol=0.05 if share < 0.5 else 0.2)


def test_either_model_alone_removes_the_bias_of_dropout():
    data = incomplete.dropout(0, 40_000)
    study, intercept_only = (
        keep(f, data)._dataset.trials.studies[0] for f in (f"y ~ {incomplete.TERMS}", "y ~ 1")
    )
    right, on_b = MissingOutcomeModel.fit(study), data.arm == "B"
    wrong = MissingOutcomeModel.fit(replace(intercept_only, x=np.zeros_like(study.x)))

    def bias(dropout):
        return abs((dropout.pseudo_outcomes(study) - data.mean_B)[on_b].mean())

    halves = (
        replace(right, outcome_regression=wrong.outcome_regression),
        replace(right, response_regression=wrong.response_regression),
    )
    assert max(map(bias, (right, *halves))) < 0.04 and bias(wrong) > 0.15


@pytest.mark.parametrize("secondary", [False, True])
@pytest.mark.slow
def test_dropout_may_depend_on_the_outcome_models_terms(secondary):
    rng, data = np.random.default_rng(0), trial(0, 3000).eval("y = y + k")
    data["seen"] = data.y.mask((data.arm == "B") & (rng.random(3000) < 0.17 * data.k))
    results = keep("y ~ a" if secondary else "seen ~ a", data, outcome_model="~ a + k").fit()
    row = results.evaluate(outcome="seen" if secondary else None).table.loc[("s1", "value[B]")]
    truth = (5 + data.a + data.k + data.contrast / 2).mean()
    assert abs(row.estimate - truth) < 0.12 < 0.3 < truth - data.seen[data.arm == "B"].mean()


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_complete_data_give_the_numbers_of_drop(data, preset):
    with_keep, with_drop = (
        IntLF.from_formula(FORMULA, data, "arm", missing=m).fit(preset=preset)
        for m in ("keep", "drop")
    )
    pd.testing.assert_frame_equal(with_keep.evaluate().table, with_drop.evaluate().table)
    assert with_keep.predict({"a": None, "b": 1, "g": None}).notna().all(axis=None)


def test_being_missing_may_inform_the_rule_and_its_file(tmp_path):
    data = trial(0, 1000, effect=lambda f: np.where(f.k == 0, -2, 1))
    data["g"] = data.g.mask(data.k == 0)
    results = keep("y ~ a + g", data).fit()
    assert results.nobs.item() == 1000 and results.params["s1"]["missing(g)"] < 0
    results.rules["s1"].save(tmp_path / "rule.json")
    assert list(load_rule(tmp_path / "rule.json").predict({"a": [0, None], "g": [None, "u"]})) == [
        "A",
        "B",
    ]
    counts = [str(((data.arm == arm) & (data.k == 0)).sum()) for arm in "AB"]
    assert f"g {' '.join(counts)}" in " ".join(str(results.summary()).split())


def test_a_correlated_covariate_imputes_a_missing_one():
    data = trial(0, 800, effect=lambda f: 2 * f.a).eval("b = a + 0.3 * b")
    results = keep("y ~ a + b", data.assign(a=data.a.mask(data.k == 0))).fit()
    assert regret(data.contrast, results.decision_function(data.assign(a=np.nan))) < 0.06


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_a_study_does_without_what_it_did_not_measure(preset, tmp_path):
    without_b = trial(0, 80, noise=1.5).drop(columns="b")
    data = stack(without_b, trial(1, 600, "s2", ("C", "B")))
    alone = SepL.from_formula("y ~ a", without_b, "arm").fit(preset=preset).params["s1"]
    np.testing.assert_allclose(
        keep("y ~ a + b", data).fit(preset=preset).params["s1"], [*alone, 0], atol=1e-6
    )
    results = keep("y ~ a + b", data, IntLF).fit(preset=preset)
    assert results.params["s1"]["b"] == 0 != results.params["s2"]["b"]
    assert "s1 did not measure b" in str(results.summary())
    results.rules["s1"].save(tmp_path / "rule.json")
    assert (
        load_rule(tmp_path / "rule.json")
        .predict(without_b)
        .equals(results.predict(without_b, "s1"))
    )
    assert len(results.evaluate(trial(5).drop(columns="b")).table) == 6


def test_intls_still_equals_an_external_rule(data):
    data["b"] = data.b.mask(data.k == 0)
    donor = keep(FORMULA, data[data.study == "s2"], comparator="B").fit().rules["s2"]
    remote = keep(FORMULA, data[data.study == "s1"], IntLS, external=donor).fit()
    np.testing.assert_allclose(
        remote.params["s1"], keep(FORMULA, data, IntLS).fit().params["s1"], atol=1e-7
    )


def test_copies_in_a_group_are_no_evidence_on_who_drops_out():
    data = trial(0, 150).assign(patient=np.arange(150))
    data["y"] = data.y.mask(np.random.default_rng(1).random(150) < 0.3)
    probabilities = []
    for frame in (data, data.loc[data.index.repeat(8)]):
        model = SepL.from_formula("y ~ a + b + k", frame, "arm", missing="keep", groups="patient")
        analysis = model.fit()._analysis
        dropout = analysis.fit.imputations[0].outcome_model
        probabilities.append(dropout.probability_observed(analysis.trials.studies[0]))
    assert np.abs(probabilities[1][::8] - probabilities[0]).mean() < 0.03


def test_an_imputer_without_a_term_imputes_as_if_that_were_missing():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4)) @ rng.normal(size=(4, 4))
    imputer, new, unread = CovariateImputer.fit(x), x[:20].copy(), np.arange(4) == 2
    new[:, 0] = np.nan
    expected = imputer(np.where(unread, np.nan, new))[:, 0]
    assert imputer.without(unread)(new)[:, 0] == pytest.approx(expected)
    assert imputer(new)[:, 0] != pytest.approx(expected, abs=0.01)


def test_an_interaction_that_no_study_measured_whole_leaves_each_rule_its_own_terms():
    first = trial(0, 300, effect=lambda f: 2 * f.b).assign(g=np.nan)
    second = trial(1, 300, "s2", ("C", "B")).assign(b=np.nan)
    with pytest.warns(DesignWarning, match="Left out of the rule: 'b:g"):
        params = keep("y ~ a + b * g", stack(first, second)).fit().params
    alone = keep("y ~ a + b", first).fit().params.s1
    np.testing.assert_allclose(params.s1[alone.index], alone, atol=0.05)
    assert not params.s1.drop(alone.index).any() and not params.s2.filter(like="b").any()
