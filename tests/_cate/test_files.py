"""Evidence in a rule file, against the patients that it came from and against statsmodels."""

import json
import pickle
from copy import copy
from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from itrmodels import ConvergenceWarning, DesignWarning, IntLF, IntLS, SepL, load_rule
from itrmodels._cate.files.reading import FileRegression
from itrmodels._cate.files.writing import is_dominated
from tests.benchmarks.files import through_file
from tests.helpers import contrast, stack, trial

FORMULA = "y ~ a + b + k"
NEW = trial(99, 500)


def fit(method, data, formula=FORMULA, fitting=None, **options):
    options = {"comparator": "B"} | options
    return method.from_formula(formula, data, "arm", **options).fit(**fitting or {})


def filed(data, formula=FORMULA, **options):
    return through_file(next(iter(fit(SepL, data, formula, **options).rules.values())))


def error(results, **options):
    return np.sqrt(np.mean((results.effect(NEW, **options).estimate - NEW.contrast) ** 2))


@cache
def pair():
    """A small study, a large one whose other arm is 0.5 worse, and its file."""
    ours = trial(0, 100)
    theirs = trial(1, 2000, "s2", ("C", "B"), 0.6, lambda f: contrast(f) + 0.5)
    return ours, theirs, filed(theirs)


def test_the_file_holds_least_squares_on_its_terms():
    _, theirs, rule = pair()
    summary, code = rule.digest, (theirs.arm == "B") - (theirs.arm == "B").mean()
    terms = sm.add_constant(summary.terms(rule.design.transform(theirs)[0]))
    np.testing.assert_allclose(terms[:, 1:].mean(axis=0), 0, atol=1e-9)
    ols = sm.OLS(theirs.y.to_numpy(), np.c_[terms, terms * code.to_numpy()[:, None]]).fit()
    parts = summary.main_effect, summary.contrast
    for part, estimate, se in zip(
        parts, np.split(ols.params, 2), np.split(ols.bse, 2), strict=True
    ):
        assert np.abs((part.estimate - estimate) / se)[1:4].max() < 1
        if part is summary.contrast:
            assert np.sqrt(part.covariance.diagonal())[:4] == pytest.approx(se[:4], rel=0.1)
    assert summary.contrast.estimate[0] == pytest.approx(theirs.contrast.mean(), abs=0.12)


def test_the_evidence_gives_what_the_patients_do():
    ours, theirs, rule = pair()
    apart, whole = fit(IntLF, ours, external=rule), fit(IntLF, stack(ours, theirs))
    for arms in ("B", "A"), ("B", "C"), ("A", "C"):
        actual, expected = (fitted.effect(NEW, arms=arms) for fitted in (apart, whole))
        assert (np.abs(actual.estimate - expected.estimate) / expected.se).mean() < 0.4
        assert 0.8 < actual.se.median() / expected.se.median() < 1.5
    assert apart.effect(NEW).se.mean() < 0.8 * fit(SepL, ours).effect(NEW).se.mean()
    assert apart.similarity.verdict.item() == whole.similarity.verdict["s1", "s2"] == "alike"
    assert apart.borrowing.kappa_cross.item() > 0
    assert "joint model" in str(apart.summary(details=True))
    assert list(apart.expected()) == ["A", "B"] and set(apart.recommend().best) == {"A", "B"}


@pytest.mark.parametrize("method", [IntLF, IntLS])
@pytest.mark.slow
def test_average_and_indirect_effects_are_those_of_the_two_studies(method):
    ours, theirs, rule = pair()
    results = fit(method, ours, external=rule)
    table, from_patients = (
        results.average_effects().table,
        fit(SepL, theirs).average_effects().table,
    )
    np.testing.assert_allclose(table.loc["C vs B", "external: s2"], from_patients.iloc[0])
    (first, second), indirect = table.iloc[:2].itertuples(), table.loc["A vs C", "indirect"]
    assert indirect.estimate == pytest.approx(first.estimate - second.estimate)
    assert indirect.se == pytest.approx(np.hypot(first.se, second.se))
    assert results.effect(NEW, arms=("A", "C")).estimate.mean() == pytest.approx(0.5, abs=0.45)
    assert results.similarity.verdict.item() == "alike" and results.average_effects().plot()


