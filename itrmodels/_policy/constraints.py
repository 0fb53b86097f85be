"""Rules under a constraint: a budget for one arm, or fairness between subgroups."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import means_by
from itrmodels._cate.model import EffectModel
from itrmodels._policy.model_contrasts import expected_regret
from itrmodels._policy.presets import PRESETS
from itrmodels._policy.sepl import Working, final_decision
from itrmodels._policy.tuning import Search, default_grid
from itrmodels._solver.kernels import Decision
from itrmodels._solver.rule_classes import Smooth, Trees
from itrmodels._solver.tree_search import Trimmer
from itrmodels._solver.trees import Tree

_DOUBLINGS, _HALVINGS, _WEAKENINGS = 60, 8, 20
ROUNDING = 1e-9


@dataclass(frozen=True)
class Limit:
    """The largest ``share`` of a rule's patients that may be on one ``side``, 1 or -1."""

    side: int
    share: float

    def allows(self, values: NDArray, mass: NDArray) -> bool:
        """Whether these decision values keep to it."""
        return np.average((values >= 0) == (self.side > 0), weights=mass) <= self.share + ROUNDING

    def shift(self, values: NDArray, mass: NDArray) -> float:
        """What to take from the values, for as many patients as are allowed to be on that side."""
        return self.side * threshold(self.side * values, mass / mass.sum(), self.share)


def binding(working: Working, shares: tuple[float, float]) -> Limit | None:
    """Of the largest shares of the minus and the plus arm, the one that the rule passes."""
    values, mass = working.rule.decision(working.sample.patients.x), working.sample.weight
    limits = map(Limit, (-1, 1), shares)
    return next((own for own in limits if not own.share or not own.allows(values, mass)), None)


def within_budget(
    working: Working, index: int, shares: tuple[float, float], settings: Settings
) -> Working:
    """The rule, changed if need be so that at most these shares of its patients get each arm."""
    if (limit := binding(working, shares)) is None:
        return working
    if not limit.share:
        decision = _constant(working.rule.decision, -float(limit.side))
        return replace(working, rule=replace(working.rule, decision=decision))
    prices, refines = _prices(working, limit), PRESETS[settings.preset].refines_budgets
    if refines and isinstance(working.problem.space, Smooth):
        working = _retuned(working, prices[1], index, settings)
        prices = _prices(working, limit)
    for _ in range(
        _WEAKENINGS if settings.l1_ratio and isinstance(working.problem.space, Smooth) else 0
    ):
        if np.ptp(_priced(working, prices[0])[0](working.sample.patients.x)):
            break
        # The lasso has left no term to put the patients in order, so nobody would get the arm.
        setting = np.r_[working.setting[0] / 2, working.setting[1:]]
        working = replace(working, setting=setting, rule=replace(working.rule, lam=setting[0]))
        prices = _prices(working, limit)
    # No price need give the limit exactly, so the last rule that passes it is cut back.
    (passing, converged), space = _priced(working, prices[0]), working.problem.space
    x, mass = working.sample.patients.x, working.sample.weight / working.sample.weight.sum()
    if not isinstance(space, Trees):
        decision = replace(passing, intercept=passing.intercept - limit.shift(passing(x), mass))
    else:
        decision = _priced(working, prices[1])[0]
        assert decision.tree and passing.tree
        if refines or not Limit(-limit.side, shares[limit.side < 0]).allows(decision(x), mass):
            gains, limits = (
                np.outer(mass * working.problem.signed, [-1, 1]),
                np.add(shares, ROUNDING),
            )
            trimmer = Trimmer(space.shape, x, mass, gains, limits, working.setting[0])
            tree = trimmer.best([decision.tree, trimmer.trimmed(passing.tree)])
            decision = replace(decision, tree=tree)
    converged &= working.rule.converged
    rule = replace(working.rule, decision=decision, converged=converged, scarce=limit.side)
    return replace(working, rule=rule, price=prices[1])


def held_out_choices(working: Working, shares: tuple[float, float]) -> NDArray:
    """Which patients get the plus arm from the rule fitted without their fold, within budget."""
    x, mass = working.sample.patients.x, working.sample.weight
    chosen = np.zeros(len(x), dtype=bool)
    for fold, decision in enumerate(working.fold_decisions):
        rows = working.problem.folds == fold
        values = decision(x[rows])
        if working.price:
            limit = Limit(1 if working.price > 0 else -1, shares[working.price > 0])
            values = values - limit.shift(values, mass[rows])
        chosen[rows] = values >= 0
    return chosen if min(shares) else np.full(len(x), shares[1] > 0)


