"""The best linear projection of patients' doubly robust scores on the terms."""

import numpy as np
from numpy.typing import NDArray

from itrmodels.scoring.aipw import cluster_df
from itrmodels.scoring.variance import Precise
from itrmodels.trials.folds import group_sums
from itrmodels.trials.study import varies

_SPARE_UNITS = 5  # patients, or groups, beyond the number of terms
_ENOUGH = 10  # patients behind a slope, from which its degrees of freedom soon reach the usual ones


def project(
    score: NDArray,
    x: NDArray,
    mass: NDArray,
    group: NDArray | None,
    compared: NDArray | bool = True,
) -> Precise:
    """Weighted least squares slopes, with jackknife variances: HC3, or CR3 for groups.

    A term that is constant, or that the others determine, gets NaN. Only the ``compared`` rows'
    scores hold an outcome, so only they give degrees of freedom. A slope that rests on one
    patient or group, as a rare label's may, has no variance that the data could show.
    """
    found = np.full((3, x.shape[1]), np.nan)
    used, root = np.flatnonzero(varies(x)), np.sqrt(mass)
    compared = np.broadcast_to(compared, len(x))
    if not len(used) or compared.sum() < len(used) + _SPARE_UNITS:
        return Precise(*found)
    scale = x[:, used].std(axis=0)
    z = (x[:, used] - np.average(x[:, used], axis=0, weights=mass)) / scale
    design = root[:, None] * np.column_stack([np.ones(len(x)), z])
    left, values, right = np.linalg.svd(design, full_matrices=False)
    rank = values > 1e-9 * values[0]
    left, back = left[:, rank], right[rank].T / values[rank]
    coef = left.T @ (root * score)
    residual = root * score - left @ coef
    pulls = root[:, None] * left @ back[1:].T  # of each row's score on each slope
    # statsmodels has no CR3, and its HC3 divides by zero at a category with one patient.
    if group is None:
        spare = 1 - (left**2).sum(axis=1)
        moves = left * (residual / np.maximum(spare, 1e-8))[:, None]
        few = np.maximum(np.minimum(_units(pulls), _units(pulls[compared])) - 1, 1)
        freedom = np.minimum(compared.sum() - rank.sum(), few * np.maximum(few / _ENOUGH, 1))
        is_lone = (pulls[spare < 1e-8] ** 2).sum(axis=0) > (pulls**2).sum(axis=0) / 2
    else:
        moves, order = group_sums(left * residual[:, None], group), np.argsort(group, kind="stable")
        for move, own in zip(
            moves,
            np.split(left[order], np.unique(group[order], return_index=True)[1][1:]),
            strict=True,
        ):
            move[:] = np.linalg.solve((1 + 1e-8) * np.eye(len(move)) - own.T @ own, move)
        freedom = cluster_df(np.abs(compared[:, None] * pulls), group)
        is_lone = _units(np.sqrt(group_sums(pulls**2, group))) < 1.5
    found[:, used] = (
        (back @ coef)[1:] / scale,
        ((moves @ back.T) ** 2).sum(axis=0)[1:] / scale**2,
        freedom,
    )
    found[1, used[is_lone]] = np.nan
    found[:, used[(right[~rank, 1:] ** 2).sum(axis=0) > 1e-8]] = np.nan
    return Precise(*found)


def _units(pulls: NDArray) -> NDArray:
    """For each slope, the number of equal pulls that would make its variance as uncertain."""
    return (pulls**2).sum(axis=0) ** 2 / np.maximum((pulls**4).sum(axis=0), 1e-300)


def across_studies(
    within: Precise, score: NDArray, x: NDArray, mass: NDArray, study: NDArray
) -> Precise:
    """The pooled slopes, allowing for slopes that vary between the studies.

    Their variance is the jackknife's over studies, unless that ``within`` them is larger, as in
    the modified Hartung-Knapp method. They have one degree of freedom less than the studies.
    """
    between = project(score, x, mass, study)
    df = np.minimum(within.freedom, len(np.unique(study)) - 1)
    return Precise(
        within.estimate,
        np.where(np.isnan(within.variance), np.nan, np.fmax(within.variance, between.variance)),
        df,
    )
