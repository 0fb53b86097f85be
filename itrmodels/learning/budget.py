"""Holding a rule to a budget: raise the scarce arm's price until few enough patients get it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.separate import LearnedRule, Working, final_decision
from itrmodels.solving.kernels import Decision
from itrmodels.solving.spaces import Trees
from itrmodels.solving.trees import Tree
from itrmodels.solving.trimming import Trimmer

_DOUBLINGS, _HALVINGS = 60, 8
_ROUNDING = 1e-9


def within_budget(working: Working, minus: float, plus: float, trims: bool) -> LearnedRule:
    """The rule, changed if need be so that at most these shares of its patients get each arm.

    With ``trims``, a tree may have a threshold moved to use the budget up.
    """
    rule, x = working.rule, working.sample.patients.x
    mass = working.sample.mass / working.sample.mass.sum()
    side, limit = (1, plus) if mass @ (rule.decision(x) >= 0) > plus else (-1, minus)

    def fits(decision: Decision) -> bool:
        return mass @ ((decision(x) >= 0) == (side > 0)) <= limit + _ROUNDING

    def priced(price: float) -> tuple[Decision, bool]:
        problem = replace(working.problem, signed=working.problem.signed - side * price)
        return final_decision(problem, working.setting)

    if min(minus, plus) == 0:
        return replace(rule, decision=_constant(rule.decision, 1.0 if plus else -1.0))
    if fits(rule.decision):
        return rule
    low, high = 0.0, float(np.abs(working.problem.signed).mean()) or 1.0
    for _ in range(_DOUBLINGS):
        if fits((best := priced(high))[0]):
            break
        low, high = high, 2 * high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if fits((tried := priced(middle))[0]):
            high, best = middle, tried
        else:
            low = middle
    # No price need give the limit exactly, so the last rule that passes it is cut back.
    (decision, converged), space = best, working.problem.space
    if decision.tree is None:
        decision, converged = priced(low)
        shift = side * _threshold(side * decision(x), mass, limit)
        decision = replace(decision, intercept=decision.intercept - shift)
    elif trims and isinstance(space, Trees) and (passing := priced(low)[0].tree):
        gains = np.outer(mass * working.problem.signed, [-1, 1])
        limits = np.array([minus, plus]) + _ROUNDING
        trimmer = Trimmer(space.shape, x, mass, gains, limits, working.setting[0])
        decision = replace(decision, tree=trimmer.best([decision.tree, trimmer.trimmed(passing)]))
    return replace(rule, decision=decision, converged=rule.converged and converged)


def _threshold(values: NDArray, mass: NDArray, limit: float) -> float:
    """The point, midway between two patients, that at most ``limit`` of the mass lies above."""
    distinct, which = np.unique(-values, return_inverse=True)
    kept = int(np.searchsorted(np.bincount(which, mass).cumsum(), limit + _ROUNDING, "right"))
    edges = np.r_[distinct[0] - 1, distinct, distinct[-1] + 1]
    return float(-(edges[kept] + edges[kept + 1]) / 2)


def _constant(decision: Decision, value: float) -> Decision:
    if decision.tree is not None:
        return replace(decision, tree=Tree(value))
    return replace(decision, intercept=value, coef=0.0 * np.abs(decision.coef))
