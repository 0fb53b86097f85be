"""The report's order, its count of patients, and a methods section that says what was done."""

import re

import numpy as np
import pytest

from itrmodels import IntLF, IntLS, MissingDataWarning, SepL
from itrmodels._report.html.methods import methods
from itrmodels._report.html.sections import flow_table
from itrmodels._report.value_tables import lottery_table
from tests.helpers import stack, trial, two_trials

# Each is to appear only under the case of its name.
PHRASES = {
    "joint": "borrowed through a joint model",
    "pulled": "leaned toward another",
    "unborrowed": "Nothing was borrowed",
    "tuned": "Cross-validation over 3 folds",
    "pooled": "pooled with random effects",
    "indirect": "An indirect estimate uses no study",
    "censored": "Censored outcomes were replaced",
    "dropout": "Missing outcomes (9)",
    "gaps": "were imputed",
    "weights": "weighted by w",
    "groups": "Records that share g2",
    "cost": "net of a cost of 0.2 for B",
    "budget": "at most 30% get B",
    "printed": "as printed",
    "residuals": "residuals of a linear regression",
    "unmeasured": "did not measure was left out",
    "tree": "a tree of depth at most 2",
    "screen": "A screen of 2 candidates",
}


def single():
    data = trial(0, 120).assign(w=lambda d: 1 + d.k, g2=np.arange(120) // 2, ends=lambda d: d.b < 1)
    return data.assign(lost=data.y.mask(data.index < 9), gappy=data.b.mask(data.index < 9))


def sepl(formula="y ~ a", **options):
    return SepL.from_formula(formula, single(), "arm", **options)


CASES = {
    "tuned": lambda: sepl(missing="keep").fit(),
    "joint tuned indirect": lambda: IntLF.from_formula("y ~ a", two_trials(), "arm").fit(),
    "pulled printed residuals indirect": lambda: IntLS.from_formula(
        "y ~ a", two_trials(), "arm"
    ).fit(preset="paper", lam=0.1, kappa=0.5),
    "unborrowed indirect": lambda: IntLS.from_formula("y ~ a", two_trials(), "arm").fit(
        lam=0.1, kappa=0
    ),
    "unmeasured indirect": lambda: SepL.from_formula(
        "y ~ a + b",
        two_trials().assign(b=lambda d: d.b.where(d.study == "s1")),
        "arm",
        missing="keep",
    ).fit(lam=0.1),
    "pooled cost": lambda: SepL.from_formula(
        "y ~ a", two_trials().replace({"arm": {"C": "A"}}), "arm", pool=True
    ).fit(lam=0.1, cost={"B": 0.2}),
    "censored weights": lambda: sepl("Surv(y, ends) ~ a", horizon=5, weights="w").fit(lam=0.1),
    "screen": lambda: sepl("Surv(y, y > 0) ~ a", horizon=5).fit(lam=0.1, screen=(["b", "k"], 1)),
    "dropout groups": lambda: sepl("lost ~ a", missing="keep", groups="g2").fit(lam=0.1),
    "gaps tree budget": lambda: sepl("y ~ a + gappy", missing="keep", kernel="tree").fit(
        lam=0.01, budget={"B": 0.3}
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_methods_say_what_was_done_and_nothing_else(case):
    results = CASES[case]()
    text = " ".join(methods(results._analysis, results._overview, 0.05))
    assert {name for name, phrase in PHRASES.items() if phrase in text} == set(case.split())
    assert "Outcomes were modelled by adaptive" in text


def test_patients_used_and_lost_are_counted_by_arm(data):
    data.loc[[0, 1, 2, 100], "a"], data.loc[5, "arm"] = np.nan, None
    with pytest.warns(MissingDataWarning):
        results = SepL.from_formula("y ~ a", data, "arm", subset=data.k > 0).fit()
    data = data[data.k > 0].assign(out=lambda d: d.a.isna() | d.arm.isna())
    counts = data.fillna({"arm": "(not given)"}).groupby(["study", "arm"]).out.agg(["size", "sum"])
    *rows, total = flow_table(results._analysis).rows
    assert {tuple(row[:2]): row[2:] for row in rows} == {
        key: [str(n), str(out), str(n - out)] for key, (n, out) in counts.iterrows()
    }
    assert data.out.sum() > 2 and total[-1] == str(results.nobs.sum())


def test_the_report_follows_a_trial_paper(fitted, tmp_path):
    page = fitted.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:8] == [
        *("Findings", "Methods", "Patients", "Average effects", "The rules", "Validation"),
        *("Does the effect vary?", "Assumptions"),
    ]
    assert page.index("Patients used and lost") < page.index("Table 1. Baseline characteristics")
    assert all(finding in page for finding in fitted.summary().findings[:4])


@pytest.mark.slow
def test_under_a_budget_validation_has_the_gain_that_the_findings_quote(tmp_path):
    data = stack(*(trial(k, 150, f"s{k}", effect=lambda f: 2 + f.a) for k in range(5)))
    results = SepL.from_formula("y ~ a", data, "arm", comparator="B").fit(budget={"B": 0.2})
    table = lottery_table(results._analysis, results._overview, 0.05)
    assert [row[1] for row in table.rows] == ["B to 20% and A to 80% at random"] * 5
    # The top fifth of a normal has a mean of 1.4.
    gains = [float(row[2].split()[0]) for row in table.rows]
    assert np.mean(gains) == pytest.approx(0.2 * 1.4, abs=0.1)
    page = results.report(tmp_path / "report.html").read_text(encoding="utf-8")
    validation = page.partition("<h2>Validation")[2]
    assert table.rows[0][2] in validation
    assert "Gain from tailoring" not in validation + str(results.evaluate())


def test_one_trial_has_its_table_1_by_arm(tmp_path):
    page = sepl().fit(lam=0.1).report(tmp_path / "report.html").read_text(encoding="utf-8")
    table = page.partition("Table 1.")[2].partition("</table>")[0]
    arms = single().groupby("arm").a.agg(["size", "mean", "std"])
    for arm, (n, mean, sd) in arms.iterrows():
        assert f"{arm} (n = {n:.0f})" in table and f"{mean:.3f} ({sd:.3f})" in table


def test_the_printed_weights_are_linear_where_the_scores_are_logistic():
    results = sepl("ends ~ a", outcome_model="linear").fit(preset="paper", lam=0.1)
    text = " ".join(methods(results._analysis, results._overview, 0.05))
    assert "modelled by linear logistic" in text and PHRASES["residuals"] in text
