from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.proportion import proportion_confint

from itrmodels import ITRResults, SepL
from tests.helpers import trial


def fit(days, n, horizon=200, estimand="rmst", ends=400.0, spare_a=False):
    """Both arms have events on these days. Follow-up of the others stops at ``ends``."""
    arm = pd.DataFrame({"days": np.r_[days, np.broadcast_to(ends, n - len(days))]})
    arm["died"] = arm.index < len(days)
    data = pd.concat([arm.assign(arm="A"), arm.assign(arm="B")], ignore_index=True)
    if spare_a:
        data.loc[: len(days) - 1, ["days", "died"]] = 400.0, False
    model = SepL.from_formula(
        "Surv(days, died) ~ 1", data, "arm", horizon=horizon, estimand=estimand
    )
    return model.fit()


def table(results, **options):
    return results.evaluate(estimator="ipw", **options).table.iloc[2:].droplevel("study")


def width(results):
    intervals = table(results)
    return intervals.upper - intervals.lower


@pytest.mark.parametrize("estimand, count", [("survival", 40), ("survival", 8), ("rmst", 8)])
@pytest.mark.slow
def test_censoring_after_the_last_event_hardly_widens_an_interval(estimand, count):
    days = np.linspace(5, 100, count)
    followed, censored = (
        width(fit(days, 500, 200, estimand, ends))["value[A]"]
        for ends in (400.0, np.linspace(110, 225, 500 - count))
    )
    assert followed * 0.97 < censored < followed * 1.15


def test_without_events_only_those_followed_to_the_horizon_count():
    ends = np.linspace(110, 225, 300)
    row = table(fit([50.0], 301, 200, "survival", ends, spare_a=True)).loc["value[A]"]
    known = (ends >= 200).sum() + 1
    assert row.lower == pytest.approx(proportion_confint(known, known, method="beta")[0], abs=1e-3)


def test_events_after_heavy_censoring_have_greenwoods_sample_size():
    days, ends = np.linspace(150, 190, 4), np.r_[np.linspace(1, 100, 240), [400] * 56]
    curve = SurvfuncRight(np.r_[days, ends], np.arange(300) < 4)
    rate, se = curve.surv_prob[-1], curve.surv_prob_se[-1]
    size = rate * (1 - rate) / se**2
    row = table(fit(days, 300, 200, "survival", ends)).loc["value[A]"]
    exact = proportion_confint(rate * size, size, method="beta")
    np.testing.assert_allclose([row.lower, row.upper], exact, atol=0.015)


@pytest.mark.parametrize(
    "estimand, n, counts, most",
    [
        ("survival", 100, range(9, 17), 1.07),
        ("rmst", 100, range(9, 17), 1.45),
        ("rmst", 24, range(5, 14), 1.4),
    ],
)
@pytest.mark.slow
def test_no_single_event_makes_an_interval_jump(estimand, n, counts, most):
    rows = pd.DataFrame(
        [table(fit(np.linspace(150, 190, k), n, 200, estimand)).loc["value[A]"] for k in counts]
    )
    margin = ((rows.estimate - rows.lower) / rows.se).to_numpy()
    assert (margin[:-1] / margin[1:]).max() < most
    assert margin[0] > 2.3 and margin[-1] == pytest.approx(1.959964)


def risks(events, n=100):
    data = trial(0, 2 * n).assign(arm=np.repeat(["A", "B"], n))
    data["y"] = np.concatenate([np.arange(n) < count for count in events])
    return SepL.from_formula("y ~ 1", data, "arm").fit()


def test_a_p_value_matches_an_interval_that_is_between_the_two():
    results = risks((26, 12))
    row = table(results).loc["gain[B]"]
    assert table(results, alpha=row.pvalue).lower["gain[B]"] == pytest.approx(0, abs=1e-8)
    assert row.estimate - row.lower > 1.965 * row.se
    assert "lie between" in " ".join(str(results.summary(details=True)).split())


def test_a_fit_of_an_early_release_keeps_its_intervals():
    def early(results):
        settings = replace(results._analysis.settings, version="0.2.0")
        return table(ITRResults(results.model, replace(results._analysis, settings=settings)))

    row = early(risks((26, 13))).loc["value[B]"]
    np.testing.assert_allclose([row.lower, row.upper], proportion_confint(13, 100, method="beta"))
    ends = np.linspace(110, 225, 492)
    row = early(fit(np.linspace(5, 100, 8), 500, 200, "survival", ends)).loc["value[A]"]
    known = 8 + (ends >= 200).sum()
    exact = proportion_confint(row.estimate * known, known, method="beta")
    np.testing.assert_allclose([row.lower, row.upper], exact)


def test_one_early_event_does_not_vouch_for_the_time_after_it():
    row = table(fit([5.0], 300, 200, "survival", np.linspace(110, 210, 299))).loc["value[A]"]
    assert 1 - row.lower > 2 * (1 - proportion_confint(299, 300, method="beta")[0])


@pytest.mark.filterwarnings("ignore::itrmodels.OverlapWarning")
def test_plentiful_events_keep_the_normal_interval_however_few_are_followed():
    days = np.r_[np.linspace(1, 50, 60), np.linspace(150, 190, 10)]
    ends = np.r_[np.linspace(60, 100, 122), [400] * 8]
    row = table(fit(days, 200, 200, "survival", ends)).loc["value[A]"]
    assert row.upper - row.estimate == pytest.approx(1.959964 * row.se)


@pytest.mark.filterwarnings("ignore::itrmodels.OverlapWarning")
def test_censoring_does_not_make_a_rare_event_common():
    ends = np.r_[np.linspace(110, 190, 474), [400] * 13]
    results = fit(np.linspace(5, 100, 13), 500, 200, "rmst", ends)
    row = table(results).loc["value[A]"]
    assert row.estimate - row.lower > 2.05 * row.se