@pytest.mark.slow
def test_which_side_the_shared_arm_is_on_changes_nothing():
    ours, theirs, rule = pair()
    turned = fit(IntLF, ours, external=filed(theirs, comparator="C"))
    results = fit(IntLF, ours, external=rule)
    np.testing.assert_allclose(turned.effect(), results.effect(), atol=1e-6)
    tables = (
        fitted.average_effects().table.loc["A vs C", "indirect"] for fitted in (turned, results)
    )
    np.testing.assert_allclose(*tables, rtol=1e-3)


def test_the_file_s_own_coding_of_the_terms_changes_nothing():
    ours, theirs, rule = pair()
    other = filed(theirs, "y ~ k + I(5 - 10 * b) + center(a)")
    first, second = (fit(IntLF, ours, external=external).effect() for external in (rule, other))
    np.testing.assert_allclose(first, second, atol=0.01)


def test_a_donor_with_fewer_covariates_contributes_what_it_has():
    ours, theirs = trial(0, 400), trial(1, 4000, "s2", ("C", "B"))
    results = fit(IntLF, ours, external=filed(theirs[["y", "a", "arm", "study"]], "y ~ a"))
    terms = sm.add_constant(NEW[["a", "b"]])
    slopes = np.linalg.lstsq(terms, results.effect(NEW).estimate, rcond=None)[0]
    assert slopes[1] == pytest.approx(1.2, abs=0.1) and slopes[2] == pytest.approx(-0.8, abs=0.25)
    assert "b" not in results.similarity.differs.item()


@pytest.mark.slow
def test_a_curve_and_a_population_that_differs_are_carried_over():
    def bowl(frame):
        return 1 - frame.a**2

    ours, theirs = trial(0, 80, effect=bowl), trial(1, 6000, "s2", ("C", "B"), effect=bowl)
    results = fit(IntLF, ours, external=filed(theirs.query("a > -0.8")))
    new = NEW.query("-0.8 < a < 1.8")
    assert np.std(results.effect(new).estimate - bowl(new)) < 0.25
    donors = results.effect(new, arms=("B", "C")).estimate
    assert abs((donors - bowl(NEW)).mean()) < 0.08
    findings = (
        fit(IntLF, ours.eval("b = b + 1"), external=pair()[2]).average_effects().summary().findings
    )
    assert f"b is {ours.b.mean() + 1:.2f} in s1 and {pair()[1].b.mean():.2f} in" in findings[-1]


def test_an_opposed_donor_is_named_and_turned():
    theirs = trial(1, 2000, "s2", ("C", "B"), effect=lambda f: -contrast(f))
    results = fit(IntLF, pair()[0], external=filed(theirs))
    assert results.similarity.verdict.item() == "opposed"
    assert error(results) < error(fit(SepL, pair()[0]))


@pytest.mark.parametrize("outcome", ["binary", "censored"])
@pytest.mark.slow
def test_other_outcomes_are_on_their_own_scale(outcome):
    formula, options = "I(y > 5) ~ a + b", {}
    if outcome == "censored":
        formula, options = "Surv(time, seen) ~ a + b", {"horizon": 5.6}
    ours, theirs = (
        study.assign(time=np.clip(study.y, 0.1, 5.5 + study.k), seen=study.y <= 5.5 + study.k)
        for study in pair()[:2]
    )
    apart = fit(IntLF, ours, formula, external=filed(theirs, formula, **options), **options)
    whole = fit(IntLF, stack(ours, theirs), formula, **options)
    for arms in ("B", "A"), ("B", "C"):
        actual, expected = (study.effect(NEW, arms=arms).estimate for study in (apart, whole))
        assert abs(np.mean(actual - expected)) < 0.2 * expected.std()
        assert np.polyfit(expected, actual, 1)[0] == pytest.approx(1, abs=0.25)


