"""Applying a fit to patients whom it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.pipeline import Fit
from itrmodels.nuisance.outcome import OutcomeModel, fit_outcome
from itrmodels.nuisance.repair import fit_repairs, repaired
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import Sample
from itrmodels.trials.strata import means_by
from itrmodels.trials.study import Study, Trials

MIN_OBSERVED = 5


@dataclass(frozen=True)
class HeldOut:
    """Results for held-out patients. Each rule's cover every arm of its studies, in turn.

    ``y`` is each study's outcome after repair. By rule, ``means`` has the minus and the plus
    arm's, ``plus`` marks who is recommended the plus arm, and ``effect`` is its expected advantage.
    Where the fit has a decision among more arms, ``chosen`` is ``plus`` as that would have it.
    """

    y: Sequence[NDArray]
    means: Sequence[NDArray]
    plus: Sequence[NDArray] = ()
    effect: Sequence[NDArray] = ()
    chosen: Sequence[NDArray] = ()


def has_outcomes(patients: Study, arms: Sequence[int], least: int) -> bool:
    """Whether each arm has at least ``least`` patients, or groups, with an observed outcome."""
    observed = ~np.isnan(patients.y)
    return all(patients.count_units(observed & (patients.arm == arm)) >= least for arm in arms)


def outcome_model(train: Trials, index: int, plan: Plan) -> OutcomeModel | None:
    """A model of one rule's observed outcomes in repaired trials; None if an arm has none."""
    pair = train.pairs[index]
    if not has_outcomes(train.population(index), pair.arms, 1):
        return None
    sample = Sample.of(train, pair)
    return fit_outcome(sample.take(~np.isnan(sample.patients.y)).levelled(), plan.outcome_model)


def study_levels(model: OutcomeModel, train: Trials, index: int) -> NDArray:
    """For each study, how far its outcomes lie above the model of a pooled rule."""
    sample = Sample.of(train, train.pairs[index])
    sample = sample.take(~np.isnan(sample.patients.y))
    means, patients = model.predict(sample.patients), sample.patients
    residual = patients.y - np.where(sample.sign > 0, means[:, 1], means[:, 0])
    source = (
        np.full(len(sample), train.pairs[index].study)
        if patients.source is None
        else patients.source
    )
    return means_by(source, residual, sample.mass / sample.probability, len(train.studies))


def _means(
    train: Trials, test: Trials, plan: Plan, known: Sequence[OutcomeModel | None]
) -> list[NDArray]:
    means = []
    for index, model in enumerate(known):
        patients = test.population(index)
        if len(patients) and (model := model or outcome_model(train, index, plan)):
            means.append(model.predict(patients))
            if patients.source is not None:
                means[-1] += study_levels(model, train, index)[patients.source, None]
        else:
            means.append(np.full((len(patients), 2), np.nan))
    return means


def model_outcomes(train: Trials, test: Trials, plan: Plan) -> HeldOut:
    """The test patients' outcomes and arm means, from the training patients and no rule."""
    repairs = fit_repairs(train, plan)
    train, test = repaired(train, repairs), repaired(test, repairs)
    return HeldOut([s.y for s in test.studies], _means(train, test, plan, [None] * len(test.pairs)))


def recommendations(fit: Fit, test: Trials) -> list[NDArray]:
    """For each rule, which patients of its studies it gives the plus arm."""
    test = test.with_candidates(fit.screened)
    return [rule.decision(test.population(k).x) >= 0 for k, rule in enumerate(fit.rules)]


def joint_recommendations(fit: Fit, test: Trials) -> list[NDArray]:
    """The same, under the fit's decisions among more arms; empty if it has none."""
    found = recommendations(fit, test) if fit.choices else []
    test, layouts = test.with_candidates(fit.screened), test.layouts
    for choice in fit.choices:
        for study in layouts.get(choice.numbers, ()):
            for k, plus in choice.as_rules(test.studies[study].x).items():
                source = test.population(k).source
                found[k][slice(None) if source is None else source == study] = plus
    return found


def expected_effects(fit: Fit, test: Trials) -> list[NDArray]:
    """For each rule, the plus arm's expected advantage in those patients."""
    test = test.with_candidates(fit.screened)
    return [rule.effect(test.population(k).x) for k, rule in enumerate(fit.rules) if rule.effect]


def decisions_only(fit: Fit, test: Trials) -> HeldOut:
    """What the rules say of the test patients, without any outcome model."""
    plus, effect = recommendations(fit, test), expected_effects(fit, test)
    return HeldOut([], [], plus, effect, joint_recommendations(fit, test))


def apply_fit(fit: Fit, train: Trials, test: Trials, plan: Plan) -> HeldOut:
    """Everything that the fit says of the test patients."""
    plus, known = recommendations(fit, test), [rule.outcome for rule in fit.rules]
    effect, chosen = expected_effects(fit, test), joint_recommendations(fit, test)
    test = repaired(test.with_candidates(fit.screened), fit.repairs)
    if plan.pool or not all(known):
        train = repaired(train.with_candidates(fit.screened), fit.repairs)
    return HeldOut(
        [study.y for study in test.studies], _means(train, test, plan, known), plus, effect, chosen
    )
