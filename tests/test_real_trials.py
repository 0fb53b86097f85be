"""ACTG 175 (Hammer et al. 1996), from the R package speff2trial.

Beside the baseline columns below, the file has ``arm`` by drug name, ``cd4_change`` (week 20
minus baseline), and a constructed ``study`` that divides the ZDV+ddI arm between a comparison
with ZDV+ddC and one with ddI, and is empty for ZDV.
"""

import pytest

from itrmodels import IntLF, MissingDataWarning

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
