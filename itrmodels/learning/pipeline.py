"""The whole fit, from study arrays to rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from itrmodels.effects.effect import Effect
from itrmodels.effects.linking import EffectModel
from itrmodels.learning.budget import within_budget
from itrmodels.learning.fusion import Fusion
from itrmodels.learning.presets import PRESETS
from itrmodels.learning.screening import rank_candidates
from itrmodels.learning.separate import LearnedRule, Working, fit_separate
from itrmodels.nuisance.repair import Repair, fit_repairs, repaired
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials


@dataclass(frozen=True)
class Fit:
    """The rules, the candidates that the screen added to their terms, and the repairs."""

    rules: tuple[LearnedRule, ...]
    screened: tuple[int, ...]
    repairs: tuple[Repair, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every solve, those for tuning included, reached its tolerance."""
        return all(rule.converged for rule in self.rules)

    @property
    def kernel(self) -> str:
        """The class of the rules, which ``kernel="auto"`` leaves to the data."""
        return self.rules[0].decision.kind

    def freeze(self, plan: Plan) -> Plan:
        """The plan with the kernel and every tuning parameter fixed as they were chosen here."""

        def by_link(parameter: str) -> dict:
            return {
                (index, donor): (value,)
                for index, rule in enumerate(self.rules)
                for donor, value in getattr(rule, parameter).items()
            }

        lam = {index: (rule.lam,) for index, rule in enumerate(self.rules)}
        kappa, cross = by_link("kappa"), by_link("kappa_cross")
        apart = frozenset(key for key in cross if key[1] not in self.rules[key[0]].joined)
        return replace(
            plan, kernel=self.kernel, lam=lam, kappa=kappa, kappa_cross=cross, apart=apart
        )


def learn(trials: Trials, plan: Plan) -> Fit:
    """Screen, repair, fit the rules and hold them to any budget. Propensities must be filled in."""
    screened = []
    if plan.screen:
        ranked = rank_candidates(repaired(trials, fit_repairs(trials, plan)))[0]
        screened = sorted(ranked[: plan.screen].tolist())
    trials = trials.with_candidates(screened)
    repairs = fit_repairs(trials, plan)
    trials = repaired(trials, repairs)
    model, preset = EffectModel(trials, plan), PRESETS[plan.preset]
    if plan.kernel == "auto":
        fitted = _simpler_unless_worse(
            *(fit_rules(model, replace(plan, kernel=k), repairs) for k in ("linear", "rbf"))
        )
    else:
        fitted = fit_rules(model, plan, repairs)
    rules = [
        within_budget(
            own,
            plan.budget.get(pair.minus, 1.0),
            plan.budget.get(pair.plus, 1.0),
            preset.trims_trees,
        )
        if plan.budget
        else own.rule
        for own, pair in zip(fitted, trials.pairs, strict=True)
    ]
    if not preset.reads_effects:
        effects = fit_effects(model, replace(plan, kernel=rules[0].decision.kind), repairs)
        rules = [replace(rule, effect=effect) for rule, effect in zip(rules, effects, strict=True)]
    return Fit(tuple(rules), tuple(screened), repairs)


def fit_effects(model: EffectModel, plan: Plan, repairs: Sequence[Repair]) -> list[Effect]:
    """The effects that the default preset gives, for rules that were learned without them."""
    plan = replace(plan, preset="default", lam={}, l1_ratio=0.0)
    return [own.rule.effect for own in fit_rules(model, plan, repairs) if own.rule.effect]


def fit_rules(model: EffectModel, plan: Plan, repairs: Sequence[Repair]) -> list[Working]:
    """Each rule from its contrasts, and then with its donors' rules."""
    trials, reads = model.trials, PRESETS[plan.preset].reads_effects
    fillers = [repairs[pair.study].terms if repairs else None for pair in trials.pairs]

    @cache  # a donor's SepL rule is fitted only if some rule asks for it
    def alone(index: int) -> Working:
        parts = [model.alone(index)] if reads else []
        return fit_separate(trials, index, plan, fillers[index], parts)

    def with_patients(index: int) -> Working:
        joined = model.joined(index) if reads and plan.method == "IntLF" else None
        if joined is None:
            return alone(index)
        in_full = (trials.pairs[index].patients(trials).fusion >= 1).all()
        parts = [joined] if in_full else [model.alone(index), joined]
        return fit_separate(trials, index, plan, fillers[index], parts)

    rules = range(len(trials.pairs))
    if plan.method == "SepL":
        return [alone(index) for index in rules]
    return [Fusion(trials, plan, index, with_patients(index), alone).fit() for index in rules]


def _simpler_unless_worse(linear: list[Working], curved: list[Working]) -> list[Working]:
    """The linear rules, unless the curved ones clearly do better on held-out patients."""
    gain = bar = 0.0
    for straight, bent in zip(linear, curved, strict=True):
        x, folds, mass = bent.sample.patients.x, bent.problem.folds, bent.sample.mass
        change = np.zeros(len(x))
        for fold, (f, g) in enumerate(
            zip(straight.fold_decisions, bent.fold_decisions, strict=True)
        ):
            change[folds == fold] = (g(x[folds == fold]) >= 0) * 1.0 - (f(x[folds == fold]) >= 0)
        gain += mass @ (change * bent.problem.signed)
        bar += mass.sum() * bent.problem.contrasts.clear_gain(change)
    return curved if gain > bar else linear
