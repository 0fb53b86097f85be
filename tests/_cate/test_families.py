"""Each family's likelihood, against statsmodels and against known truths."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight

from itrmodels import ConvergenceWarning, IntLF, SepL
from itrmodels._cate.evidence.likelihoods import moderated_variances
from tests.benchmarks.files import through_file
from tests.helpers import kaplan_meier, stack, trial


def fit(formula, data, method=SepL, **options):
    return method.from_formula(formula, data, "arm", comparator="B", **options).fit()


def slope_of_the_contrast(results):
    """On the link's scale, for the first term, and its standard error."""
    model, x = results._effects.models[0].model, np.array([[-0.5], [0.5]])
    error = np.diff(model.linear_contrast_error(x), axis=0)
    return np.diff([-1, 1] @ model.linear(x)).item(), np.linalg.norm(error)


def constant_odds_ratio(seed, n, study="s1", arms=("A", "B"), level=-3):
    data = trial(seed, n, study, arms)
    odds = level + 1.5 * data.a
    risk = expit(odds + 0.8 * (data.arm == "B"))
    y = 1.0 * (np.random.default_rng([seed, 1]).random(n) < risk)
    return data.assign(y=y, contrast=expit(odds + 0.8) - expit(odds))


def test_pooled_binary_studies_give_the_stratified_logistic_regression():
    data = stack(*(trial(k, 1500, f"s{k}").assign(level=k - 2) for k in range(4)))
    risk = expit(data.level + 0.5 * data.a + (data.arm == "B") * (0.5 + data.a))
    data["y"] = 1 * (np.random.default_rng(0).random(len(data)) < risk)
    expected = smf.logit("y ~ study + arm * a", data).fit(disp=0)
    slope, se = slope_of_the_contrast(fit("y ~ a", data, pool=True))
    assert slope == pytest.approx(expected.params["arm[T.B]:a"], abs=0.4 * se)
    assert 0.95 < se / expected.bse["arm[T.B]:a"] < 1.3


@pytest.mark.parametrize("route", ["pooled", "missing", "percent", "file", "outcome model"])
@pytest.mark.slow
def test_a_binary_outcome_keeps_its_logit_link(route):
    """A linear model's error is about 0.03 here."""
    data, unit, options = constant_odds_ratio(0, 8000), 1, {}
    if route == "pooled":
        data["study"], options = data.index % 8, {"pool": True}
    elif route == "missing":
        data["y"], options = data.y.mask(data.index % 5 == 0), {"missing": "keep"}
    elif route == "percent":
        data["y"], unit = 100 * data.y, 100
    elif route == "file":
        donor = fit("y ~ a", constant_odds_ratio(1, 8000, "s2", ("C", "B"), level=-1))
        options = {"method": IntLF, "external": through_file(donor.rules["s2"])}
    else:
        options = {"outcome_model": "~ a + b"}
    error = fit("y ~ a", data, **options).effect().estimate / unit - data.contrast
    assert np.sqrt(np.mean(error**2)) < 0.015


def test_a_file_of_a_binary_outcome_gives_the_odds_ratio_of_its_patients():
    """The donor's baseline risk is far higher, so its risk differences are not ours."""
    ours, theirs = constant_odds_ratio(0, 300), constant_odds_ratio(1, 20_000, "s2", level=0)
    donor = through_file(fit("y ~ a", theirs).rules["s2"])
    model = fit("y ~ a", ours, IntLF, external=donor, pool=True)._effects.models[0].model
    log_odds_ratios = [-1, 1] @ model.linear(np.array([[-1.0], [0], [1]]))
    np.testing.assert_allclose(log_odds_ratios, 0.8, atol=0.25)


def times(seed, n, shape=lambda plus: 1.0):
    data, rng = trial(seed, n), np.random.default_rng([seed, 1])
    plus = data.arm == "B"
    time = (rng.exponential(size=n) / np.exp(0.5 * data.a - plus * (0.4 + 0.5 * data.a))) ** (
        1 / shape(plus)
    )
    end = rng.uniform(0, 4, n)
    return data.assign(t=np.minimum(time, end), died=time <= end)


def test_a_time_to_event_gives_coxs_regression():
    data = times(0, 4000)
    plus = 1.0 * (data.arm == "B")
    terms = np.column_stack([plus, data.a, plus * data.a])
    cox = sm.PHReg(np.minimum(data.t, 2), terms, data.died & (data.t <= 2)).fit()
    slope, se = slope_of_the_contrast(fit("Surv(t, died) ~ a", data, horizon=2))
    assert slope == pytest.approx(cox.params[2], abs=0.3 * cox.bse[2])
    assert se == pytest.approx(cox.bse[2], rel=0.1)


@pytest.mark.parametrize("estimand", ["rmst", "survival"])
@pytest.mark.parametrize("kind", ["crossing hazards", "tied times"])
def test_without_covariates_each_arm_gets_its_kaplan_meier_mean(kind, estimand):
    data = times(1, 6000, lambda plus: 0.6 + 1.2 * plus)
    if kind == "tied times":
        data["t"] = np.floor(2 * data.t) / 2
    results = fit("Surv(t, died) ~ 1", data, horizon=1.5, estimand=estimand)
    means = results._effects.models[0].model.means(np.zeros((1, 0)))[0]
    expected = [kaplan_meier(arm.t, arm.died, 1.5)[estimand] for _, arm in data.groupby("arm")]
    np.testing.assert_allclose(means, expected, atol=0.01)