@pytest.mark.filterwarnings("ignore::itrmodels.OverlapWarning")
@pytest.mark.parametrize("local", [1, 2])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'k' has the values")
def test_files_of_the_same_arms_are_pooled_as_their_patients_are(local):
    """The studies' means of k follow their effects, which is no moderation."""
    studies = [
        trial(j, 300, f"s{j}", effect=lambda f, j=j: contrast(f) + 0.4 * j).eval(f"k = k + {j}")
        for j in range(4)
    ]
    rules = [filed(each, comparator="AB"[j % 2]) for j, each in enumerate(studies[local:])]
    apart = fit(IntLF, stack(*studies[:local]), external=rules, pool=True)
    whole = fit(SepL, stack(*studies), pool=True)
    actual, expected = (each.effect(stack(*studies)) for each in (apart, whole))
    assert np.abs(actual.estimate - expected.estimate).mean() < 0.06
    assert actual.se.median() == pytest.approx(expected.se.median(), rel=0.15)
    arms = apart.effect(stack(*studies), arms=("B", "A"))
    np.testing.assert_allclose(arms.estimate, actual.estimate)
    pooled = (each.average_effects().table.loc["A vs B", "pooled"] for each in (apart, whole))
    np.testing.assert_allclose(*(row[:2] for row in pooled), atol=0.03)


def test_a_target_standardizes_the_file_and_subgroups_leave_it_out():
    ours, _, rule = pair()
    target = trial(7, 3000).query("a > -0.7")
    table = fit(IntLF, ours, external=rule, target=target).average_effects().table
    assert table.estimate["C vs B"].item() == pytest.approx(-target.contrast.mean() - 0.5, abs=0.13)
    with pytest.warns(DesignWarning, match="by= leaves it out"):
        assert len(fit(IntLF, ours, external=rule).average_effects(by="g").table) == 3


@pytest.mark.parametrize(
    "fitting", [{"fusion_weights": np.zeros(100)}, {"kappa": 0, "kappa_cross": 0}]
)
def test_borrowing_can_be_switched_off(fitting):
    ours, _, rule = pair()
    assert fit(IntLF, ours, fitting=fitting, external=rule).params.equals(fit(SepL, ours).params)


def saved(rule, path):
    rule.save(path, evidence=True)
    return json.loads(path.read_text())["evidence"]


@pytest.mark.slow
def test_a_rule_that_borrowed_saves_only_its_own_study(tmp_path):
    ours, theirs, rule = pair()
    alone = saved(fit(SepL, ours).rules["s1"], tmp_path / "r.json")
    for results in (
        fit(IntLF, ours, external=rule),
        fit(SepL, ours, target=NEW.query("a > -0.5")),
        pickle.loads(pickle.dumps(fit(IntLF, stack(ours, theirs), kernel="tree"))),
    ):
        assert saved(results.rules["s1"], tmp_path / "r.json") == alone


def test_neither_the_file_nor_a_pickled_rule_holds_the_patients(tmp_path):
    def numbers(entry):
        parts = entry.values() if isinstance(entry, dict) else entry
        return (
            [n for part in parts for n in numbers(part)]
            if isinstance(entry, dict | list)
            else [entry]
        )

    sizes = []
    for data in trial(0, 500), trial(1, 5000):
        rule = fit(SepL, data).rules["s1"]
        values = numbers(saved(rule, tmp_path / "r.json"))
        sizes.append((len(values), len(pickle.dumps(rule))))
        assert not set(values) & set(data[["a", "b", "y"]].to_numpy().ravel())
    assert sizes[0] == pytest.approx(sizes[1], abs=2)
    with pytest.raises(ValueError, match="has no evidence to save"):
        pickle.loads(pickle.dumps(rule)).save(tmp_path / "r.json", evidence=True)
    loaded = load_rule(tmp_path / "r.json")
    assert loaded.has_evidence and numbers(saved(loaded, tmp_path / "again.json")) == values
    loaded.save(tmp_path / "bare.json")
    assert not load_rule(tmp_path / "bare.json").has_evidence


