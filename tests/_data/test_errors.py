"""Each message must name the column, the offending values and the remedy."""

import io

import numpy as np
import pandas as pd
import pytest

from itrmodels import DesignWarning, IntLF, IntLS, SepL
from tests.helpers import FORMULA, trial


def put(column, value, rows=(3,)):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index.isin(rows), value)})


def same(data):
    return data


def arms(first, second):
    return lambda d: d.assign(
        arm=[
            (first if s == "s1" else second)[a == "B"] for s, a in zip(d.study, d.arm, strict=True)
        ]
    )


CASES = [
    (put("a", "."), {}, r"'a'.*'\.'.*na_values"),
    (put("k", "n/a"), {"formula": "y ~ np.log(k + 1)"}, r"'k'.*'n/a'.*na_values"),
    (
        lambda d: d.assign(a=d.a.map("{:.2f}".format).str.replace(".", ",")),
        {},
        r"'a'.*\d,\d.*decimal=",
    ),
    (lambda d: put("k", "unknown")(d.assign(k=d.k % 2)), {"formula": "y ~ k"}, r"'k'.*'unknown'"),
    (put("g", "u."), {}, r"'g'.*'u' and 'u\.'"),
    (put("g", "u\u200b"), {}, r"'g'.*differ only"),
    (lambda d: d.astype({"a": str}), {}, r"'a'.*numbers as text.*skiprows"),
    (put("g", "."), {}, r"'g'.*'\.'.*missing value"),
    (put("g", "U "), {}, r"'g'.*'U'.*'u'.*C\(g\)"),
    (lambda d: d.assign(g=[f"P{k}" for k in d.index]), {}, r"'g'.*200 levels.*'P0'.*Leave it out"),
    (lambda d: d.assign(id=d.index), {"formula": "y ~ C(id)"}, r"'id'.*200 levels"),
    (lambda d: d.assign(g=pd.date_range("2020", periods=200)), {}, r"'g'.*dates.*2020.*Convert"),
    (lambda d: d.assign(g="01/02/202" + d.k.astype(str)), {}, r"'g'.*dates"),
    (put("arm", "b"), {}, r"'arm'.*'B' and 'b'.*case"),
    (put("study", "S1"), {}, r"'study'.*'S1' and 's1'.*case"),
    (arms((0, 1), (2, "1")), {}, r"'arm'.*1.*a number and text"),
    (arms((0, 1), (0, 1)), {}, r"0, 1.*'arm'.*same two treatments.*comparator="),
    (arms("AB", "CD"), {}, r"no shared arm.*'arm'.*'A'.*'D'.*one label"),
    (arms("AB", "BB"), {}, r"'s2'.*only one arm.*'arm'.*'B'"),
    (put("a", np.inf), {}, r"'a'.*infinite.*inf.*Correct"),
    (put("y", -np.inf), {}, r"'y'.*infinite"),
    (put("y", "."), {}, r"'y'.*'\.'"),
    (lambda d: d.assign(y=d.g), {}, r"'y'.*numeric.*'u'.*Recode"),
    (lambda d: d.assign(y=2.0), {}, r"'y'.*constant \(2\)"),
    (put("b", None, range(90)), {}, r"'b'.*no values.*'s1'"),
    (lambda d: {"x": d[:90], "z": d[90:].drop(columns="b")}, {}, r"'b'.*no values.*'z'"),
    (put("b", None), {"missing": "raise"}, r"'b' \(1\).*missing='drop'"),
    (
        lambda d: d.rename(columns={"a": "age"}),
        {"formula": "y ~ aeg"},
        r"'aeg'.*Did you mean 'age'",
    ),
    (lambda d: d.rename(columns={"study": "Study"}).assign(STUDY=1), {}, r"study='Study'"),
    (lambda d: pd.concat([d, d.a], axis=1), {}, r"More than one column is named 'a'"),
    (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), {}, r"sep="),
    (lambda d: d.assign(copy=d.arm == "B"), {"formula": "y ~ copy"}, r"copy of the treatment"),
    (lambda d: d.assign(copy=2 * d.y), {"formula": "y ~ copy"}, r"copy of the outcome"),
    (lambda d: d.assign(p=1.0), {"propensity": "p"}, r"'p'.*outside \(0, 1\): 1"),
    (lambda d: d.assign(w=d.k - 1), {"weights": "w"}, r"'w'.*negative.*-1"),
    (lambda d: d.set_index("study"), {}, r"reset_index"),
    (lambda d: d.to_numpy(), {}, r"DataFrame"),
    (same, {"formula": "y ~ a * arm"}, r"'arm'.*right-hand side.*interaction"),
    (same, {"formula": "y ~ a + np.abs(y)"}, r"'y'.*right-hand side.*not known"),
    (same, {"outcome_model": "~ a + arm"}, r"'arm'.*right-hand side"),
    (same, {"formula": "y ~ np.log(k)"}, r"np.log\(k\).*undefined.*k is 0"),
    (same, {"formula": "y ~ lag(k)"}, r"lag\(\).*not defined"),
    (same, {"formula": "y ~ a^2"}, r"I\(a\^2\)"),
    (same, {"formula": "y ~ I(g > 'u')"}, r"text can only be compared"),
    (same, {"formula": "y ~ a - 1"}, r"intercept"),
    (same, {"formula": "~ a"}, r"one outcome"),
    (same, {"formula": "y ~ odd name"}, r"Q\("),
    (same, {"formula": "y ~ (a"}, r"cannot be read"),
    (same, {"formula": "y ~ C(g, Treatment('x'))"}, r"cannot be coded"),
    (same, {"formula": "y ~ bs(a, df=40):bs(b, df=40)"}, r"1600 columns.*limit is 1000"),
    (same, {"formula": "y ~ bs(a, df=10**9)"}, r"limit is 1000"),
    (same, {"treatment": "arn"}, r"'arn'.*Did you mean 'arm'"),
    (same, {"treatment": "contrast"}, r"'contrast' has 200 arms"),
    (same, {"treatment": ["A", "B"]}, r"treatment has 2 values.*200 rows"),
    (same, {"weights": pd.Series(1.0, range(1, 201))}, r"weights is not aligned"),
    (same, {"comparator": "b"}, r"'b'.*Did you mean 'B'"),
    (same, {"propensity": 1.5}, r"propensity.*between 0 and 1.*1.5"),
    (same, {"propensity": {"s1": 0.5}}, r"one probability for each study"),
    (same, {"kernel": "rfb"}, r"Did you mean 'rbf'"),
    (same, {"sigma": 1.0}, r"kernel='rbf'"),
    (same, {"kernal": "rbf"}, r"'kernal'.*Did you mean 'kernel'"),
    (same, {"larger_is_better": "no"}, r"True or False"),
    (same, {"subset": np.arange(200) % 2}, r"astype\(bool\)"),
    (same, {"external": "rule.json"}, r"load_rule"),
    (same, {"target": pd.DataFrame({"a": [1.0, 2.0]})}, r"In target.*'b'"),
]


