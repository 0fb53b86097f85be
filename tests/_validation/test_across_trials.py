"""Scoring a study by rules that never saw it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from itrmodels import IntLF, SepL
from itrmodels._arrays.study import Pair, Trials
from itrmodels._scores.crossfit import MAX_REFITS, leave_studies_out, study_folds
from tests.benchmarks.replicates import Replicates
from tests.helpers import stack, trial

DESIGN = Replicates(4, (120, 120), 0.6, p=2)


def fit(data, method=SepL, pool=True, formula=DESIGN.formula, **options):
    return method.from_formula(formula, data, "arm", comparator="B", pool=pool, **options).fit()


def test_each_study_gets_the_rule_that_was_fitted_without_it():
    data = DESIGN.draw(0)
    analysis = fit(data)._analysis
    held_out = leave_studies_out(analysis.trials, analysis.settings, 1)[0]
    by_hand = [
        fit(data[data.study != k]).decision_function(patients) >= 0
        for k, patients in data.groupby("study")
    ]
    np.testing.assert_array_equal(held_out.plus[0][0], pd.concat(by_hand))


def test_equal_studies_get_the_t_interval_of_their_own_values():
    data = DESIGN.draw(0).assign(arm=lambda d: np.resize(["A", "B"], len(d)))
    results = fit(data)
    evaluation = results.evaluate(holdout="study", estimator="ipw")
    assert evaluation.table.index.equals(results.evaluate().table.index)
    interval = stats.ttest_1samp(
        data[data.arm == "A"].groupby("study").y.mean(), 0
    ).confidence_interval()
    np.testing.assert_allclose(
        evaluation.table.loc["A vs B", "value[A]"][["lower", "upper"]], interval
    )


def test_studies_that_agree_by_chance_do_not_narrow_the_interval():
    data = DESIGN.draw(0, 3)
    data["y"] -= data.groupby(["study", "arm"]).y.transform("mean")
    results = fit(data)
    between, within = (
        results.evaluate(holdout=h, estimator="ipw").table.loc["A vs B", "value[A]"]
        for h in ("study", None)
    )
    assert between.upper - between.lower == pytest.approx(within.upper - within.lower, rel=0.1)
    assert "little is known of the variation" in " ".join(
        results.evaluate(holdout="study").summary().notes
    )


def test_a_comparison_of_one_study_is_not_scored_but_still_lends():
    three = trial(2, 150, "s2").assign(arm=np.resize(list("ABC"), 150))
    data = stack(trial(0, 80, "s0"), trial(1, 90, "s1"), three)
    model = IntLF.from_formula("y ~ a + b", data, "arm", comparator="B", pool=True)
    evaluation = model.fit(lam={"C vs B": 0.1}, kappa={"A vs B": 0.2}).evaluate(holdout="study")
    assert evaluation.nobs.to_dict() == {"A vs B": 270}
    assert "Not scored, having only one study: 'C vs B'." in evaluation.summary().notes


def test_no_batch_of_studies_holds_all_of_a_rules():
    many = Pair(0, 1, 0, tuple(range(1, 2 * MAX_REFITS)))
    folds = study_folds(Trials((), (many, Pair(3, 1, 2, (3 + MAX_REFITS,)))))
    assert sorted(k for fold in folds for k in fold) == list(many.studies)
    assert len(folds) == MAX_REFITS + 1 and not any({3, 3 + MAX_REFITS} <= set(f) for f in folds)


@pytest.mark.parametrize(
    ("data", "pool", "options", "message"),
    [
        (trial(0), True, {}, "several studies, and the data have only 's1'. Name the column"),
        (stack(trial(0), trial(1, study="s2")), False, {}, "needs pool=True: each of 's1', 's2'"),
        (stack(trial(0), trial(1, 90, "s2", "CB")), True, {}, "each of 'A vs B', 'C vs B' has one"),
        (trial(0), True, {"data": trial(1)}, "Pass it or data, not both"),
        (trial(0), True, {"holdout": "site"}, "holdout"),
        (trial(0), True, {"holdout": None, "propensity": 0.5}, "propensity is for new patients"),
    ],
)
def test_what_cannot_be_left_out(data, pool, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, pool=pool, formula="y ~ a").evaluate(**{"holdout": "study"} | options)


@pytest.mark.parametrize("pool", [False, True])
def test_a_new_trial_is_scored_with_its_own_level_and_allocation(pool):
    results = fit(
        stack(trial(0, 200), trial(1, 200, "s2")), IntLF, pool, "y ~ a + b", propensity=0.5
    )
    new = trial(5, 4000, "later", share=0.15).eval("y = y + 40")
    evaluation = results.evaluate(new)
    assert list(evaluation.nobs.items()) == [(name, 4000) for name in results.rules]
    for name in results.rules:
        benefit = np.where(results.decision_function(new, name) >= 0, 1, -1) @ new.contrast / 4000
        row = evaluation.table.loc[name]
        truths = {"value": 45 + new.a.mean() + benefit / 2, "benefit": benefit}
        for quantity, truth in truths.items():
            assert abs(row.estimate[quantity] - truth) < 3 * row.se[quantity] < 0.2
    assert "never saw 'later'" in evaluation.summary().notes[0]


@pytest.mark.parametrize("propensity", ["p", "~ k", {"later": 0.5}])
def test_a_new_trials_propensity_removes_its_confounding(propensity):
    results, new = fit(DESIGN.draw(0)), replace(DESIGN, size=(5000, 5000), between=0).draw(7, 1)
    rng = np.random.default_rng(0)
    new["k"] = rng.random(5000) < 0.5
    probability = np.full(5000, 0.5) if isinstance(propensity, dict) else 0.2 + 0.6 * new.k
    plus = rng.random(5000) < probability
    y = new["mean"] + 2 * new.k + (plus - 0.5) * new.contrast + rng.normal(size=5000)
    new = new.assign(
        study="later",
        arm=np.where(plus, "B", "A"),
        y=y,
        p=np.where(plus, probability, 1 - probability),
    )
    table = results.evaluate(new, propensity=propensity).table.loc["A vs B"].estimate
    assert table["value[B]"] - table["value[A]"] == pytest.approx(0.2, abs=0.15)
    assert "propensity" not in new


def test_what_cannot_be_scored_as_a_new_trial():
    data = stack(trial(0, 100), trial(1, 100, "s2", ("C", "B")))
    results = fit(data, pool=False, formula="y ~ a + b")
    with pytest.raises(ValueError, match="patients that the rule was trained on"):
        results.evaluate(data[100:].assign(study="renamed"))
    with pytest.raises(
        ValueError, match=r"'later', which the fit never saw, has 'A', 'C'.*'A vs B'"
    ):
        results.evaluate(trial(5, 100, "later", ("A", "C")))
    with pytest.raises(ValueError, match=r"'S1'.*differ only by case"):
        results.evaluate(trial(5, 100, "S1"))
    twice = fit(stack(trial(0), trial(1, study="s2")), pool=False, formula="y ~ a")
    with pytest.raises(ValueError, match="joint=True needs one rule for each arm of 'later'"):
        twice.evaluate(trial(5, 100, "later"), joint=True)


def test_trials_without_their_column_are_not_taken_for_one():
    design = Replicates(2, (60, 60), 0, p=2, others=("A", "C"))
    results = SepL.from_formula(design.formula, design.draw(0), "arm", pool=True).fit()
    with pytest.raises(ValueError, match="no study had together, and no column 'study'"):
        results.evaluate(design.draw(1).drop(columns="study"))
    with pytest.raises(ValueError, match="Did you mean 'A vs B'"):
        results.predict(study="B vs A")
    with pytest.raises(ValueError, match=r"any two arms, use effect\(arms"):
        results.effect(study="A vs C")
