"""The paper's algorithms on plain arrays, against the preset and against Newton's method."""

import pickle

import numpy as np
import pytest

from itrmodels import IntLF, IntLS, SepL, paper
from itrmodels._arrays.folds import assign_folds
from itrmodels._policy import pipeline
from tests._policy import reference
from tests.helpers import trial, two_trials

COLUMNS = ["a", "b"]
DATA, NEW = two_trials(0, (60, 70)), two_trials(9)
FIRST, SECOND = (frame for _, frame in DATA.groupby("study"))


def arrays(frame):
    t = np.where(frame.arm == "B", 1, -1)
    return frame[COLUMNS], t, frame.y, np.where(t == 1, np.mean(t == 1), np.mean(t == -1))


def preset(method, kernel="linear", **tuning):
    model = method.from_formula("y ~ a + b", DATA, "arm", kernel=kernel)
    return model.fit(preset="paper", standardize=False, **tuning)


def test_the_loss_is_the_papers():
    u = np.linspace(-3, 3, 61)
    loss, derivative = paper.huberized_loss(u[None], 1, 1)
    np.testing.assert_allclose(loss, reference.phi(u) - reference.phi(0), atol=1e-15)
    slope = (reference.phi(u + 1e-7) - reference.phi(u - 1e-7)) / 2e-7
    np.testing.assert_allclose(derivative[0], slope, atol=1e-6)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_the_three_routes_give_the_same_rules(kernel):
    study, other = arrays(FIRST), paper.sepl(*arrays(SECOND), 0.05, kernel=kernel)
    donor = reference.fit(SECOND, COLUMNS, kernel, 0.05)
    routes = [
        (SepL, {}, paper.sepl(*study, 0.05, kernel=kernel)),
        (IntLS, {"kappa": 0.7}, paper.intls(*study, other, 0.05, 0.7, kernel=kernel)),
        (
            IntLF,
            {"kappa": 0.7, "kappa_cross": 0.4},
            paper.intlf(*study, SECOND[COLUMNS], other, 0.05, 0.7, 0.4, kernel=kernel),
        ),
    ]
    for method, kappas, f in routes:
        newton = reference.fit(FIRST, COLUMNS, kernel, 0.05, f.kappa, donor, f.kappa_cross, SECOND)
        fitted = preset(method, kernel, lam=0.05, **kappas).decision_function(NEW, "s1")
        np.testing.assert_allclose(f(NEW[COLUMNS]), newton(NEW), atol=1e-4)
        np.testing.assert_allclose(f(NEW[COLUMNS]), fitted, atol=1e-5)


def test_on_the_same_folds_they_choose_the_same_tuning():
    lams, kappas = [0.001, 0.1, 1, 10], [0, 0.3, 1, 3]
    results = preset(IntLF, lam=lams, kappa=kappas, kappa_cross=kappas)
    studies = {"s1": arrays(FIRST), "s2": arrays(SECOND)}
    seed = results._analysis.settings.seed
    folds = {k: assign_folds(s[1], 3, np.random.default_rng(seed)) for k, s in studies.items()}
    alone = {k: paper.sepl(*study, lams, folds=folds[k]) for k, study in studies.items()}
    for j, other in (("s1", "s2"), ("s2", "s1")):
        lam, f_other = alone[j].lam, alone[other]
        kappa = paper.intls(*studies[j], f_other, lam, kappas, folds=folds[j]).kappa
        f = paper.intlf(*studies[j], studies[other][0], f_other, lam, kappa, kappas, folds=folds[j])
        assert [f.lam, f.kappa, f.kappa_cross] == results.tuning.loc[j].tolist()
    assert results.tuning.kappa.any() and results.tuning.kappa_cross.any()


def test_treatments_coded_zero_and_one_are_refused():
    x, t, r, pi = arrays(FIRST)
    with pytest.raises(ValueError, match="t must be coded -1 and 1"):
        paper.sepl(x, t > 0, r, pi, 0.1)


def test_the_effect_model_is_fitted_only_when_something_needs_it(monkeypatch):
    fits, fit_rules = [], pipeline.fit_rules
    monkeypatch.setattr(pipeline, "fit_rules", lambda *a: fits.append(a[1].preset) or fit_rules(*a))
    results = preset(IntLS, lam=0.1, kappa=0.5)
    results.evaluate(n_boot=2), results.evaluate(NEW, n_boot=2), results.bootstrap(2)
    assert set(fits) == {"paper"}
    saved = pickle.dumps(results)
    expected = results.effect(NEW)
    assert pickle.loads(saved).effect(NEW).equals(expected) and fits.count("default") == 1


def test_a_binary_covariate_gets_the_presets_rbf_rule_though_the_median_distance_is_zero():
    data = trial(0, 200, effect=lambda f: 4 * (f.k == 0) - 2).eval("rare = 1.0 * (k == 0)")
    model = SepL.from_formula("y ~ rare", data, "arm", kernel="rbf", propensity=0.5)
    expected = model.fit(preset="paper", lam=0.01, standardize=False).decision_function()
    x, t = data[["rare"]], np.where(data.arm == "B", 1, -1)
    f = pickle.loads(pickle.dumps(paper.sepl(x, t, data.y, 0.5, 0.01, kernel="rbf")))
    np.testing.assert_allclose(f(x), expected, atol=1e-4)
    assert ((f(x) > 0) == data.rare).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "0 or more"),
        ({"lam": []}, "0 or more"),
        ({"lam": 1, "folds": 3}, "folds must"),
    ],
)
def test_a_negative_penalty_or_a_number_of_folds_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        paper.sepl(*arrays(FIRST), **options)


@pytest.mark.parametrize("value", [-5, np.nan, []])
@pytest.mark.parametrize("name", ["lam", "kappa", "kappa_cross"])
def test_every_tuning_parameter_is_checked(name, value):
    study = arrays(FIRST)
    tuning = {"lam": 0.1, "kappa": 0.5, "kappa_cross": 0.5, name: value}
    with pytest.raises(ValueError, match=f"{name} needs values of 0 or more"):
        paper.intlf(*study, study[0], paper.sepl(*study, 0.1), **tuning)