@pytest.mark.parametrize(("change", "options", "message"), CASES)
def test_bad_models(data, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        IntLF.from_formula(
            **{"formula": FORMULA, "data": change(data), "treatment": "arm"} | options
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam must be"),
        ({"kappa": {"s3": 1}}, "'s3'"),
        ({"lamda": 1}, "'lamda'.*Did you mean 'lam'"),
        ({"preset": "papr"}, "Did you mean 'paper'"),
        ({"cv": 60}, r"'s1' has too few patients for cv=60.*arm"),
        ({"l1_ratio": 2}, "from 0 to 1"),
        ({"kappa_cross": 1}, "IntLS has no kappa_cross"),
        ({"screen": ["k"]}, "candidate columns, k"),
        ({"screen": (["y"], 1)}, "outcome"),
        ({"fusion_weights": "a"}, "'a'.*negative"),
        ({"rng": "x"}, "rng must be"),
    ],
)
def test_bad_fits(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        IntLS.from_formula(FORMULA, data, "arm").fit(**options)


def test_bad_predictions(fitted, data):
    for change, message in [
        (put("g", "new"), r"'g'.*never saw: 'new'.*'u', 'v', 'w'"),
        (put("a", "."), r"'a'.*'\.'"),
        (put("a", np.inf), r"'a'.*infinite"),
        (lambda d: d.drop(columns="b"), r"no column 'b'"),
        (lambda d: np.ones((2, 5)), r"5 columns.*reads 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.predict(change(data))
    with pytest.raises(ValueError, match="no rule named 's3'"):
        fitted.predict(data, "s3")


def test_what_each_method_needs(data, fitted):
    for method in (IntLS, IntLF):
        with pytest.raises(ValueError, match=r"second study.*SepL"):
            method.from_formula(FORMULA, trial(0), "arm")
    with pytest.raises(ValueError, match="needs IntLS"):
        SepL.from_formula(FORMULA, trial(0), "arm", external=fitted.rules["s2"])
    with pytest.raises(ValueError, match="no shared arm"):
        IntLS.from_formula(FORMULA, trial(0, arms="XY"), "arm", external=fitted.rules["s2"])
    with pytest.warns(DesignWarning, match="same patients"):
        IntLS.from_formula(FORMULA, data[data.study == "s1"], "arm", external=fitted.rules["s1"])
    with pytest.raises(ValueError, match="not aligned"):
        SepL(data.y[::-1], data[["a"]], data.arm)
    coded = IntLF.from_formula(FORMULA, arms((0, 1), (0, 1))(data), "arm", comparator=1).fit()
    # These studies repeat their arms, which the model takes to make them more alike.
    assert (np.sign(coded.decision_function()) == np.sign(fitted.decision_function())).mean(
        None
    ) > 0.95
