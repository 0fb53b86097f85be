"""What the synthetic trials can turn on. To test a new option, add an entry to ``FEATURES``."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from itertools import combinations

import numpy as np

from itrmodels import IntLF, IntLS, SepL
from tests.truth.outcomes import BINARY, CENSORED, COMPETING, CONTINUOUS, Outcome

TERMS = ["x1", "x2", "x3"]


@dataclass(frozen=True)
class Feature:
    """A change to the trial, and the options with which a user would declare it.

    The functions take the patients' frame. It has the rule's ``TERMS``; ``z`` and ``frail``,
    which the rule does not read; ``in_large_group``; and, once arms are drawn, ``treated``.
    """

    # Where two features give these, they add up.
    prognosis: Callable = None
    effect: Callable = None  # of the drug over the control, on the index
    allocation: Callable = None  # log odds of the drug against the control
    model: dict = field(default_factory=dict)  # for from_formula
    fit: dict = field(default_factory=dict)
    # Of these, the later feature's holds.
    method: type = None
    outcome: Outcome = None
    arms: tuple = None
    studies: int = None
    rival: bool = None  # whether every second study tests another drug
    slope_sd: float = None  # between studies, of the effect's slope on x2
    from_file: bool = None  # whether only a file's evidence is had of one more study
    groups: int = None  # in a study
    unequal_groups: bool = None
    weight: Callable = None  # the part of a weight that the terms do not explain
    weight_slopes: tuple = None  # of the log weight, on the terms
    target_slopes: tuple = None  # of the target's log density, on the terms
    dropout: Callable = None  # log odds of a missing outcome
    gap: Callable = None  # log odds of a missing x2
    cost: float | str = None  # of the drug: in SDs of its effect, or a column
    adjusted_for: tuple = None  # the terms that the analyst's outcome model has


PLAIN = Feature(
    prognosis=lambda p: 0.4 * p.x1 + 0.5 * np.sin(2 * p.x1 * p.x2) + 0.4 * (p.x3 % 1 > 0.5),
    effect=lambda p: 0.2 + 0.6 * p.x1 - 0.4 * p.x2 + 0.15 * p.x1**2,
    model={"comparator": "control"},
    method=SepL,
    outcome=CONTINUOUS,
    arms=("control", "drug"),
    studies=1,
    adjusted_for=tuple(TERMS),
)

FEATURES = {
    "three arms": Feature(arms=("control", "drug", "third"), method=IntLF),
    "smaller is better": Feature(model={"larger_is_better": False}),
    "censored": Feature(outcome=CENSORED),
    "competing risks": Feature(outcome=COMPETING),
    "binary": Feature(outcome=BINARY),
    "gaps": Feature(
        dropout=lambda p: np.where(p.treated, -0.8 + 0.9 * p.x1, -1.6 - 0.5 * p.x1),
        gap=lambda p: -1.7 + 0.4 * p.x1,
        model={"missing": "keep"},
    ),
    "weights": Feature(
        effect=lambda p: 1.2 * (p.frail - 0.5),
        weight=lambda p: 1 + 3 * p.frail,
        weight_slopes=(0.25, 0, 0),
        model={"weights": "w"},
    ),
    "target": Feature(target_slopes=(0.45, -0.25, 0)),
    "known propensity": Feature(
        prognosis=lambda p: 0.6 * p.z,
        effect=lambda p: 0.3 * p.z,
        allocation=lambda p: 0.7 * p.z + 0.6 * np.sin(2 * p.x1 * p.x2),
        model={"propensity": "p"},
    ),
    "estimated propensity": Feature(
        prognosis=lambda p: 0.6 * p.z,
        effect=lambda p: 0.3 * p.z,
        allocation=lambda p: 0.7 * p.z + 0.3 * p.x1,
        model={"propensity": "~ z + x1"},
    ),
    "strata": Feature(
        prognosis=lambda p: 0.6 * p.z,
        effect=lambda p: 0.3 * p.z,
        allocation=lambda p: np.where(p.z > 0, 0.7, -0.7),
        model={"strata": "stratum"},
    ),
    "informative group size": Feature(
        groups=60,
        unequal_groups=True,
        effect=lambda p: np.where(p.in_large_group, 0.35, -1.05),
        model={"groups": "clinic"},
    ),
    "few groups": Feature(groups=20, model={"groups": "clinic"}),
    "cost": Feature(cost=0.9),
    "cost by patient": Feature(cost="x3"),
    "budget": Feature(fit={"budget": {"drug": 0.2}}),
    "tree": Feature(
        effect=lambda p: 2.4 * ((p.x1 < 0) & (p.x3 > 0)) - 0.6, model={"kernel": "tree"}
    ),
    "rbf": Feature(effect=lambda p: 1.1 * (1 - p.x3**2), model={"kernel": "rbf"}),
    "paper": Feature(fit={"preset": "paper"}),
    "wrong outcome model": Feature(model={"outcome_model": "~ x3"}, adjusted_for=("x3",)),
    "IntLF": Feature(method=IntLF, studies=2, rival=True),
    "IntLS": Feature(method=IntLS, studies=2, rival=True),
    "many small studies": Feature(studies=24),
    "pooled": Feature(studies=12, model={"pool": True}),
    "slopes vary by study": Feature(studies=12, slope_sd=0.4),
    "evidence": Feature(method=IntLF, from_file=True),
    "auxiliary": Feature(model={"auxiliary": "second"}),
    "fair": Feature(fit={"fair": "side"}),
    "selection": Feature(
        effect=lambda p: 1.1 * (1 - p.x3**2), model={"kernel": "rbf"}, fit={"l1_ratio": 1}
    ),
}

INCOMPATIBLE = {
    **dict.fromkeys(
        combinations(("censored", "competing risks", "binary"), 2), "a model has one outcome"
    ),
    ("cost", "cost by patient"): "an arm has one cost",
    **dict.fromkeys(
        combinations(("known propensity", "estimated propensity", "strata"), 2),
        "a model has one source of propensities",
    ),
    ("tree", "rbf"): "kernel= takes one or the other",
    ("tree", "selection"): "kernel= takes one or the other",
    ("IntLS", "evidence"): "a model has one method",
    ("paper", "evidence"): "it is refused",
    ("paper", "auxiliary"): "it is refused",
    ("budget", "fair"): "it is refused",
    ("IntLF", "IntLS"): "a model has one method",
}
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair not in INCOMPATIBLE]
_SUMMED = ("prognosis", "effect", "allocation")


def combined(names):
    """The plain trial with these features, in whatever order they are named."""
    parts = [PLAIN, *(FEATURES[name] for name in sorted(names, key=list(FEATURES).index))]

    def merged(name):
        given = [getattr(part, name) for part in parts if getattr(part, name) is not None]
        if name in _SUMMED:
            return lambda patients: sum(function(patients) for function in given)
        if name in ("model", "fit"):
            return {key: value for options in given for key, value in options.items()}
        return given[-1] if given else None

    return Feature(**{item.name: merged(item.name) for item in fields(Feature)})
