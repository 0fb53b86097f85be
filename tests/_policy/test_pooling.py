"""One rule from several studies: compared only within them, and for a patient in a new one."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from itrmodels import DesignWarning, IntLF, IntLS, SepL, compare, load_rule
from itrmodels._arrays.study import center_within_studies
from itrmodels._report.wording import assumptions
from tests.benchmarks.replicates import Replicates
from tests.helpers import stack, trial

SMALL = Replicates(8, (50, 70), 0.3, p=3)


def pooled(data, formula="y ~ a + b", method=SepL, **options):
    return method.from_formula(formula, data, "arm", pool=True, **options)


def uneven(seed, count=10, n=120, slope=0.0):
    """Studies whose level, allocation, effect and mean of ``b`` all rise together."""
    studies = [
        trial(
            100 * seed + k,
            n,
            f"s{k}",
            share=0.25 + k / 20,
            effect=lambda f, k=k: k / 3 - 1 + slope * f.b,
        )
        .eval(f"b = b + {k / 3}")
        .eval(f"y = y + {3 * k}")
        for k in range(count)
    ]
    return stack(*studies)


def test_aligned_values_give_the_regression_with_a_term_for_each_study_and_arm():
    data = uneven(0, 4).assign(w=lambda d: 1 + d.k)
    source, arm = (pd.factorize(data[name], sort=True)[0] for name in ("study", "arm"))
    moved = data.copy()
    moved[["y", "a", "b"]] = center_within_studies(
        data[["y", "a", "b"]].to_numpy(), source, arm, data.w.to_numpy()
    )
    within = smf.wls("y ~ study * arm + (a + b):arm", data, weights=data.w).fit().params
    ours = smf.wls("y ~ arm + (a + b):arm", moved, weights=data.w).fit().params
    np.testing.assert_allclose(ours[-4:], within[-4:])
    cells = data.groupby(["study", "arm"])[["y", "w"]].apply(lambda d: np.average(d.y, weights=d.w))
    standardized = np.average(cells.unstack(), axis=0, weights=data.groupby("study").w.sum())
    means = moved.groupby("arm")[["y", "w"]].apply(lambda d: np.average(d.y, weights=d.w))
    np.testing.assert_allclose(means, standardized)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("outcome_model", [None, "~ a + k"])
@pytest.mark.slow
def test_studies_levels_change_nothing(preset, outcome_model):
    data = uneven(0, 5)
    moved = data.assign(y=data.y + 50 * np.sin(pd.factorize(data.study)[0]))
    first, second = (
        pooled(d, outcome_model=outcome_model).fit(preset=preset) for d in (data, moved)
    )
    np.testing.assert_allclose(first.params, second.params, atol=1e-5)
    np.testing.assert_allclose(first.effect(), second.effect(), atol=1e-5)
    gains = (r.evaluate(n_boot=50).table.xs("benefit", level=1) for r in (first, second))
    np.testing.assert_allclose(*gains, atol=1e-3)


@pytest.mark.parametrize("slope", [0, -0.8])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'y' may be in another unit")
def test_a_moderator_is_judged_within_studies(slope):
    """Between the studies, the effect rises by 1 for each unit of ``b``."""
    estimates = []
    for seed in range(6):
        data, new = uneven(seed, slope=slope), pd.DataFrame({"a": 0, "b": [1, 2]})
        default, paper = (pooled(data).fit(preset=preset) for preset in ("default", "paper"))
        effect = default.effect(new).estimate
        estimates.append(
            [effect.diff()[1], default.effect().estimate.mean(), paper.params.iloc[2, 0]]
        )
    estimated, mean, printed = np.mean(estimates, axis=0)
    assert estimated == pytest.approx(slope, abs=0.09) and mean == pytest.approx(0.5, abs=0.09)
    assert printed < -0.3 if slope else abs(printed) < 0.12
    test = default.heterogeneity().moderators.loc["A vs B", "b"]
    assert test.lower < slope < test.upper and test.se < 0.08


def test_a_screen_passes_over_a_difference_between_studies():
    data = uneven(0, slope=0).assign(y=lambda d: d.y + 0.2 * d.k * (d.arm == "B"))
    assert pooled(data, "y ~ a").fit(screen=(["b", "k"], 1)).screened == ["k"]


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_trait_of_the_studies_is_no_term_of_the_rule(preset):
    data = uneven(0).assign(year=lambda d: 1990.1 + pd.factorize(d.study)[0])
    with pytest.warns(DesignWarning, match="Constant in each study of the pool 'A vs B'.*'year'"):
        results = pooled(data, "y ~ a + year").fit(preset=preset)
    assert results.params.loc["year"].item() == 0
    np.testing.assert_allclose(results.effect(), pooled(data, "y ~ a").fit().effect(), atol=1e-6)


@pytest.mark.parametrize("between", [0, 0.5])
@pytest.mark.slow
def test_effects_intervals_are_for_a_patient_in_a_new_study(between):
    design, covered, width = replace(SMALL, studies=25, between=between), [], []
    new = replace(design, size=(1, 1)).draw(99, 400)
    for seed in range(8):
        results = pooled(design.draw(seed), design.formula).fit()
        effect = results.effect(new)
        covered.append(np.mean((effect.lower < new.contrast) & (new.contrast < effect.upper)))
        parts = results._effects.models[0].variance_components(new[design.columns].to_numpy())
        width.append(np.sqrt([parts[:2].sum(axis=0), parts[2]]).mean(axis=1))
    in_mean_study, between_studies = np.mean(width, axis=0)
    assert np.mean(covered) > 0.9 and in_mean_study < 0.2 + between / 4
    assert between_studies == pytest.approx(between, abs=0.1)


def network():
    """A against B in three studies, one of which has C too, and D against C in one."""
    three = trial(2, 150, "s2").assign(arm=np.resize(list("ABC"), 150))
    return stack(trial(0, 80, "s0"), trial(1, 90, "s1"), three, trial(3, 100, "s3", ("D", "C")))


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("method", [SepL, IntLS, IntLF])
@pytest.mark.slow
def test_a_network_has_one_rule_for_each_comparison(method, preset):
    results = pooled(network(), method=method, comparator="B").fit(preset=preset)
    assert results.nobs.to_dict() == {"A vs B": 270, "C vs B": 100, "C vs D": 100}
    assert len(results.borrowing) == (0 if method is SepL else 4)
    assert results.recommend(indirect=True).best.notna().all()
    joint = results.evaluate(joint=True, n_boot=50)
    assert joint.nobs.to_dict() == {"A vs B": 170, "A vs C vs B": 150, "C vs D": 100}


@pytest.mark.slow
def test_a_comparison_of_one_study_has_that_studys_rule():
    data = stack(trial(0, 120), trial(1, 120, "s2", ("C", "B")))
    separate, shared = (
        IntLF.from_formula("y ~ a + b", data, "arm").fit(),
        pooled(data, method=IntLF).fit(),
    )
    assert list(shared.rules) == ["A vs B", "C vs B"]
    np.testing.assert_allclose(shared.params, separate.params)
    np.testing.assert_allclose(shared.value, separate.value)


def test_weights_and_groups_are_read_within_each_study():
    data = uneven(0, 4).assign(w=lambda d: 1.0 + d.k, site=lambda d: d.index % 30)
    apart = data.assign(
        w=data.w * (data.study == "s0").map({True: 1e3, False: 1}),
        site=data.study + data.site.astype(str),
    )
    first, second = (pooled(d, weights="w", groups="site").fit() for d in (data, apart))
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)
    np.testing.assert_allclose(first.evaluate().table, second.evaluate().table, atol=1e-7)


def test_small_studies_without_events_or_without_a_covariate_take_part():
    data = SMALL.draw(0).assign(y=lambda d: (d.y > 1.5) & (d.study != "s000"))
    data["x2"] = data.x2.mask(data.study.isin(["s001", "s002"]))
    data = stack(
        data,
        data[data.study == "s003"].groupby("arm").head(2).assign(study="tiny", x1=[0, 1, 2, 3]),
    )
    results = pooled(data, SMALL.formula, missing="keep").fit()
    assert results.nobs.item() == len(data) and results.predict().notna().all()
    assert "did not measure them: x2 (2)" in " ".join(str(results.summary()).split())


@pytest.mark.filterwarnings("ignore::itrmodels.OverlapWarning")
@pytest.mark.parametrize("kernel", ["tree", "auto"])
@pytest.mark.slow
def test_a_pooled_fit_serves_every_result(kernel, tmp_path):
    data, rng = network(), np.random.default_rng(0)
    end = rng.uniform(4, 20, len(data))
    data = data.assign(t=data.y.clip(0.1, end), seen=data.y <= end, site=data.index // 3)
    data["a"] = data.a.mask(rng.random(len(data)) < 0.1)
    options = {
        "kernel": kernel,
        "horizon": 6,
        "missing": "keep",
        "groups": "site",
        "comparator": "B",
    }
    results = pooled(data, "Surv(t, seen) ~ a + b", IntLF, **options).fit(cost={"B": 0.1})
    tables = results.bootstrap(3).table, compare({"m": results}, n_splits=2).table
    tables += results.evaluate(holdout="study").table, results.average_effects().table
    assert all(np.isfinite(table).all(axis=None) for table in (*tables, results.expected()))
    if kernel == "tree":
        assert "Baseline characteristics" in results.report(tmp_path / "report.html").read_text()
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())
    results.rules["A vs B"].save(tmp_path / "rule.json", allow_patient_data=True)
    loaded = load_rule(tmp_path / "rule.json").decision_function(data)
    pd.testing.assert_series_equal(loaded, results.decision_function(data, "A vs B"))


def test_studies_of_the_same_arms_point_to_pooling():
    data = uneven(0, 2)
    with pytest.raises(ValueError, match="pool=True gives one rule"):
        SepL.from_formula("y ~ a", data, "arm")
    results = SepL.from_formula("y ~ a", data, "arm", comparator="B").fit()
    assert "pass pool=True" in results.summary().findings[-1]
    with pytest.raises(ValueError, match=r"no rule named 's0'. With pool=True.*'A vs B'"):
        pooled(data).fit().predict(study="s0")
    with pytest.raises(ValueError, match="Study 's1' has only one arm"):
        pooled(data[(data.study == "s0") | (data.arm == "A")])


@pytest.mark.slow
def test_replicates_share_their_average_without_pooling():
    design = Replicates(20, (40, 40), 0, lambda x: 0.35 + 0 * x[0], p=2)
    for seed in range(3):
        results = IntLF.from_formula("y ~ x1 + x2", design.draw(seed), "arm", comparator="B").fit()
        assert (results.predict() == "B").mean(axis=None) > 0.96
        assert (results.recommend().best == "B").mean() > 0.97
        similarity = results.similarity
        assert results.effect().xs("estimate", axis=1, level=1).mean().std() < 0.03
        assert similarity.probability.min() > 0.9995
        assert (similarity.verdict == "alike").all() and not similarity.differs.map(len).any()


def test_each_studys_means_cost_their_degrees_of_freedom():
    """With three patients to an arm, a third of them goes to the studies' means."""
    data = trial(0, 900, effect=lambda f: f.a).assign(arm=np.resize(["A", "B"], 900))
    data = data.assign(
        study=data.index // 6,
        y=np.random.default_rng(1).normal(size=900) + data.a * (data.index % 2),
    )
    model = pooled(data, "y ~ a").fit()._analysis.fit.rules[0].effect.model
    ours = np.linalg.norm(np.diff(model.contrast_error(np.array([[-0.5], [0.5]])), axis=0))
    within = smf.ols("y ~ C(study):arm + a * arm", data).fit().bse["a:arm[T.B]"]
    assert ours == pytest.approx(within, rel=0.1)


