"""Reweighting a rule's subgroups, until the largest of their regrets is as small as it gets."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.model import EffectModel
from itrmodels.learning.presets import PRESETS
from itrmodels.learning.separate import Working, final_decision
from itrmodels.learning.shrunk import expected_regret
from itrmodels.solving.kernels import Decision
from itrmodels.trials.plan import Plan
from itrmodels.trials.strata import means_by

# The steps in the log weights shrink from 1.5 to 0.03, and can move a weight by e^8 in all.
_STEPS = 1.5 * 0.82 ** np.arange(20)
_CLEAR = 2  # the worst regret must fall by this multiple of what the model's error costs anyway


def fairest(working: Working, model: EffectModel, index: int, plan: Plan) -> Working:
    """The rule under the weights that gave the least worst regret, if that is clearly less."""
    sample, problem = working.sample, working.problem
    assert sample.patients.subgroup is not None
    x, subgroup = sample.patients.x, np.unique(sample.patients.subgroup, return_inverse=True)[1]
    if not subgroup.any():
        return working
    own, error, whole = model.subgroup_contrasts(index, sample.patients)
    advantage = plan.direction * own - plan.price(model.trials.pairs[index])(x)
    if PRESETS[plan.preset].reads_effects:  # its contrasts would not know the subgroups apart
        advantage = problem.signed + plan.direction * (own - whole)
        problem = replace(problem, signed=advantage)

    def regrets(decision: Decision) -> NDArray:
        lost = np.abs(advantage) * ((decision(x) >= 0) != (advantage >= 0))
        return means_by(subgroup, lost, sample.mass)

    # Subgroups differ a little by chance, and following that would cost them all.
    doubt = means_by(subgroup, expected_regret(advantage, error), sample.mass).max()
    best, least = working, regrets(working.rule.decision).max() - _CLEAR * doubt
    log_weight = np.zeros(subgroup.max() + 1)
    for step in _STEPS:
        mass = sample.mass * np.exp(log_weight)[subgroup]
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
