"""Repeated cross-fitting of the whole pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from itrmodels.inference.holdout import apply_fit, predict_means
from itrmodels.inference.parallel import run_all
from itrmodels.learning.pipeline import learn
from itrmodels.trials.folds import assign_folds
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials

N_FOLDS, N_REPEATS = 5, 4

# One mask of held-out patients for each study.
Split = Sequence[NDArray]


@dataclass(frozen=True)
class CrossFit:
    """For each rule, its patients' out-of-fold results, with one row for each repeat."""

    splits: list[Split]
    screened: list[tuple[int, ...]]
    plus: list[NDArray]
    means: list[NDArray]
    unconverged: int


def divide(trials: Trials, split: Split) -> tuple[Trials, Trials]:
    """The training and the held-out patients."""
    return trials.take([~held for held in split]), trials.take(split)


def _fit_split(trials: Trials, plan: Plan, split: Split) -> tuple:
    train, test = divide(trials, split)
    fit = learn(train, plan)
    held = apply_fit(fit, train, test, plan)
    return [h.plus for h in held], [h.means for h in held], fit.screened, fit.converged


def _means_of_split(trials: Trials, plan: Plan, item: tuple[Split, Sequence[int]]) -> list[NDArray]:
    train, test = divide(trials.with_candidates(item[1]), item[0])
    return [predict_means(train, test, index, plan) for index in range(len(trials.pairs))]


def _assemble(
    trials: Trials, splits: list[Split], pieces: Sequence[list[NDArray]]
) -> list[NDArray]:
    """Put each split's results back in the patients' order."""
    assembled = []
    for index, pair in enumerate(trials.pairs):
        members, first = pair.members(trials.studies[pair.study]), pieces[0][index]
        whole = np.empty(
            (len(splits) // N_FOLDS, members.sum(), *first.shape[1:]), dtype=first.dtype
        )
        for k, (split, piece) in enumerate(zip(splits, pieces, strict=True)):
            whole[k // N_FOLDS, split[pair.study][members]] = piece[index]
        assembled.append(whole)
    return assembled


def fold_splits(trials: Trials, seed: int, repeats: int) -> list[Split]:
    """The folds of each repeat, stratified by study and arm."""
    splits: list[Split] = []
    for repeat in range(repeats):
        folds = [
            assign_folds(study.arm, N_FOLDS, np.random.default_rng([seed, repeat + 1]))
            for study in trials.studies
        ]
        splits += [[f == fold for f in folds] for fold in range(N_FOLDS)]
    return splits


def cross_fit(trials: Trials, plan: Plan, seed: int, n_jobs: int | None) -> CrossFit:
    """Refit everything without each fold, and apply it to that fold."""
    splits = fold_splits(trials, seed, N_REPEATS)
    results = run_all(partial(_fit_split, trials, plan), splits, n_jobs, "Cross-fitting")
    plus, means, screened, converged = zip(*results, strict=True)
    return CrossFit(
        splits,
        list(screened),
        _assemble(trials, splits, plus),
        _assemble(trials, splits, means),
        converged.count(False),
    )


def cross_fit_means(
    trials: Trials,
    plan: Plan,
    splits: list[Split],
    screened: Sequence[Sequence[int]],
    n_jobs: int | None,
) -> list[NDArray]:
    """Out-of-fold arm means of another outcome, with the candidates screened in each split."""
    items = list(zip(splits, screened, strict=True))
    pieces = run_all(partial(_means_of_split, trials, plan), items, n_jobs, "Outcome models")
    return _assemble(trials, splits, pieces)
