"""SepL: one rule from its own study's patients."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from itrmodels.learning.kernels import Decision, FeatureMap
from itrmodels.learning.presets import PRESETS
from itrmodels.learning.problem import Problem
from itrmodels.learning.solver import FINAL_TOLERANCE, TUNING_TOLERANCE, Geometry
from itrmodels.learning.tuning import Curve, Search, default_grid
from itrmodels.nuisance.outcome import OutcomeModel
from itrmodels.trials.folds import assign_folds
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import Sample
from itrmodels.trials.study import Trials


@dataclass(frozen=True)
class LearnedRule:
    """A fitted rule and its tuning. The kappas are keyed by donor."""

    decision: Decision
    lam: float
    kappa: dict[int, float]
    kappa_cross: dict[int, float]
    curves: tuple[Curve, ...]
    converged: bool
    reliability: float | None
    outcome: OutcomeModel | None


@dataclass(frozen=True)
class Separate:
    """A SepL rule, with the working arrays that fusion starts from."""

    rule: LearnedRule
    sample: Sample
    feature_map: FeatureMap
    problem: Problem
    cv: int

    @cached_property
    def fold_decisions(self) -> list[Decision]:
        """The rule refitted without each tuning fold."""
        settings = np.full((self.cv, 1), self.rule.lam)
        solution = self.problem.solve(settings, np.arange(self.cv), TUNING_TOLERANCE)
        return list(map(self.feature_map.decision, solution.intercept, solution.coef.T))


def final_decision(problem: Problem, feature_map: FeatureMap, search: Search) -> Decision:
    """Solve the chosen setting on all rows."""
    solution = problem.solve(search.setting[None], np.array([-1]), FINAL_TOLERANCE)
    search.converged &= solution.converged
    return feature_map.decision(solution.intercept[0], solution.coef[:, 0])


def fit_separate(trials: Trials, index: int, plan: Plan) -> Separate:
    """Steps (i) to (iii) of Algorithm 1 for one rule."""
    pair = trials.pairs[index]
    study = trials.studies[pair.study]
    sample = Sample.of(trials, pair)
    x = sample.patients.x
    learn_map = partial(FeatureMap.learn, x, sample.mass, plan.kernel, plan.sigma, plan.standardize)
    feature_map = learn_map()
    features = feature_map(x)
    contrasts = PRESETS[plan.preset].contrasts(sample, features, plan)
    if contrasts.emphasis is not None:
        del features  # the largest array of a kernel fit
        feature_map = learn_map(contrasts.emphasis)
        features = feature_map(x)
    # Folds belong to the study, so a patient who serves two rules is held out from both.
    folds = assign_folds(study.arm, plan.cv, np.random.default_rng(plan.seed))
    problem = Problem(
        features,
        sample.mass,
        contrasts.value,
        folds[pair.members(study)],
        contrasts,
        Geometry.of(features, rotate=plan.l1_ratio == 0),
        plan.l1_ratio,
    )
    search = Search(plan, np.zeros(1))
    grid = plan.lam.get(index) or default_grid("lam", problem, plan)
    search.tune(problem, contrasts.value, 0, grid, "lam")
    rule = LearnedRule(
        final_decision(problem, feature_map, search),
        float(search.setting[0]),
        {},
        {},
        tuple(search.curves),
        search.converged,
        contrasts.precision.reliability if contrasts.precision else None,
        contrasts.model,
    )
    return Separate(rule, sample, feature_map, problem, plan.cv)
