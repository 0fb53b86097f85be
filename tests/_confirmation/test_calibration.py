"""The predicted effects, validated in new patients and in studies that were left out."""

import numpy as np
import pytest
import statsmodels.api as sm

from itrmodels import SepL
from tests.helpers import contrast, stack, trial, two_trials


def fit(data, **options):
    return SepL.from_formula("y ~ a + b", data, "arm", **options).fit(lam=0.1)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_slope_is_least_squares_of_the_scores_on_the_predictions(direction):
    results = fit(trial(0, 2000), larger_is_better=direction > 0)
    new = trial(1, 3000, "elsewhere", effect=lambda d: contrast(d) / 2)
    varied, held_out = results.heterogeneity(new), results.held_out(new)
    score = direction * (held_out["score[B]"] - held_out["score[A]"])
    line = sm.OLS(score, sm.add_constant(held_out.effect)).fit(cov_type="HC0")
    slope = varied.table.loc["s1", "calibration"]
    assert slope[["estimate", "se"]].tolist() == pytest.approx(
        [line.params.effect, line.bse.effect]
    )
    assert slope.lower < 0.5 < slope.upper < 0.6
    top = held_out.effect > held_out.effect.quantile(0.75)
    assert varied.table.estimate["s1", "effect[4]"] == pytest.approx(score[top].mean())
    assert varied.predicted["s1", "effect[4]"] == pytest.approx(held_out.effect[top].mean())
    assert varied.moderators.estimate["s1", "a"] == pytest.approx(0.6 * direction, abs=0.1)
    assert f"is {score.mean():.3f} (" in varied.summary().findings[1]
    assert f"where {held_out.effect.mean():.3f} was predicted" in varied.summary().findings[1]
    drawn = varied.plot().axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn.astype(float).T, [varied.predicted, varied.table.estimate[2:]])


def test_only_the_rules_with_new_patients_have_rows():
    results, new = fit(two_trials()), two_trials(1).query("study == 's2'")
    varied = results.heterogeneity(new)
    assert list(varied.table.index.unique("study")) == ["s2"]
    assert "Advantage of B over C: s2" in str(varied) and len(varied.plot().axes) == 2
    with pytest.raises(ValueError, match="'s1' has none of these patients"):
        varied.plot("s1")
    with pytest.raises(ValueError, match="patients that the rule was trained on"):
        results.heterogeneity(two_trials())
    with pytest.raises(ValueError, match="needs pool=True"):
        results.heterogeneity(holdout="study")


@pytest.mark.slow
def test_the_effects_in_left_out_studies_allow_for_their_different_averages():
    averages = [0, 1, 2, 3]
    data = stack(*(trial(k, 400, f"s{k}", effect=lambda d, k=k: k + d.a) for k in averages))
    table = fit(data, pool=True).heterogeneity(holdout="study").table
    np.testing.assert_allclose(table.se[2:], np.std(averages, ddof=1) / 2, 0.2)


@pytest.mark.slow
def test_a_left_out_study_is_predicted_by_the_others_with_an_interval_across_studies():
    slopes = [0.2, 0.6, 1.0, 1.4, 1.8]
    data = stack(
        *(trial(k, 1000, f"s{k}", effect=lambda d, s=s: s * d.a) for k, s in enumerate(slopes))
    )
    results, is_first = fit(data, pool=True), data.study == "s0"
    expected = fit(data[~is_first], pool=True).effect(data[is_first]).estimate
    held_out = results.held_out(holdout="study")
    np.testing.assert_allclose(held_out.effect[is_first], expected, atol=0.02)
    assert held_out.fold.equals(data.study.str[1].astype(int).rename("fold"))
    left_out, within = (
        results.heterogeneity(holdout=how).table.loc["A vs B", "calibration"]
        for how in ("study", None)
    )
    assert left_out.se == pytest.approx(np.std(slopes, ddof=1) / np.sqrt(5), rel=0.35)
    assert left_out.upper - left_out.estimate > 2.5 * left_out.se > 10 * within.se