def _priced(working: Working, price: float) -> tuple[Decision, bool]:
    """The rule where the plus arm costs this much more, and whether its solver converged."""
    problem = replace(working.problem, signed=working.problem.signed - price)
    return final_decision(problem, working.setting)


def _prices(working: Working, limit: Limit) -> tuple[float, float]:
    """A price at which the rule passes the limit, and one near it at which it does not."""

    def fits(price: float) -> bool:
        decision = _priced(working, price)[0]
        return limit.allows(decision(working.sample.patients.x), working.sample.weight)

    low, high = 0.0, limit.side * (float(np.abs(working.problem.signed).mean()) or 1.0)
    for _ in range(_DOUBLINGS):
        if fits(high):
            break
        low, high = high, 2 * high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if fits(middle) else (middle, high)
    return low, high


def _retuned(working: Working, price: float, index: int, settings: Settings) -> Working:
    """With the labels and the penalty that suit the boundary at this price."""
    problem = replace(working.problem, contrasts=working.problem.contrasts.priced(price, settings))
    priced = replace(problem, signed=problem.signed - price)
    search = Search(settings, working.setting.copy())
    grid = settings.lam.get(index) or default_grid("lam", priced, settings)
    search.tune(priced, priced.signed, 0, grid, "lam")
    rule = replace(
        working.rule,
        lam=float(search.setting[0]),
        curves=(*search.curves, *(c for c in working.rule.curves if c.parameter != "lam")),
        converged=working.rule.converged and search.converged,
    )
    return replace(working, rule=rule, problem=problem, setting=search.setting)


def threshold(values: NDArray, mass: NDArray, limit: float) -> float:
    """The point, midway between two patients, that at most ``limit`` of the mass lies above."""
    distinct, which = np.unique(-values, return_inverse=True)
    kept = int(np.searchsorted(np.bincount(which, mass).cumsum(), limit + ROUNDING, "right"))
    edges = np.r_[distinct[0] - 1, distinct, distinct[-1] + 1]
    return float(-(edges[kept] + edges[kept + 1]) / 2)


def _constant(decision: Decision, value: float) -> Decision:
    if decision.tree is not None:
        return replace(decision, tree=Tree(value))
    return replace(decision, intercept=value, coef=0.0 * np.abs(decision.coef))


# The steps in the log weights shrink from 1.5 to 0.03, and can move a weight by e^8 in all.
_STEPS = 1.5 * 0.82 ** np.arange(20)
_CLEAR = 2  # the worst regret must fall by this multiple of what the model's error costs anyway


def fairest(working: Working, model: EffectModel, index: int, settings: Settings) -> Working:
    """The rule under the weights that gave the least worst regret, if that is clearly less."""
    sample, problem = working.sample, working.problem
    assert sample.patients.subgroup is not None
    x, subgroup = sample.patients.x, np.unique(sample.patients.subgroup, return_inverse=True)[1]
    if not subgroup.any():
        return working
    own, error, whole = model.subgroup_contrasts(index, sample.patients)
    advantage = settings.direction * own - settings.cost_difference(model.trials.pairs[index])(x)
    if PRESETS[settings.preset].reads_effects:  # its contrasts would not know the subgroups apart
        advantage = problem.signed + settings.direction * (own - whole)
        problem = replace(problem, signed=advantage)

    def regrets(decision: Decision) -> NDArray:
        lost = np.abs(advantage) * ((decision(x) >= 0) != (advantage >= 0))
        return means_by(subgroup, lost, sample.weight)

    # Subgroups differ a little by chance, and following that would cost them all.
    doubt = means_by(subgroup, expected_regret(advantage, error), sample.weight).max()
    best, least = working, regrets(working.rule.decision).max() - _CLEAR * doubt
    log_weight = np.zeros(subgroup.max() + 1)
    for step in _STEPS:
        mass = sample.weight * np.exp(log_weight)[subgroup]
        weighted = replace(problem, mass=mass / mass.mean())
        decision, converged = final_decision(weighted, working.setting)
        found = regrets(decision)
        if found.max() < least:
            converged &= working.rule.converged
            rule = replace(working.rule, decision=decision, converged=converged, is_reweighted=True)
            best, least = replace(working, rule=rule, problem=weighted), found.max()
        if not np.ptp(found):
            break
        log_weight += step * (found - found.max()) / np.ptp(found)
    return best
