"""Design effects, against closed forms and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from itrmodels._regression.design_effects import GroupArmCells, ResidualCovariance

CODES = np.array([[1.0, 1], [-1, 1]])


def covariance_model(terms, arm, group):
    cells = None if group is None else GroupArmCells(group, arm)
    return ResidualCovariance(terms, CODES, arm, cells, np.ones(len(arm)), np.ones(len(arm)))


@pytest.mark.parametrize("within", [False, True])
def test_groups_give_the_textbook_design_effects(within):
    rng, group = np.random.default_rng(0), np.arange(40_000) // 8
    arm = (np.arange(40_000) if within else group) % 2
    intercept, trait = rng.normal(size=(2, 5000))[:, group]
    terms = np.array([np.ones(40_000), trait, rng.normal(size=40_000)])
    residual = np.sqrt(0.3) * intercept + np.sqrt(0.7) * rng.normal(size=40_000)
    design_effects = covariance_model(terms, arm, group).modelled_design_effects(
        residual, np.zeros((2, 3)), False
    )
    between = 1 + 7 * 0.3
    expected = [[between, between, 1], [0.7, 0.7, 1] if within else [between, between, 1]]
    np.testing.assert_allclose(design_effects, expected, rtol=0.08)


def test_the_design_effect_of_few_groups_is_corrected_for_the_df_of_the_fit():
    """12 groups and 4 terms leave 8 degrees of freedom, and t has 8/6 of the normal's variance."""
    rng, group, design_effects = np.random.default_rng(0), np.arange(240) // 20, []
    terms = np.array([np.ones(12), np.resize([1.0, 1, -1, -1], 12)])[:, group]
    design, model = (
        np.vstack([terms, terms * CODES[1, group % 2]]).T,
        covariance_model(terms, group % 2, group),
    )
    for _ in range(600):
        y = np.sqrt(0.2) * rng.normal(size=12)[group] + np.sqrt(0.8) * rng.normal(size=240)
        residual = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
        design_effects.append(model.modelled_design_effects(residual, np.ones((2, 2)), False)[1, 0])
    assert np.mean(design_effects) == pytest.approx((1 + 19 * 0.2) * 8 / 6, rel=0.08)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_sandwich_is_statsmodels(grouped):
    rng, arm = np.random.default_rng(0), np.arange(300) % 2
    term, group = rng.normal(size=300), rng.integers(40, size=300)
    column = term * CODES[1, arm]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": group, "use_correction": False}}
    fit = sm.OLS(rng.normal(size=300) * term, column).fit(
        **options if grouped else {"cov_type": "HC0"}
    )
    model = covariance_model(term[None], arm, group if grouped else None)
    design_effects = model.sandwich_design_effects(fit.resid)[0]
    assert design_effects[1, 0] / (column @ column) == pytest.approx(fit.bse[0] ** 2)
