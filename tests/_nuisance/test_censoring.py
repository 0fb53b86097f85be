from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from itrmodels import OverlapWarning, SepL, Surv
from itrmodels._nuisance.censoring import CensoredOutcomeModel, HazardModel
from tests.benchmarks.designs import regret
from tests.benchmarks.incomplete import HORIZON, TERMS, Weibull, proportional
from tests.helpers import kaplan_meier

DESIGN, FORMULA = Weibull(proportional), f"Surv(time, event) ~ {TERMS}"


def model(data, formula=FORMULA, **options):
    return SepL.from_formula(formula, data, "arm", **{"horizon": HORIZON} | options)


def study_of(data, formula=FORMULA):
    return model(data, formula)._dataset.trials.studies[0]


@pytest.mark.parametrize("estimand", ["rmst", "survival"])
@pytest.mark.parametrize("seed", range(3))
def test_without_covariates_the_pseudo_outcomes_average_to_kaplan_meier(estimand, seed):
    """With many ties, events and losses at time 0, and both at the horizon."""
    data = DESIGN.draw(seed).assign(time=lambda d: np.floor(4 * d.time) / 4)
    study = study_of(data, "Surv(time, event) ~ 1")
    y = CensoredOutcomeModel.fit(study, HORIZON, estimand).pseudo_outcomes(study)
    for arm, rows in data.groupby("arm"):
        assert y[data.arm == arm].mean() == pytest.approx(
            kaplan_meier(rows.time, rows.event, HORIZON)[estimand]
        )


@pytest.mark.parametrize("estimand", ["rmst", "survival"])
def test_either_model_alone_removes_the_bias_of_informative_censoring(estimand):
    data = DESIGN.draw(0, 30_000, estimand)
    study = study_of(data)
    without_terms = study_of(data, "Surv(time, event) ~ 1")
    misspecified = CensoredOutcomeModel.fit(without_terms, HORIZON, estimand)
    correct, on_b = CensoredOutcomeModel.fit(study, HORIZON, estimand), data.arm == "B"

    def bias(fitted):
        return abs((fitted.pseudo_outcomes(study) - data.mean_B)[on_b].mean())

    wrong_event = replace(correct, event=misspecified.event)
    wrong_censoring = replace(correct, censoring=misspecified.censoring)
    assert max(map(bias, (correct, wrong_event, wrong_censoring))) < 0.011
    assert bias(misspecified) > 0.022


def test_weights_act_as_copies_in_the_censoring_model():
    data = DESIGN.draw(0).assign(w=lambda d: 1 + 3 * (d.x1 > 0))
    study = model(data, "Surv(time, event) ~ 1", weights="w")._dataset.trials.studies[0]
    y = CensoredOutcomeModel.fit(study, HORIZON, "rmst").pseudo_outcomes(study)
    on_a = data.arm == "A"
    copies = data.loc[data.index.repeat(data.w * on_a)]
    expected = kaplan_meier(copies.time, copies.event, HORIZON)["rmst"]
    assert np.average(y[on_a], weights=data.w[on_a]) == pytest.approx(expected)


def test_the_hazard_model_is_coxs():
    data = DESIGN.draw(0, 6000)
    study, event = study_of(data), data.event.to_numpy()
    hazard, rows = HazardModel.fit(study, study.y, event, event), data[data.arm == "B"]
    x = rows[["x1", "x2", "x3"]].to_numpy()
    expected = x @ PHReg(rows.time, x, rows.event).fit().params
    assert np.std(np.log(hazard.hazard_ratio(study))[rows.index] - expected) < 0.06 * expected.std()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_rule_is_learned_and_the_unit_of_time_changes_nothing(preset):
    data, new = DESIGN.draw(1, 1500), DESIGN.draw(2, 3000)
    results = model(data).fit(preset=preset)
    assert regret(new.contrast, results.decision_function(new)) < 0.015
    days = model(data.eval("time = 365 * time"), horizon=365 * HORIZON).fit(preset=preset)
    np.testing.assert_allclose(
        days.decision_function(new), results.decision_function(new), atol=1e-5
    )


