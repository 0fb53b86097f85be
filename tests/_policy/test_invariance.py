import numpy as np
import pytest

from itrmodels import IntLF, SepL
from tests.helpers import FORMULA, trial, two_trials

CHANGES = {
    "outcome": lambda d: (d.assign(y=1e4 * d.y - 3e6), {}),
    "tiny outcome": lambda d: (d.assign(y=1e-7 * d.y), {}),
    "covariate": lambda d: (d.assign(a=-1e5 * d.a + 40, b=d.b / 1e6), {}),
    "arms": lambda d: (d.assign(arm=d.arm.map({"A": 9, "B": 0, "C": 4})), {}),
    "direction": lambda d: (d.assign(y=-d.y), {"larger_is_better": False}),
    "weights": lambda d: (d, {"weights": np.full(len(d), 7.0)}),
}


@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize(
    ("kernel", "binary"), [("linear", False), ("rbf", False), ("linear", True)]
)
@pytest.mark.slow
def test_units_and_names_change_no_decision(preset, kernel, binary):
    data = two_trials(3)
    if binary:
        data["y"] = (data.y > 5).astype(float)

    def decisions(frame, options):
        model = IntLF.from_formula(FORMULA, frame, "arm", kernel=kernel, **options)
        return model.fit(preset=preset).decision_function()

    expected = decisions(data, {})
    for name, change in CHANGES.items():
        np.testing.assert_allclose(decisions(*change(data)), expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_choice_of_comparator_in_one_study_only_flips_the_sign(preset):
    first, second = (
        SepL.from_formula(FORMULA, trial(1, share=0.3), "arm", comparator=arm).fit(preset=preset)
        for arm in "AB"
    )
    np.testing.assert_allclose(first.params, -second.params, atol=1e-6)
    assert first.predict().equals(second.predict())
