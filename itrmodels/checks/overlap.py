"""Warnings about propensities and target weights that estimates cannot rest on."""

from collections.abc import Sequence

import numpy as np

from itrmodels.data.recipe import Recipe
from itrmodels.exceptions import OverlapWarning, listing, warn
from itrmodels.nuisance.repair import Repair
from itrmodels.nuisance.weighting import (
    EXTREME_PROPENSITY,
    PROPENSITY_FLOOR,
    balanced_terms,
    identified,
)
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import effective_size
from itrmodels.trials.study import Study, Trials

_EXTREME, _EXTREME_SHARE = EXTREME_PROPENSITY, 0.02
_RARELY_FOLLOWED_SHARE = 0.05
_MIN_EFFECTIVE_SHARE, _MAX_IMBALANCE = 0.2, 0.25


def check_overlap(trials: Trials, plan: Plan, recipe: Recipe) -> list[str]:
    """Warn of each study's problems, and return the same as notes."""
    notes = []
    for label, study in zip(recipe.studies, trials.studies, strict=True):
        if not len(study):
            continue
        found = []
        if plan.propensity_model != "shares":
            found += _extreme_propensities(study, plan.propensity_model != "known")
        if plan.propensity_model == "known":
            found += _implausible_propensities(study, recipe)
        if plan.target is not None:
            found += _distant_target(study, plan, recipe)
        notes += [f"In study {label!r}, {note}" for note in found]
    for note in notes:
        warn(note, OverlapWarning)
    return notes


def check_follow_up_weights(trials: Trials, repairs: Sequence[Repair], recipe: Recipe) -> list[str]:
    """Warn where some kinds of patient are hardly ever followed to the end."""
    notes = []
    for label, study, repair in zip(recipe.studies, trials.studies, repairs, strict=True):
        if repair.outcome is not None:
            rare = repair.outcome.followed(repair.fill(study)) < _EXTREME
            if rare.mean() > _RARELY_FOLLOWED_SHARE:
                notes.append(
                    f"In study {label!r}, {rare.sum()} of {len(study)} patients had under a "
                    f"{_EXTREME:.0%} chance of being followed to the end. For patients like them, "
                    "results rest on the outcome model alone."
                )
                warn(notes[-1], OverlapWarning)
    return notes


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


def _implausible_propensities(study: Study, recipe: Recipe) -> list[str]:
    """Each arm, weighted by inverse propensity, should add up to about the whole study."""
    for arm in np.unique(study.arm):
        excess = (study.arm == arm) / study.probability - 1
        if abs(excess.sum()) > max(4 * np.sqrt(excess @ excess), 0.1 * len(study)):
            return [
                f"the given propensity does not fit the {(study.arm == arm).sum()} of {len(study)} "
                f"patients in arm {recipe.arms[arm]!r}, so estimates may be biased. A number is "
                "the comparator's probability; a column is that of the arm received."
            ]
    return []


def _distant_target(study: Study, plan: Plan, recipe: Recipe) -> list[str]:
    x, target, balanced = balanced_terms(study, plan)
    weight = study.weight * study.shift
    size = effective_size(weight)
    gap = np.abs(np.average(x, axis=0, weights=weight) - target.mean(axis=0))
    tolerance = _MAX_IMBALANCE + 2 / np.sqrt(len(target))
    spread = np.maximum(target.std(axis=0), x.std(axis=0))
    names = *recipe.design.names, *recipe.request.candidates
    unmatched = [names[k] for k in np.flatnonzero(balanced & (gap > tolerance * spread + 1e-12))]
    if size >= _MIN_EFFECTIVE_SHARE * effective_size(study.weight) and not unmatched:
        return []
    still = f", and the means of {listing(unmatched)} still differ" if unmatched else ""
    return [
        f"overlap with the target is poor: the effective sample size is {size:.0f} of "
        f"{len(study)}{still}. Results rest on few patients; consider a target nearer the trial."
    ]
