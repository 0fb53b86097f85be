"""Fitting the training patients' outcome model to new patients whose outcomes clearly differ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from itrmodels._arrays.folds import subsample_rows
from itrmodels._arrays.study import Study, Trials
from itrmodels._scores.aipw import cluster_df, cluster_sums
from itrmodels._scores.crossfit import HeldOut, Split
from itrmodels._scores.estimates import square_freedom
from itrmodels._scores.scores import arm_means

_COLLINEAR = _LEAST_LEFT = 1e-9


@dataclass(frozen=True)
class BlockRegression:
    """Weighted least squares. Each of ``bases`` spans what its block adds to those before it.

    The bases are orthonormal, and they and ``response`` carry the ``root`` of each row's weight.
    """

    design: NDArray
    bases: list[NDArray]
    response: NDArray
    root: NDArray
    group: NDArray | None

    @classmethod
    def fit(
        cls, blocks: Sequence[NDArray], response: NDArray, weight: NDArray, group: NDArray | None
    ) -> "BlockRegression":
        """Columns may be constant or collinear."""
        root, bases = np.sqrt(weight), [np.empty((len(weight), 0))]
        for block in blocks:
            columns, earlier = root[:, None] * block, np.hstack(bases)
            columns /= _lengths(columns)
            for _ in range(2):  # once leaves rounding errors along the earlier blocks
                columns -= earlier @ (earlier.T @ columns)
            added, sizes, _ = np.linalg.svd(columns, full_matrices=False)
            bases.append(added[:, sizes > _COLLINEAR])
        return cls(np.hstack(blocks), bases[1:], root * response, root, group)

    def chance(self, block: int) -> float:
        """A block's p-value. What later blocks explain counts as noise, which is cautious."""
        return self._test(block, block + 1)[1]

    def shrunk_coefficients(self) -> NDArray:
        """Those of ``design``, with each block's part less what noise would explain of it."""
        fitted = np.zeros(len(self.root))
        for k, basis in enumerate(self.bases):
            ratio = self._test(k, len(self.bases))[0]
            fitted += (1 - 1 / max(ratio, 1)) * basis @ (basis.T @ self.response)
        unit = _lengths(self.design)
        return np.linalg.lstsq(self.design / unit, fitted / self.root, rcond=_COLLINEAR)[0] / unit

    def _test(self, block: int, n_fitted: int) -> tuple[float, float]:
        """A block's robust F ratio and p-value, with the noise that the first blocks leave."""
        basis, fitted = self.bases[block], np.hstack(self.bases[:n_fitted])
        explained, spare = ((basis.T @ self.response) ** 2).sum(), len(fitted) - fitted.shape[1]
        if not explained or spare < 1:
            return 0.0, 1.0
        left = self.response - fitted @ (fitted.T @ self.response)
        left /= np.maximum(1 - (fitted**2).sum(axis=1), _LEAST_LEFT)  # as if each row were left out
        errors, pull, freedom = basis * left[:, None], (basis**2).sum(axis=1, keepdims=True), spare
        if self.group is not None:
            errors = cluster_sums(errors, pull, self.group)
            freedom = cluster_df(np.sqrt(pull) * self.root[:, None], self.group)[0]
        # Rows without an event show no noise of their own, so it is at least that of all rows.
        evenly = (left @ left) * np.average(pull[:, 0], weights=self.root**2)
        ratio = explained / max((errors**2).sum(), evenly, 1e-20 * explained)
        return ratio, special.fdtrc(square_freedom(errors), freedom, ratio)


def _lengths(columns: NDArray) -> NDArray:
    length = np.linalg.norm(columns, axis=0)
    return np.where(length > 0, length, 1)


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
    return rows[subsample_rows(_MAX_ROWS, len(rows))]


def _mass(patients: Study) -> NDArray:
    mass = patients.weight * patients.target_weight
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
    terms, arm = np.vstack([old.baseline_terms, new.baseline_terms]), np.r_[old.arm, new.arm]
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
        level, *rest = _blocks(new.baseline_terms[rows], arm, len(others))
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
