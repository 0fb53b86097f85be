"""A column that is coded differently in one study is named. Other populations are not."""

import numpy as np
import pandas as pd
import pytest

from itrmodels import DesignWarning, SepL
from tests.benchmarks.alarms import TERMS, one_run, population


def trials(seed=0, n=300):
    rng = np.random.default_rng(seed)
    data = pd.concat([population(n, rng).assign(study=name) for name in "pqr"], ignore_index=True)
    data["arm"] = rng.choice(["A", "B"], len(data))
    data["smoker"] = rng.choice(["current", "former", "never"], len(data))
    return data.assign(y=data.z + 0.5 * data.grade + rng.normal(size=len(data)))


def model(data):
    return SepL.from_formula(f"y ~ {TERMS} + smoker", data, "arm", comparator="B", pool=True)


def with_code(code, every):
    return lambda values: values.mask(np.arange(len(values)) % every == 0, code)


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("kg", lambda v: 2.2046 * v, r"'kg' may be in another unit in study 'r'|'kg' do not meet"),
        ("marker", lambda v: 88.4 * v, r"'marker'.*'r'.*unit|unit in study 'r'"),
        ("age", lambda v: 12 * v, r"'age'.*'r'.*unit|unit in study 'r'"),
        ("y", lambda v: 30 * v, r"'y' may be in another unit in study 'r'"),
        ("y", lambda v: 7 * v, r"'y' may be in another unit in study 'r'"),
        ("visits", lambda v: 30 * v, r"'visits' may be in another unit in study 'r'"),
        ("age", lambda v: with_code(998, 7)(with_code(999, 10)(v)), "'age' is 998 or 999 in 68 "),
        ("kg", with_code(999.9, 50), r"study 'r', 'kg' is 999.9 in 6 of"),
        ("kg", with_code(-99, 1), r"study 'r', 'kg' is -99 in 300 of"),
        ("male", lambda v: v + 1, r"'male' has the values 0, 1 in study 'p', but 1, 2 in 'r'"),
        ("grade", lambda v: v - 1, r"'grade' has the values 0, 1, 2, 3, 4 in study 'r'"),
        ("smoker", lambda v: v.str[0], r"'smoker' has the labels 'c'.* in study 'r'"),
        ("smoker", lambda v: v.map({"current": "1", "former": "2", "never": "3"}), "'1'.* 'r'"),
        ("grade", lambda v: 6 - v, r"'grade' in study 'r'.*coding of 'grade' is reversed"),
        ("y", lambda v: -v, r"in study 'r'.*coding of 'y' is reversed"),
        ("age", with_code(999, 100), r"study 'r', 'age' is 999 in 3 of.*missing"),
        ("grade", with_code(9, 20), r"study 'r', 'grade' is 9 in 15 of"),
        ("y", with_code(-99, 300), r"study 'r', 'y' is -99 in 1 of"),
    ],
)
def test_the_study_the_column_and_the_cause_are_named(column, change, message):
    data = trials()
    model(data)
    data.loc[data.study == "r", column] = change(data.loc[data.study == "r", column])
    with pytest.warns(DesignWarning, match=message) as caught:
        model(data)
    assert len(caught) == 1


def test_the_same_patients_in_two_studies():
    data = trials()
    copied = data[(data.study == "p") & (data.arm == "B")].head(40).assign(study="r")
    with pytest.warns(DesignWarning, match="'p' and 'r' seem to have the same patients: 40 rows"):
        model(pd.concat([data, copied]))


@pytest.mark.parametrize("labels", [("1", "2", "3"), ("Stage I", "Stage II", "Stage III")])
def test_another_spelling_in_one_of_two_studies(labels):
    data, codes = trials().query("study != 'r'"), np.arange(600) % 3
    stage = np.where(data.study == "p", np.take(["I", "II", "III"], codes), np.take(labels, codes))
    with pytest.warns(DesignWarning, match="'stage' has the labels"):
        model(data.assign(stage=stage))


def test_a_whole_arm_of_coarse_rows_in_two_studies():
    data = trials().assign(y=lambda d: d.y > 1)
    copied = data[(data.study == "p") & (data.arm == "B")].assign(study="r")
    data = pd.concat([data[(data.study != "r") | (data.arm == "A")], copied[::-1]])
    with pytest.warns(DesignWarning, match=f"'p' and 'r' seem .* patients: {len(copied)} rows"):
        SepL.from_formula("y ~ male + grade", data, "arm", pool=True)


def test_an_outcome_that_is_mostly_zero_is_not_in_another_unit():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        y = rng.exponential(size=2000) * (rng.random(2000) < 0.27)
        data = pd.DataFrame({"y": y, "arm": ["A", "B"] * 1000, "study": np.arange(2000) // 200})
        SepL.from_formula("y ~ 1", data, "arm", pool=True)


def test_higher_grades_are_not_another_unit():
    grade = np.r_[np.repeat([1, 2, 3], [165, 120, 15]), np.repeat([2, 3, 4, 5], [90, 110, 90, 10])]
    data = trials().query("study != 'r'")
    model(data.assign(grade=grade, y=data.z))


def test_coarse_columns_match_by_chance():
    data = trials(n=2000).assign(y=lambda d: d.y > 1)
    SepL.from_formula("y ~ male + stage", data, "arm", comparator="B")


def test_each_study_may_have_its_own_sites():
    data = trials()
    model(data.assign(smoker=data.study + "-" + data.smoker))


@pytest.mark.slow
def test_clean_trials_get_no_warning():
    assert sum(row["warns"] for seed in range(10) for row in one_run(seed)) <= 1


def test_actg_175_and_320_differ_in_cd4_but_not_in_its_unit(read_trial):
    data = read_trial("actg_175_320").dropna()
    SepL.from_formula("Surv(days, event) ~ cd4 + age", data, "arm", horizon=300)


def test_a_study_whose_outcome_is_only_higher_is_not_in_another_unit():
    for seed in range(10):
        data = trials(seed, n=50)
        model(data.assign(y=data.y + np.where(data.study == "r", 24, 15)))
