"""Both stages, for one study or for several that are linked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.combination import Combination
from itrmodels.effects.evidence import StudyEvidence, Summary
from itrmodels.effects.prognosis import Prognosis, Reports, fit_prognosis
from itrmodels.effects.proposals import (
    propose_chances,
    propose_score,
    propose_steps,
    propose_thresholds,
)
from itrmodels.effects.rows import Rows, with_stand_ins
from itrmodels.effects.scaling import Scale, centred_terms, common_scales
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.regression.adaptive import AdaptiveFit
from itrmodels.regression.basis import STEP, Basis

# Adds to the studies' evidence what came from elsewhere, and may append further summaries.
Supplement = Callable[[list[StudyEvidence]], Sequence[Summary]]


@dataclass(frozen=True)
class Joint:
    """Each rule's model, and what the structures say about the rules.

    ``loadings`` is (structure, rule), for the rules in the order of ``models``, and ``weights``
    are the structures' posterior probabilities. ``estimate``, ``se`` and ``alone`` are (rule,
    term) when each rule has its own contrast: a coefficient before shrinking, its standard
    error, and the coefficient after. All are turned to the common side. ``within`` has the
    estimates' covariance, before turning, for two rules of one study. ``helped`` is as in
    ``StudyEvidence``.
    """

    models: dict[int, AdaptiveModel]
    signs: NDArray
    loadings: NDArray
    weights: NDArray
    estimate: NDArray
    se: NDArray
    alone: NDArray
    within: Mapping[tuple[int, int], NDArray] | None = None
    helped: Mapping[int, tuple[float, float]] | None = None

    def difference(self, rule: int, other: int) -> NDArray:
        """By term, the z-value of the difference between two rules' unshrunk coefficients."""
        both = [list(self.models).index(own) for own in (rule, other)]
        covariance = (self.within or {}).get((rule, other), 0.0) * self.signs[both].prod()
        variance = np.maximum((self.se[both] ** 2).sum(axis=0) - 2 * covariance, 1e-100)
        return np.diff(self.estimate[both], axis=0)[0] / np.sqrt(variance)


def first_stage(
    rows: Sequence[Rows], flags: Sequence[int], linear: bool = False, reports: Reports | None = None
) -> list[Prognosis]:
    """The studies' main effects, on one basis."""
    rows = with_stand_ins(rows)
    scales = common_scales(rows, linear)
    basis = _common_basis(rows, scales, flags)
    return fit_prognosis(rows, scales, basis.with_steps(propose_chances(rows, basis)), reports)


def _common_basis(rows: Sequence[Rows], scales: Sequence[Scale], flags: Sequence[int]) -> Basis:
    y = [own.y - scale.origin for own, scale in zip(rows, scales, strict=True)]
    code = [(own.arm == len(own.rules)) - own.shares[-1] for own in rows]
    return Basis.learn(
        np.vstack([own.x for own in rows]), np.concatenate(code), np.concatenate(y), flags, True
    )


def second_stage(
    prognoses: Sequence[Prognosis], signs: Mapping[int, int], supplement: Supplement = list
) -> Joint:
    """Each rule's model. ``signs`` turn the rules to a common side, and 0 leaves one on its own."""
    basis = replace(prognoses[0].basis, level=None, stand_in=None)
    turned = np.array([signs[rule] for own in prognoses for rule in own.rows.rules], float)
    steps = [
        *propose_steps(prognoses, basis, turned * (len(turned) > 1)),
        *propose_thresholds(prognoses),
        *propose_score(prognoses, basis),
    ]
    return _combined(prognoses, basis.with_steps(steps), signs, supplement)


def side_by_side(
    prognoses: Sequence[Prognosis],
    signs: Mapping[int, int],
    flags: Sequence[int],
    supplement: Supplement = list,
) -> Joint:
    """Compare studies that were fitted apart, by their evidence on one basis and in one unit.

    ``signs`` are by rule, and a rule without one stays on its own.
    """
    rows = with_stand_ins([own.rows for own in prognoses])
    scales = common_scales(rows, not any(own.scale.binary for own in prognoses))
    prognoses = [
        own.rescaled(scale, filled)
        for own, scale, filled in zip(prognoses, scales, rows, strict=True)
    ]
    return _combined(prognoses, _common_basis(rows, scales, flags), signs, supplement)


