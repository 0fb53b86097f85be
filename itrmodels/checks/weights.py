"""Warnings about weights that do not balance, or that leave an estimate to a few patients."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from itrmodels.checks import balance
from itrmodels.checks.balance import Balance
from itrmodels.checks.dependence import FALSE_ALARMS
from itrmodels.data.recipe import Recipe
from itrmodels.exceptions import DesignWarning, OverlapWarning, listing, warn
from itrmodels.nuisance.repair import Repair
from itrmodels.nuisance.weighting import EXTREME_PROPENSITY, PROPENSITY_FLOOR, identified
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Study, Trials

_EXTREME, _EXTREME_SHARE = EXTREME_PROPENSITY, 0.02
_RARELY_FOLLOWED_SHARE = 0.05
_MIN_EFFECTIVE_SHARE = 0.2
# The usual limits of a standardized difference: negligible (Austin, 2009), and large (Rubin, 2001).
_NEGLIGIBLE, _LARGE = 0.1, 0.25
# In a table of counts, the outcome has few values, and the cells have several patients.
_CELL_VALUES, _CELL_COUNT = 12, 3


def check_weights(trials: Trials, plan: Plan, recipe: Recipe) -> list[str]:
    """Warn of each study's propensities, case weights and target weights. Returns the notes."""
    notes = []
    for label, study in zip(recipe.studies, trials.studies, strict=True):
        if not len(study):
            continue
        balances, problems = list(balance.population_balances(study, plan, recipe)), []
        if plan.propensity_model != "shares":  # which check_allocation tests
            problems = _extreme_propensities(study, plan.propensity_model != "known")
            balances += balance.arm_balances(study, plan, recipe)
        balances.sort(key=lambda own: -abs(own.count_ratio - 1))  # a count is the plainest sign
        for own in balances:
            problems += _problems(own, len(balances) * len(trials.studies), plan, recipe)
        if counts := list(_counts_of_patients(study, recipe)):  # of which the rest would follow
            notes += _warned(label, counts, DesignWarning)
        else:
            notes += _warned(label, problems, OverlapWarning)
    return notes


def check_follow_up_weights(
    trials: Trials, repairs: Sequence[Repair], plan: Plan, recipe: Recipe
) -> list[str]:
    """The same for the weights that make up for dropout or censoring."""
    notes = []
    for label, study, repair in zip(recipe.studies, trials.studies, repairs, strict=True):
        if repair.outcome is None:
            continue
        rare = repair.outcome.followed(repair.fill(study)) < _EXTREME
        balances, problems = list(balance.follow_up_balances(study, repair, recipe)), []
        if rare.mean() > _RARELY_FOLLOWED_SHARE:
            problems.append(
                f"{rare.sum()} of {len(study)} patients had under a {_EXTREME:.0%} chance of being "
                "followed to the end. For patients like them, results rest on the outcome model "
                "alone."
            )
        for own in balances:
            problems += _problems(own, len(balances) * len(trials.studies), plan, recipe)
        notes += _warned(label, problems, OverlapWarning)
    return notes


def _warned(study: object, problems: Sequence[str], category: type) -> list[str]:
    """Only the first, of which the others are likely consequences."""
    notes = [f"In study {study!r}, {problem}" for problem in problems[:1]]
    for note in notes:
        warn(note, category)
    return notes


