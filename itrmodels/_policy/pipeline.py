"""The whole fit, from study arrays to rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Trials
from itrmodels._cate.model import EffectModel
from itrmodels._nuisance.imputation import (
    ImputationModel,
    fit_imputations,
    impute_trials,
    imputer_for,
)
from itrmodels._policy.constraints import binding, fairest, held_out_choices, within_budget
from itrmodels._policy.fusion import Fusion
from itrmodels._policy.multi_arm import Choice, choose
from itrmodels._policy.presets import PRESETS
from itrmodels._policy.screening import rank_candidates
from itrmodels._policy.sepl import LearnedRule, Working, fit_separate


@dataclass(frozen=True)
class Fit:
    """The rules, the candidates that the screen added to their terms, and the repairs.

    ``choices`` are the decisions among more than two arms that the rules do not make themselves.
    """

    rules: tuple[LearnedRule, ...]
    screened: tuple[int, ...]
    imputations: tuple[ImputationModel, ...] = ()
    choices: tuple[Choice, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every solve, those for tuning included, reached its tolerance."""
        return all(rule.converged for rule in self.rules)

    @property
    def kernel(self) -> str:
        """The class of the rules, which ``kernel="auto"`` leaves to the data."""
        return self.rules[0].decision.kind

    @property
    def widest_choices(self) -> list[Choice]:
        """Those that ``recommend`` follows: no other is for their rules and more."""
        sets = [set(choice.numbers) for choice in self.choices]
        return [c for c in self.choices if not any(set(c.numbers) < other for other in sets)]

    def freeze(self, settings: Settings) -> Settings:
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
            settings,
            kernel=self.kernel,
            lam=lam,
            kappa=kappa,
            kappa_cross=cross,
            separately_fitted=apart,
        )


def learn(trials: Trials, settings: Settings, *, effects: bool = False) -> Fit:
    """Screen, impute, fit the rules and hold them to any budget. Propensities must be filled in.

    The paper's rules come without ``effects``, unless those are asked for or a decision needs them.
    """
    settings, screened = settings.for_resample(trials), []
    if settings.screen:
        ranked = rank_candidates(impute_trials(trials, fit_imputations(trials, settings)))[0]
        screened = sorted(ranked[: settings.screen].tolist())
    trials = trials.with_candidates(screened)
    imputations = fit_imputations(trials, settings)
    trials = impute_trials(trials, imputations)
    model = EffectModel(trials, settings)
    free, held = _free_and_held(model, settings, imputations)
    modelled = free
    needs_effects = effects or settings.budget or (settings.kernel == "tree" and trials.n_arms > 2)
    if needs_effects and not PRESETS[settings.preset].reads_effects:
        modelled = modelled_rules(
            model, replace(settings, kernel=free[0].rule.decision.kind), imputations
        )
    unlimited, rules = (
        [replace(a.rule, effect=b.rule.effect) for a, b in zip(own, modelled, strict=True)]
        for own in (free, held)
    )
    choices = choose(trials, settings, imputations, unlimited, modelled)
    return Fit(tuple(rules), tuple(screened), imputations, tuple(choices))


def _free_and_held(
    model: EffectModel, settings: Settings, imputations: Sequence[ImputationModel]
) -> tuple[list[Working], list[Working]]:
    """The rules without any budget, and within it. Each set has the kernel that suits it."""
    kernels = ("linear", "rbf") if settings.kernel == "auto" else (settings.kernel,)
    plans = [replace(settings, kernel=kernel) for kernel in kernels]
    by_kernel = [fit_rules(model, own, imputations) for own in plans]
    if settings.fair:
        by_kernel = [
            [fairest(working, model, k, own) for k, working in enumerate(rules)]
            for rules, own in zip(by_kernel, plans, strict=True)
        ]
    shares = [settings.budget_shares(pair) for pair in model.trials.pairs]
    free = held = _simpler_unless_worse(by_kernel, [(1.0, 1.0)] * len(shares))
    if settings.budget and any(map(binding, free, shares)):
        by_kernel = [
            [within_budget(working, k, shares[k], own) for k, working in enumerate(rules)]
            for rules, own in zip(by_kernel, plans, strict=True)
        ]
        held = _simpler_unless_worse(by_kernel, shares)
    return free, held


def modelled_rules(
    model: EffectModel, settings: Settings, imputations: Sequence[ImputationModel]
) -> list[Working]:
    """The default preset's rules, whose effects serve those that were learned without any."""
    settings = replace(settings, preset="default", lam={}, l1_ratio=0.0)
    return fit_rules(model, settings, imputations)


def fit_rules(
    model: EffectModel, settings: Settings, imputations: Sequence[ImputationModel]
) -> list[Working]:
    """Each rule from its contrasts, and then with its donors' rules."""
    trials, reads = model.trials, PRESETS[settings.preset].reads_effects
    imputers = [imputer_for(trials, imputations, pair.studies) for pair in trials.pairs]

    @cache  # a donor's SepL rule is fitted only if some rule asks for it
    def alone(index: int) -> Working:
        parts = [model.alone(index)] if reads else []
        return fit_separate(trials, index, settings, imputers[index], parts)

    def with_patients(index: int) -> Working:
        joined = model.joined(index) if reads and settings.method == "IntLF" else None
        if joined is None:
            return alone(index)
        in_full = (trials.pairs[index].patients(trials).fusion_weight >= 1).all()
        parts = [joined] if in_full else [model.alone(index), joined]
        return fit_separate(trials, index, settings, imputers[index], parts)

    rules = range(len(trials.pairs))
    if settings.method == "SepL":
        return [alone(index) for index in rules]
    return [Fusion(trials, settings, index, with_patients(index), alone).fit() for index in rules]


def _simpler_unless_worse(
    by_kernel: Sequence[list[Working]], shares: Sequence[tuple[float, float]]
) -> list[Working]:
    """The first kernel's rules, unless a second's clearly do better on held-out patients."""
    gain = bar = 0.0
    for straight, bent, own in zip(*by_kernel, shares, strict=True) if by_kernel[1:] else ():
        change = 1.0 * held_out_choices(bent, own) - held_out_choices(straight, own)
        # Under a budget the two differ a little in their shares, which is no merit of either.
        price = bent.price if straight.price else 0.0
        gain += bent.problem.mass @ (change * (bent.problem.signed - price))
        bar += bent.sample.weight.sum() * bent.problem.contrasts.clear_gain(change)
    return by_kernel[int(gain > bar)]
