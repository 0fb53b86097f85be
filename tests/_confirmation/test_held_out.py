"""The held-out predictions and scores give the evaluation's numbers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from itrmodels import IntLF, SepL
from tests.helpers import stack, trial, two_trials

DATA = two_trials().sample(frac=1, random_state=0).rename(index="p{}".format)
DATA = DATA.assign(event=DATA.k > 0, gappy=DATA.y.mask(DATA.k == 0))
POOLED = stack(trial(0), trial(1, study="s2"), trial(2, study="s3"))


def fit(formula="y ~ a + b", data=DATA, fitting=(), **options):
    return SepL.from_formula(formula, data, "arm", **options).fit(lam=0.1, **dict(fitting))


@pytest.mark.parametrize(
    ("options", "asked"),
    [
        ({}, {"rng": 3}),
        ({}, {"data": two_trials(1)}),
        ({"weights": DATA.k + 1, "fitting": {"cost": {"B": 0.5}}}, {}),
        ({"target": DATA[DATA.a > -1], "larger_is_better": False}, {}),
        ({"formula": "gappy ~ a", "missing": "keep"}, {}),
        ({"formula": "Surv(y, event) ~ a", "horizon": 5}, {}),
        ({"data": DATA.assign(study=1), "comparator": "B"}, {}),
        ({"data": POOLED, "pool": True}, {"holdout": "study"}),
    ],
)
@pytest.mark.slow
def test_the_means_are_the_evaluations(options, asked):
    results = fit(**options)
    held_out, table = results.held_out(**asked), results.evaluate(**asked, n_boot=2).table
    for name, rule in results.rules.items():
        subset = held_out[held_out.rule == name]
        for column in ("score", *(f"score[{arm}]" for arm in rule.arms)):
            mean = np.average(subset[column], weights=subset.get("weight"))
            assert mean == pytest.approx(table.estimate[name, column.replace("score", "value")])


def test_rows_are_under_the_patients_own_labels():
    held_out = fit(outcome_model=DummyRegressor()).held_out()
    assert list(held_out)[:6] == ["rule", "repeat", "fold", "recommended", "effect", "score"]
    first = held_out[(held_out.rule == "s1") & (held_out.repeat == 0)].join(DATA)
    assert first.index.equals(DATA.index[DATA.study == "s1"]) and set(first.fold) == set(range(5))
    # The score of an arm that a patient did not get is its mean in the other folds.
    for fold, subset in first[first.arm == "A"].groupby("fold"):
        others = first.y[(first.fold != fold) & (first.arm == "B")]
        np.testing.assert_allclose(subset["score[B]"], others.mean())
    chosen = np.where(first.recommended == "A", first["score[A]"], first["score[B]"])
    np.testing.assert_array_equal(first.score, chosen)
    assert first.effect.corr(first.contrast) > 0.8


def test_in_new_patients_they_are_the_fitted_rules():
    results, new = fit(data=trial(0)), trial(1)
    held_out = results.held_out(new)
    np.testing.assert_allclose(held_out.effect, results.effect(new).estimate)
    pd.testing.assert_series_equal(held_out.recommended, results.predict(new), check_names=False)


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.slow
def test_two_fits_differ_by_the_first_ones_scores_of_their_held_out_choices(pool):
    options = {"larger_is_better": False, "pool": pool, "comparator": "B"}
    ours = IntLF.from_formula("y ~ a + b", POOLED, "arm", **options).fit()
    theirs = fit("y ~ b + g", POOLED, {"preset": "paper"}, **options)
    held_out, other = ours.held_out(), theirs.held_out()
    np.testing.assert_array_equal(held_out.fold, other.fold)
    score = np.where(other.recommended == "A", held_out["score[A]"], held_out["score[B]"])
    gain = ours.evaluate(reference=theirs).table.estimate.xs("gain[reference]", level="quantity")
    np.testing.assert_allclose(gain, (score - held_out.score).groupby(held_out.rule).mean())
