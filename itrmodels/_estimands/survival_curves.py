"""Cross-fitted AIPW survival curves under a rule and under each of its arms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._nuisance.censoring import CensoredOutcomeModel
from itrmodels._nuisance.imputation import ImputationModel
from itrmodels._scores.crossfit import N_FOLDS, CrossFit
from itrmodels._scores.estimates import UncertainEstimates, estimate_quantities
from itrmodels._scores.few_events import EventCounts
from itrmodels._scores.scores import MINUS, PLUS, RULE, AIPWScores, scored_rows
from itrmodels._validation.analysis import Analysis

_N_TIMES = 40
SHOWN = [RULE, MINUS, PLUS]  # each policy's value is the quantity with its number


@dataclass(frozen=True)
class SurvivalCurves:
    """A rule's quantities at each of ``times``, for the outcome of not having had the event.

    ``follow_up`` is each patient's observed time. ``follows`` is (patient, curve), and has the
    share of the repeats in which the patient received the arm of that curve's policy.
    """

    times: NDArray
    estimates: list[UncertainEstimates]
    events: list[EventCounts]
    follow_up: NDArray
    follows: NDArray

    def at_risk(self, time: float) -> NDArray:
        """Return by curve the number of patients who are still followed and free of any event."""
        return (self.follow_up >= time) @ self.follows


def _cross_fit_survival(
    analysis: Analysis, number: int, cross_fit: CrossFit, arms: Sequence[int], times: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the out-of-fold pseudo-outcomes and modelled survival of the study with this number.

    They are (time, repeat, patient) and (time, repeat, patient, arm).
    """
    study = analysis.trials.studies[number]
    y = np.empty((len(times), len(cross_fit.splits) // N_FOLDS, len(study)))
    means = np.empty((*y.shape, 2))
    for k, (split, screened) in enumerate(zip(cross_fit.splits, cross_fit.screened, strict=True)):
        repeat = k // N_FOLDS
        is_test = split[number]
        patients = study.with_candidates(screened)
        imputation = ImputationModel.fit(patients.take(~is_test), analysis.settings)
        model = imputation.outcome_model
        assert isinstance(model, CensoredOutcomeModel)
        test = imputation.impute_covariates(patients.take(is_test))
        y[:, repeat, is_test] = model.pseudo_outcomes_at(test, times, "survival").T
        means[:, repeat, is_test] = np.transpose([model.survival(test, arm, times) for arm in arms])
    return y, means


def survival_curves(analysis: Analysis, cross_fit: CrossFit, index: int) -> SurvivalCurves:
    """Estimate a rule's quantities as ``evaluate()`` does, at a grid of times up to the horizon."""
    trials = analysis.trials
    pair = trials.pairs[index]
    settings = replace(analysis.settings, estimand="survival", cost={})
    assert settings.horizon is not None
    times = np.linspace(0, settings.horizon, _N_TIMES + 1)
    analysis = replace(analysis, settings=settings)
    by_study = [_cross_fit_survival(analysis, k, cross_fit, pair.arms, times) for k in pair.studies]
    y, means = (np.concatenate(arrays, axis=2) for arrays in zip(*by_study, strict=True))
    arms = analysis.preprocessing.arms
    aipw = AIPWScores.of_rule(trials, index, cross_fit.held_out, settings, arms)
    rows = scored_rows(trials, index, settings)
    weights = np.broadcast_to(aipw.weight, aipw.y.shape)
    estimates, events = [], []
    for time, y_at_time, means_at_time in zip(times, y, means, strict=True):
        at_time = replace(aipw, y=y_at_time[:, rows], means=means_at_time[:, rows])
        estimates.append(estimate_quantities(at_time))
        to_time = replace(settings, horizon=time)
        events.append(EventCounts.count(at_time, weights, to_time, estimates[-1].variance))
    follows = aipw.policies[..., SHOWN] == aipw.received[:, None]
    return SurvivalCurves(times, estimates, events, aipw.patients.y, follows.mean(axis=0))
