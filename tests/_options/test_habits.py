"""What a user of statsmodels expects of a model and of its results."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import itrmodels
import itrmodels.api as itr
from itrmodels import SepL, load, load_rule
from tests.helpers import FORMULA, two_trials

DATA = two_trials().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def results():
    return SepL.from_formula(FORMULA, DATA, "arm", larger_is_better=False).fit(lam=0.1)


def test_the_model_has_the_arrays_of_ols():
    ours = SepL.from_formula(FORMULA, DATA, "arm", subset=DATA.k > 0)
    ols = smf.ols(FORMULA, DATA, subset=DATA.k > 0)
    for name in ("formula", "endog", "exog", "endog_names", "exog_names"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(ols, name))
    assert list(ours.fit(lam=1).params.index) == ours.exog_names


def test_the_gain_is_over_the_best_single_arm(results):
    table = results.evaluate().table
    for name, rule in results.rules.items():
        best = min(rule.arms, key=lambda arm: table.estimate[name, f"value[{arm}]"])
        expected = table.estimate[name, f"value[{best}]"] - results.value[name]
        assert results.gain[name] == pytest.approx(expected)
        assert results.gain_se[name] == table.se[name, f"gain[{best}]"]


def test_results_are_saved_and_loaded(results, tmp_path):
    results.save(tmp_path / "fit.pickle")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.pickle").effect(), results.effect())
    (tmp_path / "text.pickle").write_bytes(pickle.dumps(results, protocol=0))
    pd.testing.assert_frame_equal(load(tmp_path / "text.pickle").effect(), results.effect())
    results.rules["s1"].save(tmp_path / "rule.json")
    with pytest.raises(ValueError, match=r"not a pickle.*load_rule"):
        load(tmp_path / "rule.json")
    with pytest.raises(ValueError, match=r"is a pickle.*use load\(\)"):
        load_rule(tmp_path / "fit.pickle")
    (tmp_path / "data.csv").write_text("clinic,arm\n1,A\n")
    with pytest.raises(ValueError, match="not a pickle"):
        load(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("bse", "bootstrap"),
        ("conf_int", "bootstrap"),
        ("pvalues", "heterogeneity"),
        ("get_prediction", "effect"),
    ],
)
def test_what_a_classifier_lacks_names_the_call_to_use(results, name, call):
    with pytest.raises(AttributeError, match=rf"{name} has no honest meaning.* {call}\(\)"):
        getattr(results, name)


def test_a_notebook_shows_the_rules_without_cross_fitting():
    results = SepL.from_formula(FORMULA, DATA.replace({"arm": {"A": "<A>"}}), "arm").fit(lam=1)
    assert "&lt;A&gt;" in results._repr_html_() and not results._evaluator._done


def test_the_api_module_and_dir_have_the_public_names():
    assert all(getattr(itr, name) is getattr(itrmodels, name) for name in itrmodels.__all__)
    assert dir(itrmodels) == sorted(itrmodels.__all__)


def test_a_seed_is_pointed_to_rng(results):
    with pytest.raises(TypeError, match="Did you mean 'rng'"):
        results.evaluate(random_state=1)


def test_an_edited_title_is_printed(results):
    summary = results.summary()
    summary.tables[1].title = "Edited"
    assert "Edited" in summary.as_text() and "Edited" in summary.tables[1].as_html()