def test_no_censoring_gives_the_plain_analysis():
    data = DESIGN.draw(0).assign(event=True)
    plain = SepL.from_formula(f"np.minimum(time, 2) ~ {TERMS}", data, "arm")
    # The default preset models the hazard, and so has another outcome model.
    pd.testing.assert_frame_equal(
        *(analysis.fit(preset="paper").evaluate().table for analysis in (model(data), plain))
    )


def test_arrays_and_secondary_outcomes_agree_with_the_formula():
    data = DESIGN.draw(0, 300)
    results = model(data, "Surv(time, event) ~ x1 + x2").fit()
    arrays = SepL(
        Surv(data.time, data.event), data[["x1", "x2"]], data.arm, study=data.study, horizon=HORIZON
    )
    pd.testing.assert_frame_equal(arrays.fit().params, results.params)
    for outcome in (Surv(data.time, data.event), Surv("time", "event"), "Surv(time, event == 1)"):
        np.testing.assert_allclose(
            results.evaluate(outcome=outcome).table, results.evaluate().table
        )
    plain = SepL.from_formula("x3 ~ x1", data, "arm").fit()
    row = plain.evaluate(outcome=Surv("time", "event"), horizon=1, estimand="survival").table.loc[
        ("study1", "value[A]")
    ]
    assert row.lower < np.exp(-np.exp(proportional(data, 0))).mean() < row.upper
    with pytest.raises(ValueError, match="needs horizon="):
        plain.evaluate(outcome=Surv("time", "event"))


def test_the_plot_ends_at_the_evaluated_values_and_counts_those_at_risk():
    data = DESIGN.draw(0, 500)
    results = model(data, estimand="survival").fit()
    ax = results.plot_survival().axes[0]
    table = results.evaluate().table.loc["study1"]
    for line, name in zip(ax.lines, ("value", "value[A]", "value[B]"), strict=True):
        assert line.get_ydata()[0] == pytest.approx(1) and (np.diff(line.get_ydata()) <= 0).all()
        assert line.get_ydata()[-1] == pytest.approx(table.estimate[name], abs=0.02)
    on_a = [int(text.get_text()) for text in ax.texts[6:11]]
    assert on_a == [((data.arm == "A") & (data.time >= t)).sum() for t in (0, 0.5, 1, 1.5, 2)]


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        ("", FORMULA, {"horizon": None}, r"needs horizon=.*horizon=\d"),
        ("", FORMULA, {"horizon": -1}, "positive number"),
        ("time = time - 0.1", FORMULA, {}, r"negative times \(-0"),
        ("event = event + 1", FORMULA, {}, r"codes 1, 2.*event == 2"),
        ("event = 0", FORMULA, {}, "no events"),
        ("CNSR = 1 - event", "Surv(time, CNSR) ~ x1", {}, r"CDISC.*CNSR == 0"),
        ("", "Surv(x1, time, event) ~ x2", {}, r"must be Surv\(time, event\)"),
        ("", "Surv(time, event) ~ x1 + time", {}, "right-hand side"),
        ("", "time ~ x1", {}, "need a censored outcome"),
    ],
)
def test_refusals(change, formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(DESIGN.draw(0).eval(change or "x1 = x1"), formula, **options)


def test_a_late_horizon_is_refused_with_one_that_works_and_a_thin_one_warns():
    data = DESIGN.draw(0).eval("CNSR = 1 - event")
    with pytest.raises(ValueError, match="beyond the follow-up of arm") as caught:
        model(data, horizon=500)
    model(data, "Surv(time, CNSR == 0) ~ x1", horizon=float(str(caught.value).split("=")[-1][:-1]))
    with pytest.warns(OverlapWarning, match="Few patients are followed"):
        model(data, horizon=data.groupby("arm").time.max().min())
    with pytest.raises(ValueError, match="CDISC"):
        SepL(Surv(data.time, data.CNSR), data[["x1"]], data.arm, horizon=1)
    SepL(Surv(data.time, data.CNSR == 0), data[["x1"]], data.arm, horizon=1)
