"""Rubin's rules, against R's mice (tests/fixtures/pool_scalar.R)."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from itrmodels import SepL, combine_imputations
from itrmodels._scores.estimates import UncertainEstimates, rubin
from tests.helpers import stack, trial

MICE = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "pool_scalar.csv")
DATA = stack(*(trial(k, 80, f"s{k}") for k in range(3)), trial(3, 80, "s3", ("C", "B")))


def imputed(seed, data=DATA, formula="y ~ a + b", **options):
    noise = np.random.default_rng(seed).normal(size=(2, len(data))) * (data.k == 0).to_numpy()
    data = data.assign(a=data.a + noise[0], y=data.y + noise[1])
    return SepL.from_formula(formula, data, "arm", pool=True, **options).fit(lam=0.1)


@pytest.fixture(scope="module")
def fits():
    return [imputed(seed) for seed in range(3)]


def test_the_rules_are_those_of_mice():
    each = [
        UncertainEstimates(*MICE[[f"q.{k}", f"u.{k}", "complete_df"]].to_numpy().T)
        for k in (1, 2, 3)
    ]
    ours = np.transpose(list(vars(rubin(each)).values()))
    np.testing.assert_allclose(ours, MICE[["estimate", "variance", "df"]], 1e-9)


def degrees_of_freedom(table):
    """Read back from the intervals."""
    multiple = ((table.upper - table.estimate) / table.se).to_numpy()
    return np.where(multiple < 1.959965, np.inf, special.stdtridf(0.975, multiple))


def assert_combined(table, each):
    parts = [
        UncertainEstimates(t.estimate.to_numpy(), t.se.to_numpy() ** 2, degrees_of_freedom(t))
        for t in each
    ]
    expected = rubin(parts)
    se = np.sqrt(expected.variance)
    upper = expected.estimate + stats.t.ppf(0.975, np.minimum(expected.df, 1e9)) * se
    np.testing.assert_allclose(
        table[["estimate", "se", "upper"]].T, [expected.estimate, se, upper], 1e-5
    )
    assert table.index.equals(each[0].index) and len(table)


@pytest.mark.parametrize(
    ("call", "options", "tables"),
    [
        ("evaluate", {"by": "g"}, ["table"]),
        ("heterogeneity", {}, ["table", "moderators"]),
        ("average_effects", {}, ["table", "common", "network", "leave_one_out"]),
        ("average_effects", {"by": "g", "adjust": False}, ["table", "interaction"]),
    ],
)
@pytest.mark.slow
def test_every_row_is_combined(fits, call, options, tables):
    each = [getattr(results, call)(**options) for results in fits]
    result = combine_imputations(each)
    for name in tables:
        assert_combined(getattr(result, name), [getattr(part, name) for part in each])
    assert "3 imputed data sets" in " ".join(result.summary().notes) and result.plot().axes
    assert "cluster" not in str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_few_events_keep_their_wide_intervals():
    data = trial(0, 120).assign(rare=lambda d: d.index % 15 == 0)
    each = [imputed(seed, data, "rare ~ a").evaluate() for seed in range(2)]
    table = combine_imputations(each).table
    widths = [
        (part.upper - part.lower).to_numpy() for part in (table, each[0].table, each[1].table)
    ]
    assert (table.lower.filter(like="value") > 0).all()
    np.testing.assert_allclose(widths[0], (widths[1] + widths[2]) / 2, 0.15)


def test_few_events_count_for_less_where_the_imputations_disagree():
    data = trial(0, 120)
    each = [
        imputed(0, data.assign(rare=data.index % k == 0), "rare ~ a").evaluate() for k in (7, 40)
    ]
    row = combine_imputations(each).table.iloc[2]
    assert row.upper - row.lower > 1.3 * np.mean(
        [(t.table.upper - t.table.lower).iloc[2] for t in each]
    )


def test_results_that_differ_are_refused(fits):
    first, second = (part.average_effects(adjust=False) for part in fits[:2])
    for other, message in [
        (imputed(1, DATA[:240]).average_effects(adjust=False), r"rows \(\('C vs B', 's3'\)"),
        (imputed(1, DATA[1:]).average_effects(adjust=False), r"numbers of patients \(79"),
        (fits[1].average_effects(adjust=False, measure="smd"), r"settings \('difference', 'smd'"),
    ]:
        with pytest.raises(ValueError, match=rf"results\[2\] differ in their {message}"):
            combine_imputations([first, second, other])
    with pytest.raises(TypeError, match=r"they are 'ITRResults'\. Make that call"):
        combine_imputations(fits)
    with pytest.raises(ValueError, match="two imputations or more"):
        combine_imputations([first])
