"""Whether held-out predictions of the effect sort patients by their true effect."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from itrmodels.scoring.aipw import cluster_df, cluster_sums
from itrmodels.scoring.scores import Cohort
from itrmodels.scoring.variance import Precise, pooled

SHARES = np.linspace(0, 1, 21)
# With no heterogeneity the rankings are noise that the folds share, each being trained on the
# others. The variance between repeats shows only part of that.
_BETWEEN = 2


@dataclass(frozen=True)
class Targeting:
    """One rule's results. ``summary`` is the AUTOC, the calibration slope and each group's effect.

    ``curve`` is the gain at each of ``SHARES``, ``predicted`` each group's mean prediction, and
    ``members`` how far each patient is in each group, as (repeat, patient, group).
    """

    summary: Precise
    curve: Precise
    predicted: NDArray
    members: NDArray


def _places(effect: NDArray, mass: NDArray, folds: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The share of a patient's fold with a higher prediction, and with one as high; and the gap
    from the fold's mean. Folds are ranked apart, as each has its own model."""
    start, stop, centered = np.empty((3, len(effect)))
    for fold in np.unique(folds):
        own = folds == fold
        size = np.abs(effect[own]).max() or 1.0
        which = np.unique(-np.round(effect[own] / size, 10), return_inverse=True)[1]
        edges = np.r_[0, np.bincount(which, mass[own]).cumsum()]
        start[own], stop[own] = edges[which] / edges[-1], edges[which + 1] / edges[-1]
        centered[own] = (effect[own] - np.average(effect[own], weights=mass[own])) * which.any()
    return start, np.maximum(stop, start + 1e-15), centered


def _one_repeat(
    score: NDArray, effect: NDArray, mass: NDArray, folds: NDArray, n_groups: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Estimates, and each patient's error and weight in them; and the groups' members."""
    start, stop, centered = _places(effect, mass, folds)

    def in_top(shares: NDArray) -> NDArray:  # tied patients count in part
        return np.clip((shares - start[:, None]) / (stop - start)[:, None], 0, 1)

    deviation = score - mass @ score
    # The area under the targeting curve weights the patient at share u by -log(u) - 1.
    area = (xlogy(start, start) - xlogy(stop, stop)) / (stop - start)
    autoc, spread = mass @ (area * deviation), mass @ centered**2 or np.nan
    slope = mass @ (centered * deviation) / spread
    member = np.diff(in_top(np.linspace(0, 1, n_groups + 1)), axis=1)[:, ::-1] * n_groups
    groups, top = (mass * score) @ member, in_top(SHARES)
    gains = (mass * score) @ top
    errors = np.column_stack(
        [
            area * deviation - autoc,
            centered * (deviation - slope * centered) / spread,
            member * (score[:, None] - groups),
            top * score[:, None] - gains,
        ]
    )
    weights = np.column_stack([np.abs(area), np.abs(centered), member, top])
    estimates = np.r_[autoc, slope, groups, gains]
    return estimates, mass[:, None] * errors, mass[:, None] * weights, member / n_groups


def targeting(cohort: Cohort, effect: NDArray, folds: NDArray, n_groups: int) -> Targeting:
    """``effect`` and ``folds`` are (repeat, patient)."""
    mass, group = cohort.mass / cohort.mass.sum(), cohort.patients.group
    estimates, variances, freedom, members = [], [], [], []
    for repeat in range(len(effect)):
        found, errors, weights, member = _one_repeat(
            cohort.contrast(repeat), effect[repeat], mass, folds[repeat], n_groups
        )
        if group is not None:
            weights *= cohort.compared[:, None]  # the other arms' groups add no outcomes
            errors = cluster_sums(errors, weights, group)
            freedom.append(cluster_df(weights, group))
        estimates.append(found)
        variances.append((errors**2).sum(axis=0))
        members.append(member)
    # A group's effect is a plain mean of its patients' scores, whichever patients it was given.
    between = np.full(len(estimates[0]), _BETWEEN)
    between[2 : 2 + n_groups] = 0
    whole = vars(pooled(np.array(estimates), np.array(variances), freedom, between)).values()
    summary, curve = (
        Precise(*(v[part] for v in whole))
        for part in (slice(2 + n_groups), slice(2 + n_groups, None))
    )
    predicted = np.einsum("rp,rpg->g", mass * effect, members) * n_groups / len(effect)
    return Targeting(summary, curve, predicted, np.array(members))