@pytest.mark.parametrize(
    ("formula", "preset", "message"),
    [
        ("y ~ a + rare", "default", "term 'rare.*' sets only"),
        ("y ~ a + site", "default", r"term 'site\[.*first\]' sets only"),
        ("y ~ a + site", "paper", r"term 'site.*alone or with others"),
        ("y ~ a + old + older", "default", "term 'old.*alone or with others"),
        ("y ~ a + stray", "default", "term 'stray'"),
        ("rare ~ a + b", "default", "outcome 'rare' sets only 2 patients"),
        ("lopsided ~ a", "default", "outcome 'lopsided' sets only 1 patients in arm 'A'"),
        ("stray ~ a", "default", "in arm 'A', a few values or weights of the outcome 'stray'"),
        ("gappy ~ a + few", "default", "term 'few.*' sets only 1 patients"),
    ],
)
@pytest.mark.filterwarnings("ignore::itrmodels.OverlapWarning")
@pytest.mark.filterwarnings("ignore:.*'stray' is 999")
def test_a_summary_that_would_expose_a_few_is_refused_by_term(formula, preset, message, tmp_path):
    data = trial(0, 300).assign(arm=np.resize(["A", "B"], 300))
    data = data.assign(rare=data.index < 4, site=data.g.mask(data.index < 6, "first"))
    data = data.assign(old=1.0 * (data.index < 100), older=1.0 * (data.index < 96))
    data["stray"] = data.b.mask(data.index == 0, 999)
    data = data.assign(lopsided=data.index.isin([0, *range(1, 40, 2)]), few=data.index < 12)
    data["gappy"] = data.y.mask(data.index < 10)
    rule = fit(SepL, data, formula, {"preset": preset}, missing="keep").rules["s1"]
    with pytest.raises(ValueError, match=f"fewer than 5 patients.*{message}"):
        rule.save(tmp_path / "r.json", evidence=True)
    assert not list(tmp_path.iterdir())


def test_a_product_of_two_common_labels_is_left_out_where_it_is_rare():
    data = trial(0, 400).assign(arm=np.resize(["A", "B"], 400))
    data = data.assign(u=1.0 * (data.index < 100), v=1.0 * data.index.isin(range(96, 200)))
    data.loc[96:99, "y"] += 30 * (data.arm == "B")
    assert [1, 2] not in filed(data, "y ~ a + u + v").digest.terms.parents.tolist()


@pytest.mark.parametrize("formula", [FORMULA, "I(y > 5) ~ a + b", "I(y > 5) ~ k"])
@pytest.mark.slow
def test_the_same_study_twice_is_refused(formula):
    ours, theirs = trial(0, 100), trial(1, 150, "s2", ("C", "B"))
    rule = filed(theirs, formula)
    again = filed(theirs[::-1].replace({"arm": {"C": "D"}}), formula.removesuffix(" + b"))
    with pytest.raises(ValueError, match=r"same study is given twice.*external rule 's2' before"):
        fit(IntLF, ours, formula, external=[rule, again])
    with pytest.raises(ValueError, match=r"same study is given twice.*study 's2' in the data"):
        fit(IntLF, stack(ours, theirs), formula, external=rule)


