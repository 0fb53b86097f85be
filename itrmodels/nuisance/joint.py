"""The joint outcome model of linked studies, averaged over the ways in which they may be alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from itrmodels.nuisance.adaptive import ADAPTIVE_ROWS, AdaptiveFit
from itrmodels.nuisance.basis import Basis, StandIn
from itrmodels.nuisance.elimination import Block
from itrmodels.nuisance.filling import Filler
from itrmodels.nuisance.hierarchy import Hierarchy, Structure
from itrmodels.nuisance.likelihoods import Logistic, Mean
from itrmodels.nuisance.outcome import AdaptiveModel, unit_scale
from itrmodels.trials.folds import at_most
from itrmodels.trials.sample import counting_weights
from itrmodels.trials.study import Pair, Study

# Prior weights of the structures. A user who borrows expects the studies to be alike, but
# when data are weak, wrongly sharing costs more than wrongly not sharing.
_ALIKE, _SEPARATE, _OTHER = 0.4, 0.45, 0.15
_UNEQUAL_SCALES = 1.5  # from this ratio of outcome SDs, effects may be alike only in SDs
_MIN_AGREEMENT = 0.3  # below this correlation with the rest, a rule is tried on its own
_MIN_WEIGHT = 1e-3  # a structure with less is left out of the average


@dataclass(frozen=True)
class Member:
    """A study's part in a joint model.

    ``pairs`` are its rules, by number, and ``signs`` turn their contrasts to a common side.
    ``patients`` are those of the rules' arms, who count in proportion to ``trust``.
    """

    patients: Study
    pairs: Mapping[int, Pair]
    signs: Sequence[int]
    trust: NDArray


@dataclass(frozen=True)
class Joint:
    """Each rule's model, and what the structures say about the rules.

    ``loadings`` is (structure, rule), for the rules in the order of ``models``, and ``weights``
    are the structures' posterior probabilities. ``estimate``, ``se`` and ``alone`` are (rule,
    term) when each rule has its own contrast: a coefficient before shrinking, its standard
    error, and the coefficient after. All are turned to the common side.
    """

    models: dict[int, AdaptiveModel]
    signs: NDArray
    loadings: NDArray
    weights: NDArray
    estimate: NDArray
    se: NDArray
    alone: NDArray


@dataclass(frozen=True)
class _Rows:
    """A member's rows in use, on the joint model's scale. ``codes`` is (rule, arm code)."""

    x: NDArray
    y: NDArray
    weight: NDArray
    arm: NDArray
    group: NDArray | None
    codes: NDArray
    stand_in: StandIn | None = None

    @classmethod
    def of(cls, member: Member) -> "_Rows":
        kept = np.flatnonzero(member.trust > 0)
        kept = kept[at_most(ADAPTIVE_ROWS, len(kept))]
        study, pairs = member.patients.take(kept), member.pairs.values()
        weight = counting_weights(study.weight) * member.trust[kept]
        share = np.bincount(study.arm, weight, max(max(p.minus, p.plus) for p in pairs) + 1)
        is_minus = np.arange(len(share)) == np.array([[pair.minus] for pair in pairs])
        # Not scaled by the allocation, so that a coefficient means the same in every study.
        codes = 2 * ((is_minus @ share)[:, None] / share.sum() - is_minus)
        return cls(study.x, study.y, weight, study.arm, study.group, codes)


def fit_joint(members: Sequence[Member], boxes: bool, flags: Sequence[int]) -> Joint:
    """Fit the members together. With ``boxes``, fit again with threshold terms."""
    rows = _with_stand_ins(members, [_Rows.of(member) for member in members])
    signs = np.concatenate([member.signs for member in members])
    low, unit, binary = unit_scale(
        *(np.concatenate([getattr(r, n) for r in rows]) for n in ("y", "weight"))
    )
    origins = [low if binary else np.average(r.y, weights=r.weight) for r in rows]
    spread = np.array(
        [
            np.sqrt(np.average((r.y - o) ** 2, weights=r.weight))
            for r, o in zip(rows, origins, strict=True)
        ]
    )
    if not binary:
        unit = np.sqrt(np.average(spread**2, weights=[r.weight.sum() for r in rows]))
    rows = [
        replace(r, y=(r.y - origin) / (unit or 1.0))
        for r, origin in zip(rows, origins, strict=True)
    ]
    scales = np.ones(len(rows)) if binary or not unit else np.maximum(spread / unit, 1e-4)
    pooled = [np.dot(m.signs, r.codes)[r.arm] for m, r in zip(members, rows, strict=True)]
    x, code = np.vstack([r.x for r in rows]), np.concatenate(pooled)
    basis = Basis.learn(x, code, np.concatenate([r.y for r in rows]), flags)
    hierarchy = Hierarchy(_blocks(rows, basis, binary, scales), basis)
    alike = hierarchy.fit(signs)
    if boxes:
        left = _beyond_main_effects(rows, alike, binary)
        searches = [(x, code, np.concatenate(left))]
        searches += [
            (r.x, c[r.arm], own) for r, own in zip(rows, left, strict=True) for c in r.codes
        ]
        basis = basis.with_boxes(searches)
        hierarchy = Hierarchy(_blocks(rows, basis, binary, scales), basis)
        alike = hierarchy.fit(signs)
    separate = hierarchy.fit(0 * signs)
    information, score = (values[hierarchy.rule_layers] for values in separate.posterior.cavity)
    alone = separate.posterior.layers[hierarchy.rule_layers]
    by_rule = np.repeat(scales, [len(member.pairs) for member in members])
    others = _other_loadings(signs, alone * np.sqrt(information), by_rule)
    structures = [alike, separate, *map(hierarchy.fit, others)]
    prior = [_ALIKE, _SEPARATE, *[_OTHER] * len(others)]
    weights = softmax(np.log(prior) + [structure.log_evidence for structure in structures])
    models = {}
    for k, (member, own) in enumerate(zip(members, rows, strict=True)):
        view = _averaged(structures, weights, k, replace(basis, stand_in=own.stand_in))
        for layer, (rule, pair) in enumerate(member.pairs.items(), 1):
            codes = np.vstack([np.ones(2), own.codes[:, [pair.minus, pair.plus]]])
            models[rule] = replace(view(codes, layer), origin=origins[k], unit=unit, binary=binary)
    loadings = np.array([structure.loadings for structure in structures]) * signs
    turned = (values * signs[:, None] for values in (score / information, alone))
    return Joint(models, signs, loadings, weights, next(turned), information**-0.5, next(turned))


def _with_stand_ins(members: Sequence[Member], rows: list[_Rows]) -> list[_Rows]:
    """Where a study did not measure a term, the others say what it would have been."""
    lacking = [np.isnan(member.patients.measured).all(axis=0) for member in members]
    if not np.any(lacking):
        return rows
    filler = Filler.learn(
        np.vstack([np.where(gap, np.nan, r.x) for r, gap in zip(rows, lacking, strict=True)])
    )
    stand_ins = [StandIn(gap, filler) for gap in lacking]
    return [replace(r, x=s(r.x), stand_in=s) for r, s in zip(rows, stand_ins, strict=True)]


def _blocks(rows: Sequence[_Rows], basis: Basis, binary: bool, scales: NDArray) -> list[Block]:
    blocks, start = [], 2
    for own, scale in zip(rows, scales, strict=True):
        terms = basis(own.x)
        design = np.vstack([terms, *(terms * code[own.arm] for code in own.codes)])
        likelihood = (
            Logistic(own.y, own.weight)
            if binary
            else Mean(own.y, own.weight, own.arm, own.x, scale**2)
        )
        layers = slice(start, start := start + 1 + len(own.codes))
        blocks.append(Block(design, likelihood.within(own.group, own.arm), layers))
    return blocks


def _beyond_main_effects(rows: Sequence[_Rows], fit: Structure, binary: bool) -> list[NDArray]:
    """Each member's weighted residuals from its main effect alone."""
    left = []
    for own, study, coef in zip(rows, fit.posterior.studies, fit.posterior.coef, strict=True):
        is_main = study.used < fit.shrinkage.shape[1]
        main = coef[is_main] @ study.terms[is_main]
        left.append(own.weight * (own.y - (expit(main) if binary else main)))
    return left


