"""Table 1, against pandas."""

import pickle

import numpy as np
import pytest

from itrmodels import SepL
from tests.helpers import stack, trial


def test_the_numbers_are_those_of_the_patients_used():
    data = stack(trial(0, 80), trial(1, 120, "<s2>", ("C", "B")).eval("a = 2 * a + 1"))
    data["b"] = data.b.mask(data.k == 0)
    table = SepL.from_formula("y ~ center(a) + b + g", data, "arm", missing="keep").fit().baseline()
    by_study = data.assign(u=data.g == "u").groupby("study")
    for name, column in (("a", "a"), ("b", "b"), ("g: u", "u")):
        expected = by_study[column].agg(["count", "mean", "std"])
        np.testing.assert_allclose(table.covariates.loc[name][["n", "mean", "sd"]], expected)
    gap = -by_study.a.mean().diff().iloc[1] / np.sqrt(by_study.a.var().mean())
    np.testing.assert_allclose(table.covariates.smd["a"], [gap, -gap])
    share = by_study.u.mean()
    assert table.covariates.smd["g: u", "s1"] == pytest.approx(
        share.diff().iloc[1] / np.sqrt((share * (1 - share)).mean())
    )
    np.testing.assert_allclose(
        table.outcomes[["n", "mean", "sd"]],
        data.groupby(["study", "arm"]).y.agg(["count", "mean", "std"]),
    )
    assert table.covariates.missing["b"].sum() == (data.k == 0).sum()
    assert f"{by_study.u.sum()['s1']} ({share['s1']:.1%})" in str(
        table
    ) and "Missing values" in str(table)
    assert "&lt;s2&gt;" in table.as_html() and r"\textless{}s2" in table.as_latex()
    assert pickle.loads(pickle.dumps(table)).outcomes.equals(table.outcomes)


def test_many_studies_have_a_row_each_and_a_time_has_its_events():
    data = stack(*(trial(k, 200, f"s{k}") for k in range(6))).assign(seen=lambda d: d.k > 0)
    results = SepL.from_formula("Surv(abs(y), seen) ~ a", data, "arm", pool=True, horizon=5).fit()
    table, early = results.baseline(), data.y.abs() < 5
    assert [row[0] for row in table.tables[0].source.rows] == [
        *(f"s{k} (n = 200)" for k in range(6)),
        "SMD",
    ]
    assert list(table.outcomes[["events", "censored"]].sum()) == [
        (early & data.seen).sum(),
        (early & ~data.seen).sum(),
    ]
