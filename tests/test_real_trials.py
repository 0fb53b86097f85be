"""Real trials, from the folder in ITRMODELS_DATA.

actg175.csv is ACTG 175 (Hammer et al. 1996), from the R package speff2trial.

Beside the baseline columns below, the file has ``arm`` by drug name, ``cd4_change`` (week 20
minus baseline), and a constructed ``study`` that divides the ZDV+ddI arm between a comparison
with ZDV+ddC and one with ddI, and is empty for ZDV.
"""

import pytest
import statsmodels.formula.api as smf

from itrmodels import IntLF, MissingDataWarning, SepL
from tests.helpers import kaplan_meier

pytestmark = pytest.mark.slow

FORMULA = "cd4_change ~ age + wtkg + karnof + cd40 + cd80 + homo + str2 + symptom"


def test_treat_everyone_values_match_the_arm_means(actg):
    with pytest.warns(MissingDataWarning, match="532 with no study"):
        results = IntLF.from_formula(FORMULA, actg, "arm").fit()
    plain, adjusted = (results.evaluate(estimator=name).table for name in ("ipw", "aipw"))
    for (study, arm), mean in actg.groupby(["study", "arm"]).cd4_change.mean().items():
        row = study, f"value[{arm}]"
        assert plain.estimate[row] == pytest.approx(mean)
        assert abs(adjusted.estimate[row] - mean) < 0.75 * adjusted.se[row]


def test_all_four_arms_fit_as_one_study(actg):
    results = IntLF.from_formula(
        FORMULA, actg.assign(study="175"), "arm", comparator="ZDV+ddI"
    ).fit()
    assert results.nobs.to_dict() == {"175: ZDV": 1054, "175: ZDV+ddC": 1046, "175: ddI": 1083}
    table = results.evaluate(estimator="ipw").table
    assert table.estimate["175: ZDV", "value[ZDV]"] == pytest.approx(-17.07, abs=0.005)
    assert (results.recommend().best == "ZDV+ddI").mean() > 0.7


def test_actg_restricted_means_agree_with_kaplan_meier(actg):
    formula = FORMULA.replace("cd4_change", "Surv(days, cens == 1)")
    results = IntLF.from_formula(formula, actg.assign(study="175"), "arm", horizon=1000).fit()
    plain, adjusted = (
        results.evaluate(joint=True, estimator=e).table.loc["175"] for e in ("ipw", "aipw")
    )
    for arm, rows in actg.groupby("arm"):
        expected, name = kaplan_meier(rows.days, rows.cens, 1000)["rmst"], f"value[{arm}]"
        assert plain.estimate[name] == pytest.approx(expected, abs=1.5)
        assert abs(adjusted.estimate[name] - expected) < 0.5 * adjusted.se[name]


def test_stroke_survival_agrees_with_kaplan_meier(read_trial):
    """The International Stroke Trial (Sandercock, Niewada and Czlonkowska 2011)."""
    data = read_trial("ist")
    options = {"horizon": 150, "estimand": "survival", "missing": "keep"}
    results = SepL.from_formula("Surv(TD, DIED) ~ AGE + RATRIAL", data, "RXASP", **options).fit()
    table = results.evaluate(n_boot=100).table.loc["study"]
    assert results.nobs.item() == 19_435
    for arm, rows in data.dropna(subset="TD").groupby("RXASP"):
        expected = kaplan_meier(rows.TD, rows.DIED, 150)["survival"]
        assert table.estimate[f"value[{arm}]"] == pytest.approx(expected, abs=0.001)


def test_schools_keep_every_pupil_and_get_the_clustered_error(read_trial):
    """Bruhn, Leão, Legovini, Marchetti and Zia (2016), randomized by school."""
    data = read_trial("schools").rename(columns={"outcome.test.score": "score"})
    formula = "score ~ is.female + financial.autonomy.index"
    results = SepL.from_formula(formula, data, "treatment", groups="school", missing="keep").fit()
    assert results.nobs.item() == 17_299 and (results.predict() == 1).all()
    row = results.evaluate(estimator="ipw").table.loc[("study", "benefit")]
    ols = smf.ols("score ~ treatment", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.school}
    )
    assert row.estimate == pytest.approx(ols.params["treatment"], rel=0.01)
    assert row.se == pytest.approx(ols.bse["treatment"], rel=0.01)
