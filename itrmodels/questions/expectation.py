"""Each patient's expected outcome under every arm."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.questions.network import Network
from itrmodels.scoring.holdout import outcome_model, study_levels
from itrmodels.scoring.proportions import outcome_range
from itrmodels.validation.analysis import Analysis

ANY_STUDY = -1
_RISKS = 0.01, 0.99  # a pooled model is linear, and may leave the range


def expected(
    analysis: Analysis, network: Network, x: NDArray, study: NDArray
) -> tuple[NDArray, NDArray]:
    """As (patient, arm), net of costs, at the level of each patient's ``study``.

    For ``ANY_STUDY`` that is the mean over the studies' patients. An arm that is not connected
    with the study's gets NaN. Also how far each patient's were moved to stay within range.
    """
    trials, plan = analysis.trials, analysis.plan
    charge = plan.charges(range(trials.n_arms), x)
    levels = plan.direction * network.levels(x)[:, : trials.n_arms] + charge
    anchors = np.array([trials.rules_of(k)[0] for k in range(len(trials.studies))])
    total, weight = np.zeros((2, *levels.shape))
    for rule in np.unique(anchors):
        arms, middle = list(trials.pairs[rule].arms), _Middle.of(analysis, network, rule, x)
        is_connected = network.component[: trials.n_arms] == network.component[arms[0]]
        relative = levels - levels[:, arms].mean(axis=1, keepdims=True)
        for own in np.flatnonzero(anchors == rule).tolist():
            rows = (study == ANY_STUDY) | (study == own)
            share = len(trials.studies[own]) * is_connected
            total[rows] += share * (relative[rows] + middle.in_study(own, rows)[:, None])
            weight[rows] += share
    found, moved = total / np.where(weight > 0, weight, np.nan), np.zeros(len(x))
    if bounds := outcome_range(trials.studies[0], plan):
        bottom, top = bounds
        # A patient's outcomes move together, as far as they can, so that their differences stay.
        low, high = np.fmin.reduce(found, axis=1), np.fmax.reduce(found, axis=1)
        moved = np.maximum(bottom - low, 0) - np.maximum(high - top, 0)
        found, moved = np.clip(found + moved[:, None], bottom, top), moved / (top - bottom)
    return found - charge, moved


@dataclass(frozen=True)
class _Middle:
    """The mean of a rule's two arms' outcomes: the model's, for the patients ``asked`` about.

    Where the rule is pooled, each study lies ``above`` the model, and its own patients' are
    ``fitted``. ``top`` is the ceiling of an outcome that has one.
    """

    asked: NDArray
    above: NDArray | None = None
    fitted: Callable[[int], NDArray] | None = None
    top: float | None = None

    @classmethod
    def of(cls, analysis: Analysis, network: Network, rule: int, x: NDArray) -> "_Middle":
        effect, trials = network.effects[rule], analysis.complete
        model = effect.model
        if analysis.plan.outcome_model is not None:  # it needs columns that new patients may lack
            fitted = outcome_model(trials, rule, replace(analysis.plan, outcome_model=None))
            assert isinstance(fitted, AdaptiveModel)
            model = fitted
        asked = model.means(x if effect.filler is None else effect.filler(x)).mean(axis=1)
        if not trials.pairs[rule].others:
            return cls(asked)
        bounds = outcome_range(analysis.trials.studies[0], analysis.plan)
        return cls(
            asked,
            study_levels(model, trials, rule),
            lambda study: model.predict(trials.studies[study]).mean(axis=1),
            bounds[1] if bounds and bounds[0] == 0 else None,
        )

    def in_study(self, study: int, rows: NDArray) -> NDArray:
        """A bounded outcome moves on the logit scale, so that it can reach a low study's mean."""
        from scipy.optimize import brentq

        asked, top = self.asked[rows], self.top
        if self.above is None or self.fitted is None or not rows.any():
            return asked
        if not top:
            return asked + self.above[study]
        fitted = self.fitted(study)
        mean = np.clip((fitted.mean() + self.above[study]) / top, 1e-9, 1 - 1e-9)
        own, asked = (logit(np.clip(values / top, *_RISKS)) for values in (fitted, asked))
        return top * expit(asked + brentq(lambda move: expit(own + move).mean() - mean, -40, 40))
