"""Cross-fitted survival curves under a rule and under each of its arms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Settings
from itrmodels._nuisance.censoring import CensoredOutcomeModel
from itrmodels._nuisance.imputation import ImputationModel
from itrmodels._scores.crossfit import N_FOLDS, CrossFit
from itrmodels._scores.estimates import Precise, measure
from itrmodels._scores.few_events import Events
from itrmodels._scores.scores import MINUS, PLUS, RULE, AIPWScores, scored_rows
from itrmodels._validation.analysis import Analysis

_TIMES = 40
SHOWN = [RULE, MINUS, PLUS]  # each policy's value is the quantity with its number


@dataclass(frozen=True)
class Curves:
    """At each of ``times``, a rule's quantities for not having had the event, and who is at risk.

    ``follows`` is (patient, curve), and for the rule marks those who got the arm it recommends.
    """

    times: NDArray
    estimates: list[Precise]
    events: list[Events]
    follow_up: NDArray
    follows: NDArray

    def at_risk(self, time: float) -> NDArray:
        """By curve, the number of patients who are still followed and free of any event."""
        return (self.follow_up >= time) @ self.follows


def _modelled(
    analysis: Analysis,
    done: CrossFit,
    index: int,
    arms: Sequence[int],
    settings: Settings,
    times: NDArray,
) -> tuple[NDArray, NDArray]:
    """One study's held-out stand-ins as (time, repeat, patient), and its two arms' means."""
    study = analysis.trials.studies[index]
    y = np.empty((len(times), len(done.splits) // N_FOLDS, len(study)))
    means = np.empty((*y.shape, 2))
    for k, (split, screened) in enumerate(zip(done.splits, done.screened, strict=True)):
        whole, held = study.with_candidates(screened), split[index]
        imputation = ImputationModel.fit(whole.take(~held), settings)
        assert isinstance(imputation.outcome_model, CensoredOutcomeModel)
        test = imputation.impute_covariates(whole.take(held))
        y[:, k // N_FOLDS, held] = imputation.outcome_model.pseudo_outcomes_at(
            test, times, "survival"
        ).T
        by_arm = [imputation.outcome_model.survival(test, arm, times) for arm in arms]
        means[:, k // N_FOLDS, held] = np.transpose(by_arm)
    return y, means


def survival_curves(analysis: Analysis, done: CrossFit, index: int) -> Curves:
    """The scores of ``evaluate``, at every time up to the horizon."""
    settings, pair = (
        replace(analysis.settings, estimand="survival", cost={}),
        analysis.trials.pairs[index],
    )
    assert settings.horizon is not None
    times = np.linspace(0, settings.horizon, _TIMES + 1)
    by_study = [
        _modelled(analysis, done, study, pair.arms, settings, times) for study in pair.studies
    ]
    y, means = (np.concatenate(own, axis=2) for own in zip(*by_study, strict=True))
    cohort = AIPWScores.of_rule(
        analysis.trials, index, done.held, settings, analysis.preprocessing.arms
    )
    rows = scored_rows(analysis.trials, index, settings)
    masses = np.broadcast_to(cohort.mass, cohort.y.shape)
    estimates, events = [], []
    for time, outcome, modelled in zip(times, y, means, strict=True):
        now = replace(cohort, y=outcome[:, rows], means=modelled[:, rows])
        estimates.append(measure(now, masses, True, None, 0))
        events.append(
            Events.count(now, masses, replace(settings, horizon=time), estimates[-1].variance)
        )
    follows = cohort.policies[..., SHOWN] == cohort.received[:, None]
    return Curves(times, estimates, events, cohort.patients.y, follows.mean(axis=0))
