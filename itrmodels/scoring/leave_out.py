"""Applying to each study the rules that were fitted without it."""

from dataclasses import replace
from functools import partial

import numpy as np

from itrmodels.learning.pipeline import learn
from itrmodels.scoring.holdout import (
    HeldOut,
    expected_effects,
    joint_recommendations,
    recommendations,
)
from itrmodels.scoring.parallel import run_all
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials

FEW_STUDIES = 3  # up to this many say little of the variation between studies
MAX_REFITS = 20  # more studies are left out a few at a time, so that the cost stays linear


def study_folds(trials: Trials) -> list[list[int]]:
    """The studies to leave out together. None takes all those of a pooled rule."""
    pooled = [pair.studies for pair in trials.pairs if pair.others]
    studies = list(dict.fromkeys(k for own in pooled for k in own))
    folds = [studies[start::MAX_REFITS] for start in range(min(len(studies), MAX_REFITS))]
    for own in pooled:
        for fold in [fold for fold in folds if set(own) <= set(fold)]:
            fold.remove(own[0])
            folds.append([own[0]])
    return folds


def _without(trials: Trials, plan: Plan, fold: list[int]) -> tuple[dict[int, tuple], bool]:
    """By rule that is left, its choices and effects for the fold's patients; and convergence."""
    held = [np.full(len(study), k in fold) for k, study in enumerate(trials.studies)]
    kept = [k for k, pair in enumerate(trials.pairs) if not set(pair.studies) <= set(fold)]
    externals = range(len(trials.pairs), len(trials.pairs) + len(trials.externals))
    trials = replace(trials, pairs=tuple(trials.pairs[k] for k in kept))
    plan = plan.renumbered({old: new for new, old in enumerate([*kept, *externals])})
    fit = learn(trials.take([~mask for mask in held]), plan, effects=True)
    test = trials.take(held)
    plus = recommendations(fit, test)
    found = zip(
        plus, expected_effects(fit, test), joint_recommendations(fit, test) or plus, strict=True
    )
    return dict(zip(kept, found, strict=True)), fit.converged


def left_out(trials: Trials, plan: Plan, n_jobs: int | None) -> tuple[HeldOut, int]:
    """The pooled rules' results, as one repeat, and the number of refits that did not converge."""
    folds = study_folds(trials)
    results = run_all(partial(_without, trials, plan), folds, n_jobs, "Leaving studies out")
    sizes = [len(trials.of(pair.studies)) for pair in trials.pairs]
    plus, effect, chosen = ([np.zeros((1, n), kind) for n in sizes] for kind in (bool, float, bool))
    for index in range(len(trials.pairs)):
        source = trials.population(index).source
        for fold, (found, _) in zip(folds, results, strict=True) if source is not None else ():
            for part, values in zip((plus, effect, chosen), found[index], strict=True):
                part[index][0, np.isin(np.asarray(source), fold)] = values
    return HeldOut([], [], plus, effect, chosen), sum(not converged for _, converged in results)
