"""Each patient's expected outcome under every arm."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.questions.network import Network
from itrmodels.scoring.holdout import outcome_model, study_levels
from itrmodels.scoring.proportions import ceiling
from itrmodels.validation.analysis import Analysis

ANY_STUDY = -1


def expected(analysis: Analysis, network: Network, x: NDArray, study: NDArray) -> NDArray:
    """As (patient, arm), net of costs, at the level of each patient's ``study``.

    For ``ANY_STUDY`` that is the mean over the studies' patients. An arm that is not connected
    with the study's gets NaN.
    """
    trials, plan = analysis.trials, analysis.plan
    charge = plan.direction * np.array([plan.cost.get(arm, 0.0) for arm in range(trials.n_arms)])
    levels = plan.direction * network.levels(x) + charge
    anchors = np.array([trials.rules_of(k)[0] for k in range(len(trials.studies))])
    total, weight = np.zeros((2, *levels.shape))
    for rule in np.unique(anchors):
        arms, sizes = list(trials.pairs[rule].arms), (anchors == rule) * [*map(len, trials.studies)]
        counts = np.where(study == ANY_STUDY, sizes.sum(), sizes[study])
        if (rows := counts > 0).any():
            middle, offsets = _anchor(analysis, network, rule, x[rows])
            offset = np.where(study == ANY_STUDY, offsets @ sizes / sizes.sum(), offsets[study])
            shift = middle + offset[rows] - levels[rows][:, arms].mean(axis=1)
            share = np.outer(counts[rows], network.component == network.component[arms[0]])
            total[rows] += share * (levels[rows] + shift[:, None])
            weight[rows] += share
    found = total / np.where(weight > 0, weight, np.nan)
    return _within_range(found, ceiling(trials.everyone, plan)) - charge


def _anchor(analysis: Analysis, network: Network, rule: int, x: NDArray) -> tuple[NDArray, NDArray]:
    """The mean of a rule's two arms' outcomes, and how far each study lies above that."""
    effect, trials = network.effects[rule], analysis.complete
    model = effect.model
    if analysis.plan.outcome_model is not None:  # it needs columns that new patients may lack
        fitted = outcome_model(trials, rule, replace(analysis.plan, outcome_model=None))
        assert isinstance(fitted, AdaptiveModel)
        model = fitted
    middle = model.means(x if effect.filler is None else effect.filler(x)).mean(axis=1)
    if not trials.pairs[rule].others:
        return middle, np.zeros(len(trials.studies))
    return middle, study_levels(model, trials, rule)


def _within_range(found: NDArray, top: float | None) -> NDArray:
    """A patient's outcomes move together, as far as they can, so that their differences stay."""
    if top is None:
        return found
    low, high = np.fmin.reduce(found, axis=1), np.fmax.reduce(found, axis=1)
    move = np.maximum(-low, 0) - np.maximum(high - top, 0)
    return np.clip(found + move[:, None], 0, top)
