import pickle

import pytest

from itrmodels import DesignWarning, SepL
from tests.helpers import finding, trial


@pytest.mark.parametrize("arm", ["dose [mg]", "gain[x]", "]", "reference"])
def test_any_arm_is_reported_under_its_own_name(arm):
    data = trial(0, 200, arms=("A", arm), effect=lambda f: 3)
    results = SepL.from_formula("y ~ a", data, "arm").fit()
    assert finding(results, f"giving everyone {arm} is") and results.plot_value()
    for text in map(str, (results.summary(), results.evaluate(), results.bootstrap(2))):
        assert f"Value if all get {arm}" in text and f"Gain over all {arm}" in text


def test_an_arm_is_not_taken_for_a_reference_that_could_not_be_scored():
    data = trial(0, 300, arms=("A", "preference"))
    data["arm"] = data.arm.mask(data.index % 3 == 0, "B")
    results = SepL.from_formula("y ~ a", data, "arm").fit()
    with pytest.warns(DesignWarning), pytest.raises(ValueError, match="cannot be scored"):
        results.evaluate(reference=data.g.map({"u": "A", "v": "B", "w": "preference"}))


def test_estimates_pickled_without_labels_print_the_same():
    results = SepL.from_formula("y ~ a", trial(0, 200, arms=("A [1]", "B")), "arm").fit()
    evaluation = results.evaluate(reference="B", by="g")
    early = pickle.loads(pickle.dumps(evaluation))
    del vars(early._estimates)["labels"]
    assert str(early) == str(evaluation) and "Gain over the reference" in str(evaluation)
