"""A saved rule, printed and scored where its own patients are not."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from itrmodels import DesignWarning, MissingDataWarning, SepL, load_rule
from tests.helpers import stack, trial

OWN, NEW = trial(0, 300), trial(1, 600, "elsewhere", share=0.3)


def fit(data=OWN, formula="y ~ a + b", **options):
    return SepL.from_formula(formula, data, "arm", **options).fit()


def loaded(rule, folder):
    rule.save(folder / "rule.json")
    return load_rule(folder / "rule.json")


@pytest.mark.parametrize("direction", [1, -1])
def test_a_loaded_rule_gets_the_numbers_of_its_fit(direction, tmp_path):
    results = fit(larger_is_better=direction > 0)
    rule = loaded(results.rules["s1"], tmp_path)
    table = rule.evaluate("y ~ a + b", NEW, "arm").table.loc["elsewhere"]
    pd.testing.assert_frame_equal(table, results.evaluate(NEW).table.loc["s1"], atol=0.002)
    gain = direction * ((rule.predict(NEW) == "B") * NEW.contrast).mean()
    assert 0 < table.lower["gain[A]"] < gain < table.upper["gain[A]"]


def test_a_cost_is_charged_to_those_who_get_the_arm():
    rule = fit().rules["s1"]
    free, charged = (rule.evaluate("y ~ a", NEW, "arm", cost=c).table for c in (None, {"B": 2}))
    paid = (free.estimate - charged.estimate)["elsewhere"]
    assert paid[["value", "value[B]"]].tolist() == pytest.approx(
        [2 * (rule.predict(NEW) == "B").mean(), 2]
    )


def test_it_is_the_weighted_mean_of_those_who_followed_the_rule(tmp_path):
    rule = loaded(fit().rules["s1"], tmp_path)
    third = trial(2, 200, "elsewhere", ("C", "C"))
    new = stack(NEW, third).rename(columns={"y": "score", "arm": "drug"})
    result = rule.evaluate("score ~ 1", new, "drug", weights=new.k + 1, estimator="ipw")
    weight = (new.k + 1) / (new.k + 1).groupby(new.drug).transform("sum")
    expected = np.average(new.score, weights=weight * (new.drug == rule.predict(new)))
    assert result.table.estimate.iloc[0] == pytest.approx(expected)
    assert result.nobs.tolist() == [600] and "not checked" in " ".join(result.summary().notes)


@pytest.mark.slow
def test_a_tree_over_three_arms_is_scored_as_one_choice(tmp_path):
    def three(seed):
        other = trial(seed + 10, 300, arms=("C", "C"))
        return stack(trial(seed, 600), other.assign(y=5 + other.a + 2 * (other.k > 2) - 1))

    results, new = fit(three(0), "y ~ a + k", kernel="tree", comparator="B"), three(1)
    rule = loaded(results.joint_rules["s1"], tmp_path)
    assert set(rule.predict(new)) == {"A", "B", "C"}
    table = rule.evaluate("y ~ a", new, "arm", estimator="ipw").table
    expected = results.evaluate(new, joint=True, estimator="ipw").table
    pd.testing.assert_frame_equal(table, expected, check_like=True)


def test_bad_trials_are_refused_and_dropped_rows_are_counted():
    rule = fit().rules["s1"]
    with pytest.raises(ValueError, match=r"column 'arm' has 'B', 'C', and lacks 'A'.*recode"):
        rule.evaluate("y ~ a", NEW.replace({"arm": {"A": "C"}}), "arm")
    with pytest.raises(ValueError, match="Study 's3' lacks the rule's arm 'A'"):
        rule.evaluate("y ~ a", stack(NEW, trial(2, 90, "s3", ("C", "B"))), "arm")
    with pytest.raises(ValueError, match="patients that the rule was trained on"):
        rule.evaluate("z ~ 1", stack(NEW, OWN).rename(columns={"y": "z"}), "arm")
    with pytest.raises(ValueError, match="patients that the rule was trained on"):
        rule.evaluate("y ~ 1", OWN.assign(y=OWN.y + 1), "arm")
    with pytest.warns(DesignWarning, match="saved without the direction of 'y'"):
        replace(rule, larger_is_better=None).evaluate("y ~ 1", NEW, "arm")
    with pytest.warns(MissingDataWarning, match="Dropped 4 rows that lack a covariate of the rule"):
        gappy = rule.evaluate("y ~ a", NEW.assign(b=NEW.b.mask(NEW.index < 4)), "arm")
    pd.testing.assert_frame_equal(gappy.table, rule.evaluate("y ~ a", NEW[4:], "arm").table)


@pytest.mark.parametrize("formula", ["y ~ a * g + I(100 * b)", "y ~ standardize(b) + center(k):a"])
def test_the_printed_equation_gives_the_scores_and_has_the_params(formula, tmp_path):
    results = fit(formula=formula)
    text = repr(loaded(results.rules["s1"], tmp_path))
    assert text == repr(results.rules["s1"])
    intercept = float(re.search(r"f\(x\) = (\S+)", text)[1])
    slopes = {n: float(s + v) for s, v, n in re.findall(r"  ([+-]) (\S+) \* (.*)", text[:-1])}
    assert {"Intercept": intercept} | slopes == pytest.approx(results.params.s1.to_dict(), 1e-5)
    parts = {name: NEW.eval(code) for name, code in re.findall(r"where (.*) is (.*)", text[:-1])}
    parts |= {"a": NEW.a, "I(100 * b)": 100 * NEW.b} | {f"g[T.{g}]": NEW.g == g for g in "vw"}
    terms = [v * np.prod([parts[p] for p in name.split(":")], axis=0) for name, v in slopes.items()]
    np.testing.assert_allclose(intercept + sum(terms), results.decision_function(NEW), atol=1e-4)


def test_the_equation_has_enough_digits_for_a_far_origin():
    data = OWN.assign(time=1.7e9 + 1000 * OWN.a)
    rule = fit(data, "y ~ time").rules["s1"]
    intercept, slope = map(float, re.search(r"= (\S+)\s+\+ (\S+) \* time", repr(rule)).groups())
    np.testing.assert_allclose(
        intercept + slope * data.time, rule.decision_function(data), atol=1e-4
    )
