"""Each of these must give the result of clean data."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from itrmodels import DesignWarning, IntLF, MissingDataWarning, SepL
from tests.helpers import two_trials

FORMULA = "y ~ a + b + g + np.log(k + 1)"
TEXT = ["study", "arm", "g"]


def fit(data, formula=FORMULA, **options):
    return IntLF.from_formula(formula, data, "arm", **options).fit()


@pytest.fixture(scope="module")
def clean():
    return fit(two_trials())


def through_stata(data):
    file = io.BytesIO()
    data.astype(dict.fromkeys(TEXT, "category")).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def through_windows_csv(data):
    text = data.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    return pd.read_csv(io.BytesIO(text.encode("utf-8-sig")), sep=";", decimal=",")


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "small integers": lambda d: d.astype({"k": "uint8"}),
    "unused categories": lambda d: d.assign(
        **{c: pd.Categorical(d[c], ["0", *sorted(set(d[c]))]) for c in TEXT}
    ),
    "duplicate index": lambda d: d.set_axis([0] * len(d)),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "string index": lambda d: d.set_axis([f"p{k}" for k in d.index]),
    "bytes": lambda d: d.assign(**{c: d[c].map(str.encode) for c in TEXT}),
    "stata": through_stata,
    "windows csv": through_windows_csv,
    "polars": lambda d: pl.DataFrame(d.to_dict("list")).with_columns(
        pl.col("g").cast(pl.Categorical)
    ),
    "mapping": lambda d: {
        "s1": d[d.study == "s1"],
        "s2": d[d.study == "s2"].iloc[:, ::-1].drop(columns="study"),
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_same_as_clean(form, clean, data):
    messy = FORMS[form](data)
    results = fit(messy)
    pd.testing.assert_frame_equal(results.params, clean.params, atol=1e-7)
    np.testing.assert_array_equal(results.predict(messy), clean.predict())
    np.testing.assert_array_equal(clean.predict(messy), results.predict())
    if isinstance(messy, pd.DataFrame):
        assert results.predict().index.equals(messy.index)
        pd.testing.assert_frame_equal(messy, FORMS[form](two_trials()))


@pytest.mark.parametrize("form", ["objects", "nullable", "arrow", "polars"])
def test_missing_values_are_dropped_counted_and_predicted_as_missing(form, clean, data):
    extra = data.iloc[[0, 1, 100]].astype(object)
    extra.iloc[0, extra.columns.get_loc("k")] = None
    extra.iloc[1, extra.columns.get_loc("g")] = " "
    extra.iloc[2, extra.columns.get_loc("y")] = None
    empty = pd.DataFrame([dict.fromkeys(data.columns)])
    messy = FORMS[form](pd.concat([data.astype(object), extra, empty], ignore_index=True))
    with pytest.warns(
        MissingDataWarning, match=r"4 of 204 rows \(2 in 's1', 1 in 's2', 1 with no"
    ) as caught:
        results = fit(messy)
    assert len(caught) == 1 and caught[0].filename == __file__
    pd.testing.assert_frame_equal(results.params, clean.params, atol=1e-7)
    assert list(results.predict(study="s1").isna()[-4:]) == [True, True, False, True]


def test_bands_that_look_a_little_like_numbers_are_categories(clean, data):
    data["g"] = data.g.map({"u": "30-60", "v": "<30", "w": ">60"})
    np.testing.assert_allclose(fit(data).params, clean.params)


def test_odd_column_names(clean, data):
    data = data.rename(columns={"a": "âge", "b": "dose (µg)", "k": "µ"})
    results = fit(data, "y ~ âge + Q('dose (µg)') + g + np.log(µ + 1)")
    np.testing.assert_allclose(results.params, clean.params)


@pytest.mark.parametrize(("values", "cause"), [("3.7", "constant"), ("2 * a - b + 1", "collinear")])
def test_an_aliased_covariate_is_named_and_left_out(clean, data, values, cause):
    with pytest.warns(DesignWarning, match=rf"'extra' \({cause}"):
        results = fit(data.eval(f"extra = {values}"), FORMULA + " + extra")
    pd.testing.assert_frame_equal(results.params, clean.params)


def test_a_category_that_one_study_has_leaves_the_others_rule_alone(data):
    expected = SepL.from_formula(FORMULA, data, "arm").fit().params["s1"]
    data.loc[190:, "g"] = "z"
    model = SepL.from_formula(FORMULA, data, "arm")
    params, printed = model.fit().params, model.fit(preset="paper").params
    assert printed.loc["g[T.z]", "s1"] == 0 != printed.loc["g[T.z]", "s2"]
    # By default there is no reference, so the level lies among the others, whatever their names.
    others = [0, *params.s1[["g[T.v]", "g[T.w]"]]]
    assert min(others) < params.s1["g[T.z]"] < max(others)
    renamed = SepL.from_formula(FORMULA, data.replace({"g": {"u": "y"}}), "arm").fit()
    np.testing.assert_allclose(
        renamed.decision_function(), model.fit().decision_function(), 0, 1e-6
    )
    np.testing.assert_allclose(params["s1"].drop("g[T.z]"), expected, atol=1e-7)


def test_arrays_subsets_and_later_edits(data):
    expected = fit(data[data.k > 0], "y ~ a + b").params
    for subset in (data.k > 0, data.index[data.k > 0]):
        pd.testing.assert_frame_equal(fit(data, "y ~ a + b", subset=subset).params, expected)
    x = data[["a", "b"]].to_numpy(copy=True)
    model = IntLF(data.y.to_numpy(), x, list(data.arm), study=data.study, subset=data.k > 0)
    x[:] = 0
    results = model.fit()
    np.testing.assert_allclose(results.params, expected)
    assert list(results.params.index) == ["Intercept", "x1", "x2"]
    assert list(results.predict(np.array([[3.0, 0], [-3, 0]]), "s2")) == ["B", "C"]
    pd.testing.assert_frame_equal(
        IntLF(data.y, data[["a", "b"]], data.arm, study=data.study, subset=data.k > 0).fit().params,
        expected,
    )