@pytest.mark.parametrize(("kernel", "l1"), [("linear", 0), ("rbf", 0), ("rbf", 1), ("tree", 0)])
def test_a_pooled_rule_does_without_a_term_that_none_of_its_studies_measured(kernel, l1):
    # Filled in, b would be a copy of a, and take some of its part.
    first = trial(0, 200).eval("b = a + b / 2")
    second = trial(1, 400, "s2", ("C", "B"), effect=lambda f: 2 * f.a)
    data = stack(first, second)[["b", "a", "y", "arm", "study"]]
    data.loc[data.study == "s2", "b"] = np.nan
    results = SepL.from_formula("y ~ b + a", data, "arm", pool=True, missing="keep", kernel=kernel)
    assert results.fit(l1_ratio=l1).importance["C vs B"].to_dict() == {"b": 0, "a": 1}


def test_a_pooled_tree_over_three_arms_does_too():
    second = trial(1, 600, "s2", ("C", "B"), effect=lambda f: 2 * f.a).assign(b=np.nan)
    second.loc[:150, "arm"] = "D"
    data = stack(trial(0, 200).eval("b = a + b / 2"), second)
    model = SepL.from_formula("y ~ b + a", data, "arm", pool=True, missing="keep", kernel="tree")
    (tree,) = (
        table for table in model.fit().summary().tables if "Tree over all" in str(table.title)
    )
    assert "a <" in str(tree) and "b <" not in str(tree)


