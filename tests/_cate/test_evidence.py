"""A study's evidence: estimates for the estimand, with the variance that its design gives them."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from itrmodels import IntLF, SepL
from itrmodels._cate.model import EffectModel
from tests.helpers import refitted, stack, trial


def lines(data, **options):
    """The evidence's average effect and slope on ``a``, and their standard errors."""
    studies = refitted(SepL.from_formula("y ~ a", data, "arm", **options).fit())
    (design,), unit = studies.designs, studies.regressions[0].likelihood.unit
    covariance = np.linalg.inv(design.information[0, :, :2, :2])
    by_arm = (covariance @ design.score[0, :, :2, None])[..., 0]
    unit = unit / np.array([1, studies.basis.scale[0]])
    signs = np.where(np.equal(design.arms, 1), 1, -1)
    return unit * (signs @ by_arm), unit * np.sqrt(covariance.sum(axis=0).diagonal())


def least_squares(data, weights=1.0, **fitting):
    weights = np.broadcast_to(weights, len(data))
    data = data.assign(a=data.a - np.average(data.a, weights=weights))
    fit = smf.wls("y ~ arm * a", data, weights=weights).fit(**fitting)
    terms = ["arm[T.B]", "arm[T.B]:a"]
    return fit.params[terms].to_numpy(), fit.bse[terms].to_numpy()


def assert_agree(actual, expected, tolerance=0.08):
    assert (np.abs(actual[0] - expected[0]) < 0.5 * expected[1]).all()
    np.testing.assert_allclose(actual[1], expected[1], rtol=tolerance)


def base(share=0.5, n=4000):
    data = trial(0, n, share=share, effect=lambda f: 0.5 + f.a, noise=0)
    return data, np.random.default_rng(1)


def test_unequal_noise_in_unequal_arms():
    data, rng = base(0.8)
    data["y"] += rng.normal(size=len(data)) * np.where(data.arm == "B", 0.7, 2)
    assert_agree(lines(data), least_squares(data, cov_type="HC1"))


def test_noise_that_grows_along_a_term():
    data, rng = base()
    data["y"] += rng.uniform(-1, 1, len(data)) * (0.5 + np.abs(data.a))
    assert_agree(lines(data), least_squares(data, cov_type="HC1"))


def test_weights_that_relate_to_the_effect():
    data, rng = base()
    data["y"] += (data.arm == "B") * data.k + rng.normal(size=len(data))
    data["w"] = 1 + data.k**2
    assert_agree(lines(data, weights="w"), least_squares(data, data.w, cov_type="HC1"))


def test_a_propensity_that_depends_on_a_moderator_outside_the_rule():
    data, rng = base()
    chance = expit(0.8 * data.k - 1)
    plus = rng.random(len(data)) < chance
    data["y"] = data.k + plus * (data.k + data.a) + rng.normal(size=len(data))
    data = data.assign(arm=np.where(plus, "B", "A"), p=np.where(plus, chance, 1 - chance))
    assert_agree(lines(data, propensity="p"), least_squares(data, 1 / data.p, cov_type="HC1"), 0.15)


def test_a_propensity_in_the_rules_terms_gets_the_precision_of_overlap_weights():
    data, rng = base()
    chance = expit(1.2 * data.a)
    plus = rng.random(len(data)) < chance
    data["y"] = data.a + plus * (0.5 + data.a) + rng.normal(size=len(data))
    data = data.assign(arm=np.where(plus, "B", "A"), p=np.where(plus, chance, 1 - chance))
    assert_agree(lines(data, propensity="p"), least_squares(data, 1 - data.p, cov_type="HC1"))


@pytest.mark.parametrize("randomized", ["by group", "within group", "in pairs"])
def test_groups(randomized):
    data, rng = base()
    data["site"] = data.index // (2 if randomized == "in pairs" else 20)
    level, effect, trait = rng.normal(size=(3, len(data)))[:, data.site]
    plus = {"by group": data.site % 2, "within group": data.arm == "B", "in pairs": data.index % 2}
    plus = np.asarray(plus[randomized], dtype=bool)
    data = data.assign(
        arm=np.where(plus, "B", "A"), a=trait if randomized == "in pairs" else data.a
    )
    data["y"] = level + plus * (0.5 + data.a + 0.5 * effect) + rng.normal(size=len(data))
    if randomized == "within group":  # the groups' levels are taken out
        data["y"] -= level
    expected = least_squares(data, cov_type="cluster", cov_kwds={"groups": data.site})
    data["y"] += level * (randomized == "within group")
    assert_agree(lines(data, groups="site"), expected, 0.12)


def test_cutting_back_the_tails_hides_none_of_the_average_effects_variance():
    data, rng = base(n=1000)
    data["y"] += rng.normal(size=len(data))
    data.loc[:39, "y"] += np.resize([15, -15], 40)
    actual, expected = lines(data)[1], least_squares(data, cov_type="HC1")[1]
    assert actual[0] == pytest.approx(expected[0], rel=0.1) and actual[1] < 0.7 * expected[0]


def test_fusion_weights_discount_a_donors_evidence_in_proportion():
    data = stack(trial(0, 100), trial(1, 4000, "s2", ("C", "B")))
    information = []
    for share in (1, 0.25):
        results = IntLF.from_formula("y ~ a", data, "arm").fit(fusion_weights=np.full(4100, share))
        model = EffectModel(results._analysis.complete, results._analysis.settings)
        donor = model._fit([0, 1], linked=True, borrower=0).comparisons.hierarchy.designs[1]
        information.append(donor.information[0, :, 0, 0].sum())
    assert information[1] / information[0] == pytest.approx(0.25, rel=0.05)


def test_noise_at_the_extremes_does_not_pass_for_a_curve():
    sizes = []
    for seed in range(30):
        data = trial(seed, 300, effect=lambda f: 0, noise=0)
        data["y"] += np.random.default_rng([seed, 1]).exponential(size=300) * (1 + data.b**2)
        data["y"] -= 1 + data.b**2
        effect = SepL.from_formula("y ~ a + b", data, "arm").fit().effect().estimate
        sizes.append(smf.ols("effect ~ a + b", data.assign(effect=effect)).fit().resid.std())
    assert np.mean(sizes) < 0.08