def test_evidence_for_something_else_is_refused_or_doubted():
    ours, _, rule = pair()
    with pytest.raises(ValueError, match="differs in larger_is_better"):
        fit(IntLF, ours, external=rule, larger_is_better=False)
    with pytest.raises(ValueError, match="differs in an outcome from 0 to 1"):
        fit(IntLF, ours, "I(y > 5) ~ a + b", external=rule)
    with pytest.raises(ValueError, match="cannot be combined with preset='paper'"):
        fit(IntLF, ours, fitting={"preset": "paper"}, external=rule)
    with pytest.warns(DesignWarning, match="for the outcome 'y', and is taken to be for 'z'"):
        fit(IntLF, ours.eval("z = y"), "z ~ a + b", external=rule)
    with pytest.warns(DesignWarning, match="values of 'b' lie far.*Check the units"):
        fit(IntLF, ours.eval("b = b + 30"), external=rule)


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("term", ["g", "I(1 * (g == 'w'))"])
@pytest.mark.slow
def test_a_label_that_no_patient_here_has_is_not_averaged_in(term, pool):
    def effect(frame):
        return 0.3 + frame.a + 2 * (frame.g == "w")

    ours = trial(0, 600, effect=effect).query("g != 'w'")
    theirs = trial(1, 4000, "s2", ("A" if pool else "C", "B"), effect=effect)
    rule = filed(theirs, f"y ~ a + {term}")
    results = fit(IntLF, ours, "y ~ a + g", external=rule, pool=pool)
    estimate = results.effect(ours, arms=("B", rule.arms[0])).estimate
    assert (estimate - ours.contrast).abs().mean() < 0.15
    assert results.similarity.verdict.item() == "alike"


def test_a_binary_study_is_known_by_any_measurement_and_not_by_who_had_the_event():
    data = trial(0, 300, "study").eval("y = y > 5")
    first, second = (filed(data, f"y ~ {term}") for term in "ab")
    for ours, rules in (data, [first]), (trial(1, 300).eval("y = y > 5"), [first, second]):
        with pytest.raises(ValueError, match="same study is given twice"):
            fit(IntLF, ours, "y ~ b", external=rules, pool=True)
    shuffled = filed(data.assign(y=data.y.to_numpy()[::-1]), "y ~ a")
    assert shuffled.digest.data_hashes == first.digest.data_hashes


def test_a_file_whose_risks_cannot_be_reached_is_not_called_converged(monkeypatch):
    def events(data, effect):
        return data.assign(y=np.random.default_rng(2).random(len(data)) < expit(effect * data.a))

    ours, theirs = events(trial(0, 100), 0), filed(events(trial(1, 4000, "s2", ("C", "B")), 2))
    assert fit(IntLF, ours, external={"theirs": theirs}).converged
    monkeypatch.setattr(FileRegression, "__init__", with_short_steps(FileRegression.__init__))
    with pytest.warns(ConvergenceWarning):
        assert not fit(IntLF, ours, external={"theirs": theirs}).converged


def with_short_steps(start):
    def started(file, *arguments):
        start(file, *arguments)
        file.likelihood = copy(file.likelihood)
        file.likelihood.max_step = 0.001

    return started


def crossover():
    """Sixty patients, who each have each arm six times."""
    return trial(0, 720).assign(patient=np.arange(720) // 12, arm=["A", "B"] * 360)


@pytest.mark.parametrize("formula", ["y ~ a + smoker + ever", "wild ~ a", "y ~ b + far"])
def test_a_file_protects_each_patient_however_many_rows_they_have(formula):
    data = (
        crossover().eval("wild = y + 1e4 * (patient == 0)").eval("far = a + 1e3 * (patient == 0)")
    )
    data = data.assign(smoker=1 * (data.patient < 20), ever=1 * (data.patient < 23))
    assert filed(data, formula).has_evidence  # were the rows different patients
    with pytest.raises(ValueError, match="would expose fewer than 5 patients"):
        filed(data, formula, groups="patient")
    assert filed(data, "y ~ a + smoker", groups="patient").has_evidence


def test_a_label_that_a_files_study_lacked_names_the_rule():
    rule = filed(trial(1, 400, "s2", ("C", "B")).query("g != 'w'"), "y ~ a + g")
    with pytest.raises(ValueError, match=r"external rule 's2' cannot be applied.*'w'"):
        fit(IntLF, trial(0), "y ~ a + g", external=rule)


def test_one_groups_rows_count_together_in_dominating_a_file():
    y = np.r_[np.full(30, 30.0), np.random.default_rng(0).normal(size=300)]
    group = np.r_[np.zeros(30, dtype=int), 1 + np.arange(300)]
    assert is_dominated(y, np.ones(330), group) and not is_dominated(y, np.ones(330), None)