def _combined(
    prognoses: Sequence[Prognosis],
    basis: Basis,
    by_rule: Mapping[int, int],
    supplement: Supplement,
) -> Joint:
    centred = centred_terms(basis, [prognosis.rows for prognosis in prognoses])
    studies = supplement(
        [StudyEvidence.of(p, *own) for p, own in zip(prognoses, centred, strict=True)]
    )
    signs = np.array([by_rule.get(rule, 0.0) for study in studies for rule in study.rules], float)
    combined = Combination.of(studies, signs)
    models: dict[int, AdaptiveModel] = {}
    for study, (coef, error, spare) in zip(studies, combined.averaged(), strict=True):
        # A score is made of other terms, which would give back whatever it added.
        spare[:, basis.kind == STEP] *= [bool(step.conditions) for step in basis.steps]
        if isinstance(study, StudyEvidence):
            models |= _rule_models(study, coef, error, spare + study.doubt)
        else:
            models |= _contrast_model(study, coef, error, spare, prognoses[0].scale.unit)
    separate = combined.structures[0].posterior
    estimates, variances, within = [], [], {}
    for k, study in enumerate(studies):
        estimate, covariance = separate.unshrunk(k)
        spread = np.sqrt(study.inflation.T)
        covariance = covariance * spread[:, :, None] * spread[:, None] * study.overlap
        estimates.append(estimate.T)
        variances.append(np.maximum(covariance.diagonal(0, 1, 2).T, 1e-100))
        for (a, first), (b, second) in permutations(enumerate(study.rules), 2):
            within[first, second] = covariance[:, a, b]
    return Joint(
        models,
        signs,
        np.array([structure.loadings for structure in combined.structures]) * signs,
        combined.weights,
        np.vstack(estimates) * signs[:, None],
        np.sqrt(np.vstack(variances)),
        separate.mean[1:] * signs[:, None],
        within,
        {k: v for own in studies if isinstance(own, StudyEvidence) for k, v in own.helped.items()},
    )


def _rule_models(
    study: StudyEvidence, coef: NDArray, error: NDArray, spare: NDArray
) -> dict[int, AdaptiveModel]:
    """The mean outcome under each rule's two arms, given the posterior of the contrasts."""
    rows, scale, main = study.prognosis.rows, study.prognosis.scale, study.prognosis.used
    active = np.flatnonzero(error.any(axis=0))
    layer, term = np.divmod(active, len(study.basis.kind))
    coef, error, drag = coef[active], error[:, active], study.drag[:, active]
    root = np.block([[study.error, np.zeros((len(main), len(active)))], [-error @ drag.T, error]])
    posterior = AdaptiveFit(
        np.r_[main, active + len(study.basis.kind)], np.r_[study.main - drag @ coef, coef], root
    )
    codes = rows.codes[np.r_[0 * main, layer + 1]]
    return {
        rule: AdaptiveModel(
            study.basis,
            posterior,
            np.r_[main, term],
            codes[:, [k, -1]].T,
            scale.origin,
            scale.unit,
            scale.binary,
            4 * spare[k],
        )
        for k, rule in enumerate(rows.rules)
    }


def _contrast_model(
    study: Summary, coef: NDArray, error: NDArray, spare: NDArray, unit: float
) -> dict[int, AdaptiveModel]:
    """The model of a study that came without its patients, which has no main effect."""
    active = np.flatnonzero(error.any(axis=0))
    posterior = AdaptiveFit(active, coef[active], error[:, active])
    by_arm = np.outer([-1, 1], np.ones(len(active)))
    model = AdaptiveModel(study.basis, posterior, active, by_arm, 0.0, unit, False, 4 * spare[0])
    return {study.rules[0]: model}
