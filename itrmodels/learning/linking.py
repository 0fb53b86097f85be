"""Which rules share an outcome model, under the default preset's IntLF."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.joint import Joint, Member, fit_joint
from itrmodels.nuisance.outcome import AdaptiveModel, training_means
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Trials

# Any kappa_cross above 0 admits a donor's patients to the joint model. This value, the
# default, does only that, and adds no pull toward the donor's rule.
JOINT_ONLY = 1e-12


@dataclass(frozen=True)
class Linked:
    """One rule's share of a joint model with its ``donors``.

    The model was fitted to the outcome less ``offset``, which is given for the rule's patients.
    """

    joint: Joint
    model: AdaptiveModel
    donors: tuple[int, ...]
    offset: NDArray | float


def link_rules(trials: Trials, plan: Plan) -> dict[int, Linked]:
    """The rules that may use a donor's patients. Those with the same partners share one fit."""
    fits: dict[tuple, Joint] = {}
    offsets = [_offset(trials, k, plan) for k in range(len(trials.studies))]
    evenly = all((study.fusion >= 1).all() for study in trials.studies)
    linked = {}
    for index, pair in enumerate(trials.pairs):
        signs = {
            link.donor: link.sign
            for link in trials.links(index)
            if link.donor < len(trials.pairs)
            and max(plan.kappa_cross.get((index, link.donor), [JOINT_ONLY])) > 0
            and _lends(trials, link.donor)
        }
        if not signs or not pair.patients(trials).fusion.any():
            continue
        donors, signs = tuple(signs), dict(sorted((signs | {index: 1}).items()))
        first = next(iter(signs.values()))
        key = *((rule, sign * first) for rule, sign in signs.items()), None if evenly else index
        if key not in fits:
            members = _members(trials, signs, index, offsets)
            fits[key] = fit_joint(members, plan.finds_thresholds, plan.flags)
        offset = offsets[pair.study][pair.members(trials.studies[pair.study])]
        linked[index] = Linked(fits[key], fits[key].models[index], donors, offset)
    return linked


def _lends(trials: Trials, donor: int) -> bool:
    """Whether patients in both of a donor's arms have a fusion weight."""
    study, pair = trials.studies[trials.pairs[donor].study], trials.pairs[donor]
    return all(np.count_nonzero(study.fusion[study.arm == a]) > 1 for a in (pair.minus, pair.plus))


def _offset(trials: Trials, index: int, plan: Plan) -> NDArray:
    """The main effect according to the user's outcome model, if there is one."""
    study = trials.studies[index]
    if plan.outcome_model is None:
        return np.zeros(len(study))
    arms = np.unique(study.arm)
    share = np.bincount(study.arm, study.weight)[arms] / study.weight.sum()
    return training_means(study, arms, plan.outcome_model, plan.seed) @ share


def _members(
    trials: Trials, signs: Mapping[int, int], index: int, offsets: list[NDArray]
) -> list[Member]:
    members = []
    for k, study in enumerate(trials.studies):
        if pairs := {rule: trials.pairs[rule] for rule in signs if trials.pairs[rule].study == k}:
            rows = np.any([pair.members(study) for pair in pairs.values()], axis=0)
            trust = np.minimum(study.fusion, 1)
            if index in pairs:
                trust[pairs[index].members(study)] = 1
            patients = replace(study, y=study.y - offsets[k]).take(rows)
            members.append(Member(patients, pairs, [signs[rule] for rule in pairs], trust[rows]))
    return members