def _other_loadings(signs: NDArray, z: NDArray, scales: NDArray) -> list[NDArray]:
    """Structures that the rules' separate contrasts, as z-values by term, suggest."""
    found = []
    patterns = z[:, 1:] * signs[:, None]
    size = np.linalg.norm(patterns, axis=1)
    if size.all():
        units = patterns / size[:, None]
        side = np.where(np.linalg.eigh(units @ units.T)[1][:, -1] < 0, -1, 1)
        rest = side @ patterns - side[:, None] * patterns
        agreement = (
            side * (units * rest).sum(axis=1) / np.maximum(np.linalg.norm(rest, axis=1), 1e-300)
        )
        side = side * ((agreement >= _MIN_AGREEMENT) | (len(signs) == 2))
        if np.count_nonzero(side) > 1 and abs(side.sum()) < len(side):
            found.append(signs * side)
    if scales.max() > _UNEQUAL_SCALES * scales.min():
        found.append(signs * scales)
    return found


def _averaged(
    structures: Sequence[Structure], weights: NDArray, index: int, basis: Basis
) -> Callable[[NDArray, int], AdaptiveModel]:
    """One study's posterior over the structures, as a function that gives each rule's model."""
    kept = [(w, s) for w, s in zip(weights, structures, strict=True) if w >= _MIN_WEIGHT]
    kept = [(w / sum(w for w, _ in kept), s) for w, s in kept]
    studies = [s.posterior.studies[index] for _, s in kept]
    active = np.unique(np.concatenate([study.used for study in studies]))
    means, covariance = np.zeros((len(kept), len(active))), np.zeros((len(active),) * 2)
    for mean, study, (w, structure) in zip(means, studies, kept, strict=True):
        places, error = np.searchsorted(active, study.used), structure.posterior.error(index)
        mean[places] = structure.posterior.coef[index]
        covariance[np.ix_(places, places)] += w * (error.T @ error)
    share = np.array([w for w, _ in kept])
    coef = share @ means
    covariance += ((means - coef).T * share) @ (means - coef)
    covariance.flat[:: len(active) + 1] *= 1 + 1e-9  # shared terms may tie coefficients together
    root = np.linalg.cholesky(covariance).T
    layer, term = np.divmod(active, len(basis.kind))
    block = studies[0].block

    def model(codes: NDArray, own: int) -> AdaptiveModel:
        loads = [study.load[1, own] for study in studies]
        spares = [
            s.spare[block.layers][own] + c**2 * s.spare[1]
            for c, (_, s) in zip(loads, kept, strict=True)
        ]
        spare = share @ spares
        spare[0] += block.likelihood.level_doubt
        posterior = AdaptiveFit(active, coef, root)
        gap = np.diff(codes[own]).item()
        return AdaptiveModel(
            basis, posterior, term, codes[layer].T, 0.0, 1.0, False, gap**2 * spare
        )

    return model