def _problems(own: Balance, checks: int, plan: Plan, recipe: Recipe) -> Iterator[str]:
    """Those of one weight, which is one of so many ``checks``."""
    rests_on_few = own.effective_size < _MIN_EFFECTIVE_SHARE * own.patients
    size = f"the effective sample size is {own.effective_size:.0f} of {own.patients}"
    if own.kind == balance.TARGET:
        assert plan.target is not None
        is_off = np.abs(own.differences) > _LARGE + 2 / np.sqrt(len(plan.target))
        if is_off.any():
            size += f", and the means of {listing(compress(own.names, is_off))} still differ"
        if rests_on_few or is_off.any():
            yield (
                f"overlap with the target is poor: {size}. Results rest on few patients; consider "
                "a target nearer the trial."
            )
        return
    where = "" if own.arm is None else f" in arm {recipe.arms[own.arm]!r}"
    if own.pvalues is not None:
        is_off = np.abs(np.r_[own.count_ratio - 1, own.differences]) > _NEGLIGIBLE
        is_off &= own.pvalues < FALSE_ALARMS / checks / len(own.pvalues)
        remedy = _remedy(own, plan, recipe)
        if is_off[0]:
            yield (
                f"the {own.kind} does not fit the {own.patients} patients{where}: weighted by it, "
                f"they add up to {own.count_ratio:.0%} of those whom they stand for. {remedy}"
            )
        elif is_off.any():
            names = listing(compress(own.names, is_off[1:]))
            largest = np.abs(own.differences[is_off[1:]]).max()
            yield (
                f"the {own.kind} weights do not balance {names}{where}: the standardized "
                f"difference is {largest:.2f}. {remedy}"
            )
    if rests_on_few:
        yield (
            f"a few patients carry the {own.kind} weights{where}: {size}. Results may be unstable. "
            "Check the largest weights, and consider leaving out the patients who are like those."
        )


def _remedy(own: Balance, plan: Plan, recipe: Recipe) -> str:
    if own.kind == balance.FOLLOW_UP:
        return (
            "Estimates then rest on the outcome model. Add what explains the losses to the terms."
        )
    if plan.propensity_model == "known":
        advice = "A number is the comparator's probability; a column is that of the arm received."
        if recipe.request.strata:
            advice = "Check that strata= has every column by which allocation varied."
    elif plan.propensity_model == "logistic":
        advice = "Add to the propensity's formula what the arm depends on, with any curves."
    else:
        advice = (
            "The classifier must give calibrated probabilities, so use no class_weight, and tune "
            "it by the log loss."
        )
    return f"Estimates may be biased. {advice}"


def _counts_of_patients(study: Study, recipe: Recipe) -> Iterator[str]:
    """A table has many rows with the same terms, but no two alike, or else very uneven counts."""
    weight = study.weight
    if weight.mean() < _CELL_COUNT or (weight % 1).any() or len(np.unique(study.y)) > _CELL_VALUES:
        return
    rows = np.nan_to_num(np.column_stack([study.arm, study.y, study.x]))
    cells, patterns = len(np.unique(rows, axis=0)), len(np.unique(rows[:, 2:], axis=0))
    is_uneven = len(np.unique(weight)) >= len(weight) / 4
    if patterns <= len(study) / 2 and (cells == len(study) or is_uneven):
        name = recipe.request.weights
        yield (
            f"the weights in {name!r} look like counts of patients: {weight.sum():.0f} in "
            f"{len(study)} rows. Each row is taken as one patient, so intervals are then far too "
            f"wide. Give each patient a row, as by data.loc[data.index.repeat(data[{name!r}])]."
        )


def _extreme_propensities(study: Study, estimated: bool) -> list[str]:
    extreme = np.minimum(study.probability, 1 - study.probability) < _EXTREME
    if extreme.mean() <= _EXTREME_SHARE and study.probability.min() > PROPENSITY_FLOOR:
        return []
    clipped = f" Estimates were held within {PROPENSITY_FLOOR} of 0 and 1." if estimated else ""
    if estimated and len(arms := np.unique(study.arm)) == 2:
        alone = np.count_nonzero(identified(study.probability, study.arm == arms[1]) < 0.5)
        clipped += bool(alone) * (
            f" {alone} have no counterpart in the other arm, so the effects are those in the rest."
        )
    return [
        f"overlap is poor: {extreme.sum()} of {len(study)} patients have a propensity below "
        f"{_EXTREME} or above {1 - _EXTREME}.{clipped} Results may be unstable; consider keeping "
        "only patients who could have had either arm."
    ]
