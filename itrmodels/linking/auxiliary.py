"""What a second outcome of the same patients says of the main outcome's contrasts.

Less its regression on the main outcome, it has noise of its own, and so is like another study.
docs/effect-model.md has the model.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from itrmodels.effects.combination import fit_structure
from itrmodels.effects.elimination import Evidence
from itrmodels.effects.evidence import StudyEvidence, Summary, blurred
from itrmodels.effects.prognosis import Prognosis, fit_prognosis
from itrmodels.effects.rows import Rows
from itrmodels.effects.scaling import Scale
from itrmodels.regression.adaptive import FLAT_VARIANCE, inverse_root
from itrmodels.regression.basis import LINE

MIN_VALUES = 10  # in each arm
# The second outcome's effect as a multiple of the main one's, each in SDs of its own noise.
_MULTIPLES = np.r_[0, np.outer([1, -1], 3.0 ** np.linspace(-1, 1, 5)).ravel()]
# Unrelated, none, and alike. These are the weights of a study's separate, other and alike.
_PRIOR = np.r_[0.45, 0.15, np.full(len(_MULTIPLES) - 1, 0.4 / (len(_MULTIPLES) - 1))]
_MOST_CORRELATION = 0.995  # beyond it, the second outcome is the first


def with_auxiliary(study: StudyEvidence) -> StudyEvidence:
    """The study's evidence, with what its second outcome adds to each rule's."""
    if (found := _decorrelated(study)) is None:
        return study
    second, correlation = found
    size, helped = len(study.basis.kind), {}
    information, score = study.evidence.information.copy(), study.evidence.score.copy()
    doubt = np.zeros((len(study.rules), size))
    for layer, rule in enumerate(study.rules):
        own, other = (_marginal(each, layer) for each in (study, second))
        message, doubt[layer], helped[rule] = _message(
            own, other, correlation, study.prognosis.rows
        )
        block = slice(layer * size, (layer + 1) * size)
        information[block, block] += message.information
        score[block] += message.score
    return replace(study, evidence=Evidence(information, score), helped=helped, doubt=doubt)


def _fitted(first: Prognosis, y: NDArray) -> Prognosis | None:
    """The first stage of another outcome; None if it is constant."""
    rows = first.rows.of_outcome(y)
    mean = np.average(rows.y, weights=rows.weight)
    unit = np.sqrt(np.average((rows.y - mean) ** 2, weights=rows.weight))
    if unit <= 1e-9 * np.nanmax(np.abs(y)):
        return None
    basis = replace(first.basis, level=None, stand_in=None)
    return fit_prognosis([rows], [Scale(mean, unit, 1.0, False)], basis)[0]


def _raw_residual(prognosis: Prognosis) -> NDArray:
    """On the outcome's own scale."""
    weight, precision = prognosis.rows.weight, prognosis.precision
    variance = precision / weight if prognosis.scale.binary else weight / precision
    return prognosis.scale.unit * prognosis.residual * np.sqrt(variance)


def _decorrelated(study: StudyEvidence) -> tuple[Summary, float] | None:
    """The evidence of what is new in the second outcome, and the correlation of the two noises.

    Its unit gives it as much noise as the main outcome has.
    """
    first, rows = study.prognosis, study.prognosis.rows
    if rows.auxiliary is None or not first.scale.unit:
        return None
    seen = ~np.isnan(rows.auxiliary)
    values = rows.auxiliary - rows.auxiliary[seen.argmax()]
    counts = np.bincount(rows.arm[seen], minlength=len(rows.shares))
    if counts.min() < MIN_VALUES or (plain := _fitted(first, values)) is None:
        return None
    residuals = _raw_residual(first)[seen], _raw_residual(plain)
    covariance = np.cov(residuals, aweights=plain.rows.weight)
    correlation = covariance[0, 1] / (np.sqrt(covariance.diagonal().prod()) or 1.0)
    slope = covariance[0, 1] / (covariance[0, 0] or 1.0)
    if abs(correlation) > _MOST_CORRELATION:
        return None
    if (new := _fitted(first, values - slope * (rows.y - rows.y.mean()))) is None:
        return None
    terms = np.ascontiguousarray(new.rows.aligned(study.basis(new.rows.x).T).T)
    second = StudyEvidence.of(new, study.basis, terms)
    sampling = study.sampling * rows.weight.sum() / new.rows.weight.sum()
    ratio = np.sqrt(second.sampling / sampling)
    evidence = Evidence(second.evidence.information * ratio**2, second.evidence.score * ratio)
    return replace(second, evidence=evidence, sampling=sampling, spread=1 / ratio), correlation


def _marginal(study: Summary, layer: int) -> Summary:
    """The evidence on one rule's contrast, whatever the study's others are."""
    own = np.repeat(np.arange(len(study.rules)) == layer, len(study.basis.kind))
    information, score = study.evidence.information, study.evidence.score
    # Only the others' lines are taken out: their curves are mostly absent.
    rest = ~own & np.tile(study.basis.kind <= LINE, len(study.rules))
    root = inverse_root(information[np.ix_(rest, rest)] + np.eye(rest.sum()) / FLAT_VARIANCE)
    shared = root @ information[np.ix_(rest, own)]
    evidence = Evidence(
        information[np.ix_(own, own)] - shared.T @ shared, score[own] - root @ score[rest] @ shared
    )
    plain = Summary.plain(study.rules[layer], study.basis, evidence, study.sampling, study.spread)
    return replace(plain, inflation=study.inflation[[layer]])


def _message(
    own: Summary, other: Summary, correlation: float, rows: Rows
) -> tuple[Evidence, NDArray, tuple[float, float]]:
    """The evidence that ``other`` adds, averaged over how the two may relate.

    Also each coefficient's variance between those relations, and the help as in ``StudyEvidence``.
    """
    loadings = (_MULTIPLES - correlation) / np.sqrt(1 - correlation**2)
    pairs = [np.zeros(2), *(np.array([1.0, loading]) for loading in loadings)]
    structures = [fit_structure([own, other], pair) for pair in pairs]
    weights = softmax(np.log(_PRIOR) + [each.log_evidence for each in structures])
    lines, messages = own.basis.kind <= LINE, []
    for loading, structure in zip(loadings, structures[1:], strict=True):
        apart = [loading**2, 1] @ (structure.posterior.variance + structure.spare)[1:]
        if rows.group is not None:  # the groups' levels have a correlation of their own
            apart[0] = FLAT_VARIANCE * max(loading**2, 1)
        left = blurred(other.evidence, apart)
        messages.append(Evidence(loading**2 * left.information, loading * left.score))
    known = own.evidence.information.diagonal()[lines].sum()
    added = np.array([each.information.diagonal()[lines].sum() / known for each in messages])
    # Each would move the estimate a part of the way to its own. These shares keep the mean move.
    shares = weights[1:] / (1 + added)
    shares /= weights[0] + shares.sum()
    mixed = Evidence(
        np.tensordot(shares, [each.information for each in messages], 1),
        shares @ [each.score for each in messages],
    )
    totals = np.array([each.posterior.totals[0][0] for each in structures])
    return (
        mixed,
        weights @ (totals - weights @ totals) ** 2,
        (float(weights[2:].sum()), float(shares @ added)),
    )
