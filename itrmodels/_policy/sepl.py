"""A rule from its contrasts alone, before any donor's rule pulls on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import assign_folds
from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import Grid, Settings
from itrmodels._arrays.study import Trials
from itrmodels._cate.effect import Effect
from itrmodels._cate.model import Part
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._nuisance.outcome import OutcomeModel
from itrmodels._policy.presets import PRESETS
from itrmodels._policy.problem import Contrasts, Problem
from itrmodels._policy.tuning import Curve, Search, default_grid
from itrmodels._solver.kernels import Decision, FeatureMap, learn_scales
from itrmodels._solver.rule_classes import Smooth, Space, Trees
from itrmodels._solver.solver import FINAL_TOLERANCE, TUNING_TOLERANCE, Geometry
from itrmodels._solver.tree_search import Shape


@dataclass(frozen=True)
class LearnedRule:
    """A fitted rule and its tuning. The kappas are keyed by donor.

    ``joined`` are the donors whose patients are in the model that its contrasts came from.
    ``scarce`` is the side, 1 or -1, on which a budget binds. It ``is_reweighted`` if fairness
    changed it.
    """

    decision: Decision
    lam: float
    kappa: dict[int, float]
    kappa_cross: dict[int, float]
    curves: tuple[Curve, ...]
    converged: bool
    reliability: float | None
    outcome: OutcomeModel | None
    effect: Effect | None = None
    joined: tuple[int, ...] = ()
    scarce: int = 0
    is_reweighted: bool = False

    @property
    def pulled(self) -> list[int]:
        """The donors toward whose rules it leans."""
        return [d for d in self.kappa if self.kappa[d] or self.kappa_cross[d]]

    @property
    def lenders(self) -> list[int]:
        """The donors from which it took anything."""
        return [d for d in self.kappa if d in self.joined or self.kappa[d] or self.kappa_cross[d]]


@dataclass(frozen=True)
class Working:
    """A rule, with the problem and the setting that gave it, for the steps that follow.

    ``price`` is what a budget adds to the plus arm's.
    """

    rule: LearnedRule
    sample: TwoArmSample
    problem: Problem
    setting: NDArray
    cv: int
    price: float = 0.0

    @cached_property
    def fold_decisions(self) -> list[Decision]:
        """The rule refitted without each tuning fold."""
        settings = np.tile(self.setting, (self.cv, 1))
        problem = replace(self.problem, signed=self.problem.signed - self.price)
        solved = problem.solve(settings, np.arange(self.cv), TUNING_TOLERANCE)
        return [solved.decision(fold) for fold in range(self.cv)]


def final_decision(problem: Problem, setting: NDArray) -> tuple[Decision, bool]:
    """One setting solved on all rows, and whether the solver converged."""
    solved = problem.solve(setting[None], np.array([-1]), FINAL_TOLERANCE)
    return solved.decision(0), solved.converged


def fit_separate(
    trials: Trials,
    index: int,
    settings: Settings,
    imputer: CovariateImputer | None,
    parts: Sequence[Part],
) -> Working:
    """Steps (i) to (iii) of Algorithm 1. Unless ``parts`` borrow, this is the SepL rule."""
    pair = trials.pairs[index]
    sample = TwoArmSample.from_pair(trials, pair)
    contrasts = PRESETS[settings.preset].contrasts(
        sample, settings, settings.cost_difference(pair), parts
    )
    space, features = _space(sample, contrasts, settings, imputer)
    # Folds belong to the study, so a patient who serves two rules is held out from both.
    folds = np.concatenate(
        [
            assign_folds(study.arm, settings.cv, np.random.default_rng(settings.seed), study.group)
            for study in (trials.studies[k] for k in pair.studies)
        ]
    )[pair.members(trials.population(index))]
    problem = Problem(features, sample.weight, contrasts.value, folds, contrasts, space)
    donors = parts[-1].donors if parts else ()

    def tuned(problem: Problem, grid: Grid) -> Working:
        search = Search(settings, np.zeros(1))
        search.tune(problem, contrasts.value, 0, grid, "lam")
        decision, converged = final_decision(problem, search.setting)
        rule = LearnedRule(
            decision=decision,
            lam=float(search.setting[0]),
            kappa={},
            kappa_cross={},
            curves=tuple(search.curves),
            converged=search.converged and converged and all(part.converged for part in parts),
            reliability=contrasts.precision.reliability if contrasts.precision else None,
            outcome=contrasts.outcome,
            effect=contrasts.effect(0.0, imputer),
            joined=donors,
        )
        return Working(rule, sample, problem, search.setting, settings.cv)

    grid, given = default_grid("lam", problem, settings), settings.lam.get(index)
    if isinstance(space, Trees) or not PRESETS[settings.preset].reads_effects:
        return tuned(problem, given or grid)
    # The labels are chosen on the default grid, so that passing a fit's lam back repeats its rule.
    best = tuned(problem, grid)
    if sharpened := contrasts.sharpened(best.rule.decision(sample.patients.x)):
        sharper = replace(best, problem=replace(problem, contrasts=sharpened))
        if _held_out_value(sharper) > _held_out_value(best):
            decision, converged = final_decision(sharper.problem, best.setting)
            rule = replace(
                best.rule, decision=decision, converged=best.rule.converged and converged
            )
            best = replace(sharper, rule=rule)
    return tuned(best.problem, given) if given else best


def _held_out_value(working: Working) -> float:
    """The sum of the contrasts of the patients whom the rule of the other folds treats."""
    problem, x, value = working.problem, working.sample.patients.x, 0.0
    for fold, decision in enumerate(working.fold_decisions):
        rows = problem.folds == fold
        value += (problem.mass * problem.signed)[rows] @ (decision(x[rows]) >= 0)
    return value


def _space(
    sample: TwoArmSample, contrasts: Contrasts, settings: Settings, imputer: CovariateImputer | None
) -> tuple[Space, NDArray]:
    """The plan's class of rules, and the patients' features in it."""
    x = sample.patients.x
    if settings.kernel == "tree":
        advantage = (sample.weight * contrasts.value)[:, None]
        return Trees(
            Shape.of(x, advantage, settings.categories, settings.max_depth, settings.min_leaf),
            imputer,
        ), x
    feature_map = FeatureMap.linear(x, sample.weight, settings.standardize)
    lasso = settings.l1_ratio
    if settings.kernel == "rbf":
        emphasis, lasso = contrasts.emphasis, 0.0
        if settings.l1_ratio:
            emphasis = _selected(sample, contrasts, settings.l1_ratio, feature_map)
        feature_map = feature_map.curved(x, settings.sigma, PRESETS[settings.preset].rank, emphasis)
    features = feature_map(x)
    geometry = Geometry.of(features, rotate=lasso == 0)
    return Smooth(replace(feature_map, imputer=imputer), geometry, lasso), features


def _selected(
    sample: TwoArmSample, contrasts: Contrasts, share: float, scaling: FeatureMap
) -> NDArray:
    """Each term's weight in the kernel's distance, of which the largest is 1 and some are 0."""
    scales = learn_scales(
        sample.patients.x, contrasts.value, sample.weight, contrasts.resolution, share
    )
    scales /= np.where(scales > 0, scaling.inverse_scale, 1)
    return scales / (scales.max(initial=0) or 1.0)
