"""In a large synthetic trial, effects, values and rules are near the truth, whatever is on.

These cases have every feature. ``python -m tests.benchmarks truth`` runs every pair.
"""

import pytest

from tests.truth.checks import measure
from tests.truth.features import FEATURES, PAIRS

pytestmark = pytest.mark.slow

# Where options have met badly before.
HARD = [
    ("informative group size",),
    ("informative group size", "few groups"),
    ("informative group size", "many small studies"),
    ("gaps", "informative group size"),
    ("gaps", "few groups"),
    ("censored", "few groups"),
    ("weights", "few groups"),
    ("known propensity", "few groups"),
    ("estimated propensity", "few groups"),
    ("known propensity", "many small studies"),
    ("estimated propensity", "many small studies"),
    ("budget", "tree"),
]
COVERING = [
    ("three arms", "estimated propensity"),
    ("three arms", "strata"),
    ("smaller is better", "cost"),
    ("three arms", "cost by patient"),
    ("censored", "IntLF"),
    ("competing risks", "gaps"),
    ("binary", "budget"),
    ("gaps", "IntLS"),
    ("weights", "target"),
    ("known propensity", "wrong outcome model"),
    ("tree", "paper"),
    ("target", "rbf"),
    ("three arms", "pooled"),
    ("known propensity", "pooled"),
    ("binary", "pooled"),
    ("pooled", "slopes vary by study"),
    ("IntLF", "slopes vary by study"),
    ("censored", "evidence"),
    ("gaps", "auxiliary"),
    ("fair", "selection"),
]
CROSS_FITTED = [("three arms", "cost"), ("known propensity", "few groups"), ("gaps", "weights")]


def failures(checks):
    return [str(check) for check in checks if not check.passed]


def test_the_quick_cases_have_every_feature_and_are_in_the_grid():
    cases = HARD + COVERING + CROSS_FITTED
    assert {name for case in cases for name in case} == set(FEATURES)
    assert {case for case in cases if len(case) > 1} <= set(PAIRS)


@pytest.mark.parametrize("names", HARD + COVERING, ids=" + ".join)
def test_answers_are_near_the_truth(names):
    assert not (failed := failures(measure(names))), "\n".join(failed)


@pytest.mark.parametrize("names", CROSS_FITTED, ids=" + ".join)
def test_cross_fitted_answers_are_near_the_truth(names):
    assert not (failed := failures(measure(names, cross_fitted=True))), "\n".join(failed)
