"""Each patient's expected outcome under every arm."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.effect import Effect
from itrmodels.questions.network import Network
from itrmodels.scoring.proportions import outcome_range
from itrmodels.validation.analysis import Analysis

ANY_STUDY = -1


def expected(
    analysis: Analysis, network: Network, models: Sequence[Effect], x: NDArray, study: NDArray
) -> tuple[NDArray, NDArray]:
    """As (patient, arm), net of costs, at the level of each patient's ``study``.

    The rules' ``models`` give that level, and the ``network`` the differences between arms.
    For ``ANY_STUDY`` the level is the mean over the studies' patients. An arm that is not connected
    with the study's gets NaN. Also how far each patient's were moved to stay within range.
    """
    trials, plan = analysis.trials, analysis.plan
    charge = plan.charges(range(trials.n_arms), x)
    levels = plan.direction * network.levels(x)[:, : trials.n_arms] + charge
    anchors = np.array([trials.rules_of(k)[0] for k in range(len(trials.studies))])
    total, weight = np.zeros((2, *levels.shape))
    for rule in np.unique(anchors):
        arms, effect = list(trials.pairs[rule].arms), models[rule]
        is_connected = network.component[: trials.n_arms] == network.component[arms[0]]
        relative = levels - levels[:, arms].mean(axis=1, keepdims=True)
        for own in np.flatnonzero(anchors == rule).tolist():
            rows = (study == ANY_STUDY) | (study == own)
            share = len(trials.studies[own]) * is_connected
            middle = effect.model.means(effect.filled(x[rows]), own).mean(axis=1, keepdims=True)
            total[rows] += share * (relative[rows] + middle)
            weight[rows] += share
    found, moved = total / np.where(weight > 0, weight, np.nan), np.zeros(len(x))
    if bounds := outcome_range(trials.studies[0], plan):
        bottom, top = bounds
        # A patient's outcomes move together, as far as they can, so that their differences stay.
        low, high = np.fmin.reduce(found, axis=1), np.fmax.reduce(found, axis=1)
        moved = np.maximum(bottom - low, 0) - np.maximum(high - top, 0)
        found, moved = np.clip(found + moved[:, None], bottom, top), moved / (top - bottom)
    return found - charge, moved
