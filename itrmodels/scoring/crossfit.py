"""Repeated cross-fitting of the whole pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.pipeline import learn
from itrmodels.scoring.holdout import HeldOut, apply_fit, model_outcomes
from itrmodels.scoring.parallel import run_all
from itrmodels.trials.folds import assign_folds
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials

N_FOLDS, N_REPEATS = 5, 4

# One mask of held-out patients for each study.
Split = Sequence[NDArray]


@dataclass(frozen=True)
class CrossFit:
    """Every patient's out-of-fold results. The arrays in ``held`` have a row for each repeat."""

    splits: list[Split]
    screened: list[tuple[int, ...]]
    held: HeldOut
    unconverged: int

    def folds(self, studies: Sequence[int]) -> NDArray:
        """The fold of each patient of these studies, as (repeat, patient)."""
        masks = np.array([held_out(split, studies) for split in self.splits])
        return masks.reshape(-1, N_FOLDS, masks.shape[1]).argmax(axis=1)


def held_out(split: Split, studies: Sequence[int]) -> NDArray:
    """The split's mask for the patients of these studies."""
    return np.concatenate([split[k] for k in studies])


def divide(trials: Trials, split: Split) -> tuple[Trials, Trials]:
    """The training and the held-out patients."""
    return trials.take([~held for held in split]), trials.take(split)


def _fit_split(
    trials: Trials, plan: Plan, effects: bool, split: Split
) -> tuple[HeldOut, tuple[int, ...], bool]:
    train, test = divide(trials, split)
    fit = learn(train, plan, effects=effects)
    return apply_fit(fit, train, test, plan), fit.screened, fit.converged


def _model_split(trials: Trials, plan: Plan, item: tuple[Split, Sequence[int]]) -> HeldOut:
    return model_outcomes(*divide(trials.with_candidates(item[1]), item[0]), plan)


def _assemble(trials: Trials, splits: list[Split], pieces: Sequence[HeldOut]) -> HeldOut:
    """Put each split's results back in the patients' order."""

    def whole(name: str, index: int) -> NDArray:
        studies = (index,) if name == "y" else trials.pairs[index].studies
        first, size = getattr(pieces[0], name)[index], len(trials.of(studies))
        array = np.empty((len(splits) // N_FOLDS, size, *first.shape[1:]), dtype=first.dtype)
        for k, (split, piece) in enumerate(zip(splits, pieces, strict=True)):
            array[k // N_FOLDS, held_out(split, studies)] = getattr(piece, name)[index]
        return array

    parts = vars(pieces[0]).items()
    return HeldOut(**{name: [whole(name, k) for k in range(len(part))] for name, part in parts})


def fold_splits(trials: Trials, seed: int, repeats: int) -> list[Split]:
    """The folds of each repeat, stratified by study and arm."""
    splits: list[Split] = []
    for repeat in range(repeats):
        folds = [
            assign_folds(study.arm, N_FOLDS, np.random.default_rng([seed, repeat + 1]), study.group)
            for study in trials.studies
        ]
        if any(pair.others for pair in trials.pairs):  # or small studies would all fill the first
            folds = [(own + k) % N_FOLDS for k, own in enumerate(folds)]
        splits += [[f == fold for f in folds] for fold in range(N_FOLDS)]
    return splits


def cross_fit(
    trials: Trials, plan: Plan, splits: list[Split], n_jobs: int | None, *, effects: bool = False
) -> CrossFit:
    """Refit everything without each fold, and apply it to that fold."""
    results = run_all(partial(_fit_split, trials, plan, effects), splits, n_jobs, "Cross-fitting")
    held, screened, converged = zip(*results, strict=True)
    return CrossFit(splits, list(screened), _assemble(trials, splits, held), converged.count(False))


def cross_fit_outcomes(
    trials: Trials,
    plan: Plan,
    splits: list[Split],
    screened: Sequence[Sequence[int]],
    n_jobs: int | None,
) -> HeldOut:
    """Out-of-fold outcomes and arm means alone, with the candidates screened in each split."""
    items = list(zip(splits, screened, strict=True))
    pieces = run_all(partial(_model_split, trials, plan), items, n_jobs, "Outcome models")
    return _assemble(trials, splits, pieces)
