"""Borrowing from a second outcome of the same patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from itrmodels import MissingDataWarning, SepL, Surv
from itrmodels._cate.second_outcome import _decorrelated
from tests.benchmarks.proposals import auxiliary_trial
from tests.helpers import refitted, stack, trial

COLUMNS = [f"x{k}" for k in range(1, 9)]
FORMULA = f"y ~ {' + '.join(COLUMNS)}"


def fit(data, auxiliary="second", **options):
    return SepL.from_formula(FORMULA, data, "arm", auxiliary=auxiliary, **options).fit()


def errors(second, n=300, runs=10):
    """The effects' mean squared error with the second outcome, over that without."""
    squares = []
    for seed in range(runs):
        data = auxiliary_trial(seed, n, "dense", second)
        effects = (fit(data, column).effect().estimate for column in ("second", None))
        squares.append([np.mean((effect - data.contrast) ** 2) for effect in effects])
    return np.divide(*np.mean(squares, axis=0))


@pytest.mark.parametrize(
    ("second", "most"),
    [
        ("alike", 0.7),
        ("alike, twice as clear, half missing", 0.7),
        ("only the noise is shared", 0.7),
        ("unrelated, correlated noise", 1.1),
    ],
)
@pytest.mark.slow
def test_it_helps_where_it_can_and_does_no_harm_elsewhere(second, most):
    assert errors(second) < most


@pytest.mark.parametrize("binary", [False, True])
def test_the_new_part_has_independent_noise_as_large_as_the_main_outcome_s(binary):
    data = auxiliary_trial(0, 6000, "dense", "alike, correlated noise")
    data["y"] = (data.y > 0) * 1 if binary else 30 * data.y
    studies = refitted(fit(data))
    second = _decorrelated(studies.regressions[0])
    x, plus = data[COLUMNS].assign(one=1), data.arm == "B"
    noise = sm.OLS(data[["y", "second"]], np.c_[x, x.mul(plus, axis=0)]).fit().resid
    assert second.correlation == pytest.approx(noise.corr().iloc[0, 1], abs=0.025)
    assert second.evidence.precision.sum() == pytest.approx(
        studies.designs[0].precision.sum(), rel=0.05
    )
    if not binary:
        main, new = (
            np.diff(np.linalg.solve(e.information[0, :, :9, :9], e.score[0, :, :9, None]), axis=0)
            for e in (studies.designs[0], second.evidence)
        )
        loading = np.vdot(main, new) / np.vdot(main, main)
        assert loading == pytest.approx(0.6 / np.sqrt(1 - 0.4**2), abs=0.08)
        assert loading == pytest.approx(second.loading(1), abs=0.08)


@pytest.mark.slow
def test_a_copy_of_the_outcome_adds_nothing():
    data = auxiliary_trial(0, 300, "dense", "alike")
    plain, copied = fit(data, None), fit(data, 3 - 2 * data.y.to_numpy())
    pd.testing.assert_frame_equal(copied.effect(), plain.effect())
    assert "adds nothing: it has too few" in copied.summary().findings[-1]
    assert fit(data, data.y > 0).effect().se.mean() > 0.9 * plain.effect().se.mean()


def test_its_unit_sign_and_labels_change_nothing():
    data = auxiliary_trial(1, 300, "sparse", "alike, yes or no, reversed")
    labelled = data.second.map({True: "in remission", False: "not"}).rename("labelled")
    for other in (1e12 - 70.0 * data.second.to_numpy(), labelled):
        np.testing.assert_allclose(fit(data, other).effect(), fit(data).effect(), atol=1e-6)
    arrays = SepL(data.y, data[[*COLUMNS, "second"]], data.arm, auxiliary="second").fit()
    np.testing.assert_allclose(arrays.params, fit(data).params)


@pytest.mark.slow
def test_no_patient_is_scored_by_a_rule_that_saw_their_second_outcome():
    data = auxiliary_trial(2, 200, "sparse", "alike")
    done = fit(data)._cross_fit()
    (test_rows,) = done.splits[0]
    changed = fit(data.assign(second=data.second.mask(test_rows, 50 * data.y)))._cross_fit()
    for name in ("plus", "means", "effect"):
        before, after = (getattr(cross_fit.held_out, name)[0][0] for cross_fit in (done, changed))
        np.testing.assert_array_equal(before[test_rows], after[test_rows])
    assert (before[~test_rows] != after[~test_rows]).any()


@pytest.mark.slow
def test_missing_values_lose_no_patient_and_the_summary_says_how_much_it_helped():
    data = auxiliary_trial(3, 1500, "dense", "alike")
    data["second"] = data.second.mask(data.index % 2 == 0)
    results = fit(data)
    alike, added = results._effects.models[0].second_outcome
    assert results.nobs.item() == 1500 and alike > 0.95 and 0.3 < added < 0.6
    assert results.predict(data[COLUMNS]).notna().all()
    text = " ".join(str(results.summary()).split())
    assert (
        f"second, is worth about {added:.0%} more patients" in text and "for 750 patients" in text
    )


def test_a_study_that_did_not_measure_it_is_fitted_without():
    data = stack(trial(0, 100), trial(1, 100, "s2", ("C", "B")))
    data["second"] = (data.y + trial(5, 200).y).where(data.study == "s1")
    with pytest.warns(MissingDataWarning, match="in study 's2', and is not used there"):
        results = SepL.from_formula("y ~ a + b", data, "arm", auxiliary="second").fit()
    plain = SepL.from_formula("y ~ a + b", data, "arm").fit()
    assert results.params.s2.equals(plain.params.s2) and not results.params.s1.equals(
        plain.params.s1
    )


@pytest.mark.parametrize(
    ("auxiliary", "message"),
    [
        ("y", "is the outcome itself"),
        ("arm", "is a part of the trial's design"),
        ("a", "is a covariate"),
        ("g", "'g' must be numeric"),
        (np.ones(90), "is constant, or has fewer than 10 values"),
        (Surv("k", "b"), "cannot be censored"),
    ],
)
def test_what_is_no_second_outcome_is_refused(auxiliary, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SepL.from_formula("y ~ a + b", trial(0), "arm", auxiliary=auxiliary)


def test_with_groups_it_does_not_move_the_average_effect():
    data = auxiliary_trial(0, 600, "dense", "alike").eval("site = index // 2")
    shifted = data.second + 0.2 * (data.arm == "B")
    for groups, is_moved in (None, True), ("site", False):
        first, second = (
            fit(data, column, groups=groups).effect() for column in ("second", shifted)
        )
        assert (abs((first - second).estimate.mean()) > 0.01) == is_moved