@pytest.mark.parametrize("budget", [None, {"C": 0.3}])
@pytest.mark.slow
def test_nor_does_any_answer_about_its_arms_read_that_term(budget, tmp_path):
    second = trial(1, 300, "s2", ("C", "B"), effect=lambda f: -1 - f.a).assign(b=np.nan)
    second.loc[:99, "arm"], second.loc[:99, "y"] = "D", second.y - second.a
    first = trial(0, 200, effect=lambda f: 9).eval("b = 0.6 * a + 0.8 * b")
    results = pooled(stack(first, second), missing="keep", comparator="B").fit(budget=budget)
    apart = SepL.from_formula("y ~ a", second, "arm", comparator="B").fit(budget=budget)
    new = trial(2, 200)
    assert results.recommend(new).best.equals(apart.recommend(new).best)
    ours, theirs = (
        results.heterogeneity().moderators.loc["C vs B"],
        apart.heterogeneity().moderators,
    )
    assert ours.estimate["a"] == pytest.approx(theirs.estimate["s2: C", "a"], abs=0.05)
    said = " ".join(assumptions(results._analysis))
    assert "The studies of C vs B and D vs B did not measure b, so their rules do without." in said
    assert "Imputed from" not in said
    new.loc[:99, "a"] = np.nan  # b must not even help to fill these
    pd.testing.assert_frame_equal(
        results.effect(new)["C vs B"], results.effect(new, "C vs B"), check_names=False
    )
    results.rules["C vs B"].save(tmp_path / "rule.json", evidence=True)
    assert (load_rule(tmp_path / "rule.json").predict(new) == results.predict(new)["C vs B"]).all()


@pytest.mark.parametrize("count", [2, 3])
def test_a_pooled_rule_is_saved_with_its_pooled_average(count, tmp_path):
    data = stack(*(trial(k, 200, f"s{k}", effect=lambda f, k=k: k) for k in range(count)))
    results = pooled(data, comparator="B").fit()
    results.rules["A vs B"].save(tmp_path / "rule.json", evidence=True)
    saved, row = load_rule(tmp_path / "rule.json").digest.average, results.average_effects().network
    np.testing.assert_allclose([-saved.estimate, saved.variance**0.5], row.iloc[0, :2])
    assert saved.df == (2 if count == 3 else 1e6)
