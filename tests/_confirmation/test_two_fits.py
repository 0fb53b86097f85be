"""The paired comparison of two fits."""

import numpy as np
import pandas as pd
import pytest

from itrmodels import DesignWarning, IntLF, MissingDataWarning, SepL, compare
from tests.helpers import stack, trial, two_trials

DATA = two_trials()


def fit(formula="y ~ a + b", data=DATA, method=SepL, preset="default", **options):
    return method.from_formula(formula, data, "arm", **options).fit(lam=0.1, preset=preset)


@pytest.fixture(scope="module")
def both():
    return fit(method=IntLF), fit("y ~ b")


def gain(results, other, data=None, **options):
    table = results.evaluate(data, reference=other, n_boot=400, **options).table
    return table.xs("gain[reference]", level="quantity")


def test_a_fit_against_itself_gives_exactly_zero(both):
    for data in (None, two_trials(1)):
        table = gain(both[0], both[0], data)
        assert (table[["estimate", "se", "lower", "upper"]] == 0).all(axis=None)


def test_a_reference_on_new_patients_is_its_fitted_rules(both):
    new = two_trials(1)
    predicted = both[1].predict(new)
    arms = np.where(new.study == "s1", predicted.s1, predicted.s2)
    pd.testing.assert_frame_equal(gain(*both, new), gain(both[0], arms, new))


def test_patients_are_matched_across_frames_and_codings(both):
    padded = stack(trial(9, 30, "s0"), DATA).assign(
        arm=lambda d: pd.Categorical(d.arm, ["C", "B", "A"])
    )
    other = fit("y ~ b", padded, subset=padded.study != "s0")
    pd.testing.assert_frame_equal(gain(both[0], other), gain(*both), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": DATA[5:]}, r"patients or studies \(90, 110 against 85, 110"),
        ({"data": DATA[DATA.study == "s1"]}, "patients or studies"),
        ({"formula": "contrast ~ b"}, "outcomes"),
        ({"data": DATA[::-1]}, "rows' order"),
        ({"larger_is_better": False}, "larger_is_better"),
        ({"groups": np.arange(200) // 2}, "groups"),
    ],
)
def test_fits_that_cannot_be_paired_are_refused(both, change, cause):
    with pytest.raises(ValueError, match=f"a fit of SepL, differ in their .*{cause}.*same rows"):
        both[0].evaluate(reference=fit(**change))


def test_a_fit_of_one_other_trial_stays_a_fixed_rule():
    ours, theirs = fit(data=trial(0)), fit("y ~ b", trial(1, 120))
    with pytest.warns(DesignWarning, match="fixed rule"):
        table = gain(ours, theirs)
    pd.testing.assert_frame_equal(table, gain(ours, theirs.rules["s1"]))
    with pytest.raises(ValueError, match="patients that the rule was trained on"):
        ours.evaluate(trial(1, 120), reference=theirs)


def test_new_patients_need_the_covariates_of_both(both):
    new = two_trials(1).assign(a=lambda d: d.a.mask(d.index == 3))
    with pytest.warns(MissingDataWarning), pytest.raises(ValueError, match="covariates of both"):
        both[1].evaluate(new, reference=both[0])


@pytest.mark.slow
@pytest.mark.parametrize("pools", [(False, False), (True, False), (False, True), (True, True)])
def test_the_joint_choices_of_pooled_and_separate_fits_are_paired(pools):
    def three(seed, study):
        data, third = trial(seed, 400, study), trial(seed + 5, 200, study, ("C", "B"), 0)
        return stack(data, third.assign(y=5 + third.a - 3))

    data = stack(three(0, "s1"), three(1, "s2"))
    ours = fit(data=data, comparator="B", pool=pools[0])
    theirs = fit("y ~ g", data, comparator="B", pool=pools[1])
    # C is never best, and B is for everyone unless a and b are known.
    truth = np.maximum(-data.contrast, 0).mean()
    for options in [{}, *[{"holdout": "study"}] * all(pools)]:
        table = gain(ours, theirs, joint=True, **options)
        assert (np.abs(table.estimate - truth) < 3 * table.se).all() and (table.se < 0.12).all()


def test_compare_prints_the_studies_side_by_side(both):
    result = compare(dict(zip(["IntLF", "SepL"], both, strict=True)), n_splits=2)
    header, second, *rows = result.summary().shown[-1].lines
    assert header == ["", "s1", "", "s2", ""] and second[1:] == ["Value", "Benefit"] * 2
    assert [row[0] for row in rows] == ["All A", "All B", "All C", "IntLF", "SepL"]
    assert rows[0][3:] == ["-", "-"] and "evaluate(reference=" in " ".join(result.summary().notes)
    printed = float(rows[4][4].split()[0])
    assert printed == pytest.approx(result.table.benefit["s2", "SepL"], abs=0.01)
