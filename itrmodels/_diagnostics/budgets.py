"""Whether the fitted decisions keep to the budget, and use it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Trials
from itrmodels._data.preprocessing import Preprocessing
from itrmodels._nuisance.imputation import impute_trials
from itrmodels._policy.pipeline import Fit
from itrmodels.exceptions import DesignWarning, listing, warn

_PATIENTS = 2  # by so many, whole patients may miss a share
_UNSPENT = 0.1  # of a budget that binds


def _decisions(
    trials: Trials, fit: Fit, preprocessing: Preprocessing
) -> Iterator[tuple[Any, dict, tuple, NDArray]]:
    """For each: its name, its arms' shares, the scarce arms, and its patients' weights."""
    for choice in fit.choices:
        patients = trials.patients_of(choice.studies)
        shares = dict(zip(choice.arms, choice.shares(patients), strict=True))
        yield (
            preprocessing.layout_name(choice.studies),
            shares,
            choice.scarce,
            patients.weight * patients.target_weight,
        )
    for (k,) in (rules for rules in trials.studies_by_rule_set if len(rules) == 1):
        pair, rule = trials.pairs[k], fit.rules[k]
        sample = TwoArmSample.from_pair(trials, pair)
        plus = np.average(rule.decision(sample.patients.x) >= 0, weights=sample.weight)
        scarce = (pair.arms[rule.scarce > 0],) * abs(rule.scarce)
        yield (
            preprocessing.rule_names[k],
            {pair.minus: 1 - plus, pair.plus: plus},
            scarce,
            sample.weight,
        )


def check_budget(
    trials: Trials, settings: Settings, fit: Fit, preprocessing: Preprocessing
) -> list[str]:
    """Refuse a budget that was not met, and warn of one that is left unspent. Returns the notes."""
    if not settings.budget:
        return []
    trials, notes = impute_trials(trials.with_candidates(fit.screened), fit.imputations), []
    cause, remedy = (
        "patients who are tied in the rule get one arm",
        "Add a term that tells them apart",
    )
    if fit.kernel == "tree":
        cause = f"no tree of max_depth={settings.max_depth} and min_leaf={settings.min_leaf} was found that "
        cause += "divides the patients so"
        remedy = "Allow more or smaller leaves, add a term"
    for name, shares, scarce, mass in _decisions(trials, fit, preprocessing):
        slack, limits = (
            _PATIENTS * mass.max() / mass.sum(),
            {a: settings.budget.get(a, 1) for a in shares},
        )
        if over := [arm for arm in shares if shares[arm] > limits[arm] + slack]:
            raise ValueError(
                f"The budgets for {listing(preprocessing.arms[a] for a in shares if limits[a] < 1)} "
                f"cannot all be met in {name!r}: {cause}, "
                f"and {preprocessing.arms[over[0]]!r} would go to {shares[over[0]]:.1%}. {remedy}, or "
                "raise a budget."
            )
        notes += [
            f"In {name!r}, {shares[arm]:.1%} get {preprocessing.arms[arm]!r}, though the budget allows "
            f"{limits[arm]:.1%} and more would gain: {cause}. {remedy}, or draw lots for the rest."
            for arm in scarce
            if limits[arm] - shares[arm] > max(_UNSPENT * limits[arm], slack)
        ]
    notes += _apart(trials, settings, preprocessing)
    for note in notes:
        warn(note, DesignWarning)
    return notes


def _apart(trials: Trials, settings: Settings, preprocessing: Preprocessing) -> Iterator[str]:
    """The arms whose budget ``recommend`` cannot follow, as it joins several decisions on them."""
    made = {frozenset(trials.pairs[k].arms for k in rules) for rules in trials.studies_by_rule_set}
    widest = [own for own in made if not any(own < other for other in made)]
    for arm, limit in settings.budget.items():
        sharing = [own for own in widest if any(arm in pair for pair in own)]
        if 0 < limit < 1 and len(sharing) > 1 and max(map(len, sharing)) > 1:
            yield (
                f"The budget for {preprocessing.arms[arm]!r} holds within each study's arms, but the "
                "studies that have it differ in their other arms and are not decided together. So "
                "recommend() may give it to more patients, or to far fewer. Check its share there, "
                "or give the arm a cost instead."
            )
