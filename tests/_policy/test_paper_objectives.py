import numpy as np
import pytest

from itrmodels import IntLF, IntLS, SepL
from tests._policy import reference
from tests.helpers import FORMULA, two_trials

COLUMNS = ["a", "b", "k"]
LAM, KAPPA, CROSS = {"s1": 0.05, "s2": 0.01}, {"s1": 0.7, "s2": 0.3}, {"s1": 0.4, "s2": 1.5}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize(
    ("method", "local"), [(SepL, None), (IntLS, None), (IntLF, None), (IntLF, "v")]
)
@pytest.mark.slow
def test_matches_a_separate_minimizer(method, local, kernel, seed):
    data, new = two_trials(seed, (50, 70)), two_trials(9)
    data["v"] = np.where(data.a > 0, 0, 1 + data.k)
    tuning = {"lam": LAM}
    if method is not SepL:
        tuning |= {"kappa": KAPPA, "fusion_weights": local}
    if method is IntLF:
        tuning["kappa_cross"] = CROSS
    model = method.from_formula("y ~ a + b + k", data, "arm", kernel=kernel)
    results = model.fit(preset="paper", standardize=False, **tuning)
    frames = dict(list(data.groupby("study")))
    for study, other in (("s1", "s2"), ("s2", "s1")):
        donor = reference.fit(frames[other], COLUMNS, kernel, LAM[other])
        kappa, cross = KAPPA[study] * (method is not SepL), CROSS[study] * (method is IntLF)
        rule = reference.fit(
            frames[study], COLUMNS, kernel, LAM[study], kappa, donor, cross, frames[other], local
        )
        np.testing.assert_allclose(
            results.decision_function(new, study), rule(new), atol=1e-5, rtol=0
        )


@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.slow
def test_zero_kappas_give_sepl(data, preset, kernel):
    def decisions(method, **tuning):
        model = method.from_formula(FORMULA, data, "arm", kernel=kernel)
        return model.fit(preset=preset, **tuning).decision_function()

    alone = decisions(SepL)
    assert decisions(IntLS, kappa=0).equals(alone)
    assert decisions(IntLF, kappa=0, kappa_cross=0).equals(alone)
    off = decisions(IntLF, kappa=2, kappa_cross=2, fusion_weights=lambda frame: 0 * frame.a)
    np.testing.assert_allclose(off, alone, atol=1e-6)
    assert not np.allclose(decisions(IntLF, kappa=0, kappa_cross=2), alone, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*several rows for each patient", "ignore:The arm depends on")
def test_integer_weights_act_as_copies(data):
    def fit(frame, **options):
        model = IntLF.from_formula(FORMULA, frame, "arm", **options)
        return model.fit(preset="paper", lam=0.1, kappa=0.5, kappa_cross=0.5).params

    copies = data.loc[data.index.repeat(data.k + 1)]
    np.testing.assert_allclose(fit(data, weights=data.k + 1), fit(copies), atol=1e-6)


def test_the_tuned_paper_preset_stays_as_released(data):
    """A snapshot, which guards the grids, the folds and the criterion against change."""
    results = IntLF.from_formula("y ~ a + b", data, "arm").fit(preset="paper")
    released = [[0.283722, 0.211202], [0.97323, 0.738931], [-0.66866, -0.344098]]
    np.testing.assert_allclose(results.params, released, atol=1e-5)
