"""Fitting the training patients' outcome model to new patients whose outcomes clearly differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels.scoring.crossfit import Split
from itrmodels.scoring.holdout import HeldOut
from itrmodels.scoring.scores import arm_means
from itrmodels.scoring.stepwise import BlockRegression
from itrmodels.trials.folds import at_most
from itrmodels.trials.study import Study, Trials

# The correction grows from none to all of it as the difference goes over these standard errors.
_BEYOND_CHANCE = 3, 4
_MAX_ROWS = 2000  # a misfit that so many do not show adds about 1% to a variance
_ROWS_PER_COLUMN = 6  # a block is left out unless it has as many to be judged by


def recalibrated(
    train: Trials, test: Trials, held: HeldOut, splits: Sequence[Split]
) -> tuple[HeldOut, list[int]]:
    """``held`` with each fold's means corrected from the other folds, and the studies that changed.

    Both sets of trials are complete.
    """
    means, corrected = list(held.means), []
    present = [study for study, patients in enumerate(test.studies) if len(patients)]
    for study in present:
        old, new = train.studies[study], test.studies[study]
        by_arm = arm_means(test, test.rules_of(study), (study,), held)
        old = old.take(_some(np.arange(len(old))))
        arms, predicted = tuple(by_arm), np.column_stack([own[0] for own in by_arm.values()])
        change = np.zeros(predicted.shape)
        for fold in (split[study] for split in splits):
            others = _some(np.flatnonzero(~fold))
            chance = min(_chance_alike(old, new.take(others), arms) * len(present) * len(splits), 1)
            if extent := np.interp(-special.ndtri(chance / 2), _BEYOND_CHANCE, (0, 1)):
                change[fold] = extent * _correction(new, predicted, arms, others, fold)
        corrected += [study] * bool(change.any())
        for index in test.rules_of(study):
            means[index] = means[index] + change[:, list(map(arms.index, test.pairs[index].arms))]
    return replace(held, means=means), corrected


def _some(rows: NDArray) -> NDArray:
    return rows[at_most(_MAX_ROWS, len(rows))]


def _mass(patients: Study) -> NDArray:
    mass = patients.weight * patients.shift
    return mass / mass.mean()


def _blocks(terms: NDArray, arm: NDArray, n_rows: int) -> list[NDArray]:
    """The level, each arm's, prognosis and the effects, as far as ``n_rows`` can tell of them."""
    effects = (arm[:, :, None] * terms[:, None, :]).reshape(
        len(terms), arm.shape[1] * terms.shape[1]
    )
    further = [1.0 * arm, terms, terms**2, effects]
    supported = [block for block in further if _ROWS_PER_COLUMN * block.shape[1] <= n_rows]
    return [np.ones((len(terms), 1)), *supported]


def _chance_alike(old: Study, new: Study, arms: Sequence[int]) -> float:
    """Chow's test, block by block, that the outcome depends on arm and terms alike in both.

    It reads no outcome model, whose overfitting would set apart the patients it was fitted to.
    """
    terms, arm = np.vstack([old.baseline, new.baseline]), np.r_[old.arm, new.arm]
    blocks = _blocks(terms, arm[:, None] == arms, min(len(old), len(new)))
    is_new = np.arange(len(arm))[:, None] >= len(old)
    group = None if old.group is None or new.group is None else np.r_[-1 - old.group, new.group]
    regression = BlockRegression.fit(
        [np.hstack(blocks), *(is_new * block for block in blocks)],
        np.r_[old.y, new.y],
        np.r_[_mass(old), _mass(new)],
        group,
    )
    return len(blocks) * min(regression.chance(1 + k) for k in range(len(blocks)))


def _correction(
    new: Study, predicted: NDArray, arms: Sequence[int], others: NDArray, fold: NDArray
) -> NDArray:
    """What to add to each arm's mean in a fold, by regressing the others' residuals."""

    def blocks(rows: NDArray, given: NDArray | int) -> list[NDArray]:
        means = predicted[rows]
        arm = np.broadcast_to(np.reshape(given, (-1, 1)) == arms, means.shape)
        level, *rest = _blocks(new.baseline[rows], arm, len(others))
        prognosis = means.mean(axis=1, keepdims=True)
        return [level, prognosis, means[arm][:, None] - prognosis, *rest]

    known = new.take(others)
    residual = known.y - predicted[others][known.arm[:, None] == arms]
    regression = BlockRegression.fit(blocks(others, known.arm), residual, _mass(known), known.group)
    coef = regression.shrunk_coefficients()
    fitted = regression.design @ coef
    change = np.column_stack([np.hstack(blocks(fold, arm)) @ coef for arm in arms])
    # A regression that was fitted without an outlying patient may be far off for them.
    return np.clip(change, fitted.min() - np.ptp(fitted) / 2, fitted.max() + np.ptp(fitted) / 2)