def test_a_competing_event_gives_the_cumulative_incidence():
    data, rng = times(2, 6000), np.random.default_rng(3)
    rival = rng.exponential(np.where(data.arm == "B", 1, 3))
    data["status"] = np.where(rival < data.t, 2, data.died)
    data["t"] = np.minimum(data.t, rival)
    formula = "Surv(t, status == 1, competing=status == 2) ~ 1"
    results = fit(formula, data, horizon=2, estimand="survival")
    means = results._effects.models[0].model.means(np.zeros((1, 0)))[0]
    curves = [CumIncidenceRight(arm.t.values, arm.status.values) for _, arm in data.groupby("arm")]
    expected = [1 - curve.cinc[0][curve.times <= 2][-1] for curve in curves]
    np.testing.assert_allclose(means, expected, atol=0.01)


def test_a_patient_who_stands_for_many_dropouts_does_not_decide_a_subgroup():
    data = trial(0, 3000, effect=lambda f: 0).eval("rare = a > 1.8")
    lone = data.index[data.rare & (data.arm == "B")][:2]
    data["y"] = data.y.mask(data.rare & (data.arm == "B") & ~data.index.isin(lone))
    data.loc[lone[0], "y"] += 3
    effect = fit("y ~ a + b + rare", data, missing="keep").effect()
    assert abs(effect.estimate[data.rare].mean()) < 0.5


def test_variances_are_pooled_only_as_far_as_they_are_alike():
    rng, df = np.random.default_rng(0), np.full(400, 8.0)
    for truth, most in (np.ones(400), 0.1), (rng.lognormal(0, 0.3, 400), 0.5):
        sample = truth * rng.chisquare(df) / df
        errors = [
            np.mean((variance - truth) ** 2)
            for variance in (moderated_variances(sample, df), sample)
        ]
        assert errors[0] < most * errors[1]
    np.testing.assert_allclose(moderated_variances(np.array([1, 9.0]), df[:2] * 100), [1, 9], 0.02)


@pytest.mark.parametrize("outcome", ["binary", "time"])
@pytest.mark.parametrize("high_risk", ["subgroup", "study"])
def test_patients_at_far_more_than_the_average_risk_get_their_own(outcome, high_risk):
    data, rng = trial(0, 6000).eval("high = index < 300"), np.random.default_rng(1)
    data["t"] = rng.exponential(1 / np.where(data.high, 0.9, 0.02))
    data = data.assign(alive=data.t > 1, seen=data.t <= 1, t=data.t.clip(upper=1))
    terms, options = "a + high", {"horizon": 1, "estimand": "survival"} if outcome == "time" else {}
    if high_risk == "study":
        terms, data["study"], options["pool"] = "a", np.where(data.high, "s2", "s1"), True
    results = fit(f"{'Surv(t, seen)' if outcome == 'time' else 'alive'} ~ {terms}", data, **options)
    expected = results.expected().mean(axis=1).groupby(data.high).mean()
    np.testing.assert_allclose(expected, data.groupby("high").alive.mean(), atol=0.02)
    assert results.effect().se[data.high].mean() > 0.015 or high_risk == "study"


@pytest.mark.parametrize("seed", range(3))
def test_a_hazard_in_proportion_to_a_skewed_marker(seed):
    data, rng = trial(seed, 3000).eval("a = exp(a)"), np.random.default_rng([seed, 1])
    time = rng.exponential(10 / (data.a * np.where(data.arm == "B", 0.6, 1)))
    data = data.assign(t=time.clip(max=1), seen=time < 1)
    results = fit("Surv(t, seen) ~ a", data, horizon=1, estimand="survival")
    new = data[:2].assign(a=[1.0, 4.0])
    effect, truth = results.effect(new), np.exp(-0.06 * new.a) - np.exp(-0.1 * new.a)
    assert (abs(effect.estimate - truth) < 3 * effect.se).all() and (effect.se < 0.06).all()


def test_a_fit_that_cannot_reach_its_risks_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("itrmodels._cate.evidence.likelihoods.Bernoulli.max_step", 0.001)
    with pytest.warns(ConvergenceWarning):
        assert not fit("y ~ a", constant_odds_ratio(0, 1000)).converged


def test_the_sweeps_wait_for_a_likelihood_that_needs_many_steps(monkeypatch):
    data = constant_odds_ratio(0, 1000)
    expected = fit("y ~ a", data).effect()
    monkeypatch.setattr("itrmodels._cate.evidence.likelihoods.Bernoulli.max_step", 0.1)
    assert (abs(fit("y ~ a", data).effect().estimate - expected.estimate) < 0.3 * expected.se).all()


@pytest.mark.parametrize("seed", range(3))
def test_events_at_time_zero_are_like_other_early_ones(seed):
    data = stack(*(trial(8 * seed + k, 150, f"s{k}") for k in range(8))).eval("coma = b > 2")
    time = np.random.default_rng(seed).exponential(300 / np.exp(0.5 * data.a + 4 * data.coma))
    data = data.assign(t=np.floor(time.clip(max=100)), seen=time < 100)
    assert (data.t == 0).any()
    options = {"horizon": 90.5, "estimand": "survival", "pool": True}
    at_zero, later = (
        fit("Surv(t, seen) ~ a + coma", data.assign(t=data.t + delay), **options).effect()
        for delay in (0, 0.25)
    )
    np.testing.assert_allclose(at_zero, later, atol=0.005)
