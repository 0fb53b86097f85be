"""One rule's own patients, summarized by regressions that disclose none of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import group_sums
from itrmodels._arrays.study import Study
from itrmodels._arrays.study_summary import MAX_CURVES, N_SHAPES, SummaryCoefficients, SummaryTerms
from itrmodels._cate.candidates import cluster_size
from itrmodels._cate.evidence.likelihoods import Normal, within_study_sd
from itrmodels._cate.evidence.rows import Rows
from itrmodels._cate.hierarchy import Studies
from itrmodels._regression.basis import LINEAR, PRODUCT, THRESHOLD, Basis
from itrmodels._regression.likelihoods import MAX_DF_SHARE
from itrmodels._regression.spike_and_slab import inverse_cholesky
from itrmodels._regression.thresholds import orthonormal

FEWEST = 5
_ISOLATED = 0.99  # the share of a combination's squares in some patients, from which it is theirs
_WILD = 0.9  # the same share, for one patient's outcome


def unusual(patients: Study, values: NDArray) -> int:
    """How many patients, or groups, have a known value other than the commonest."""
    known = ~np.isnan(values)
    distinct, counts = np.unique(values[known], return_counts=True)
    return patients.count_units(known & (values != distinct[counts.argmax()])) if known.any() else 0


def is_dominated(y: NDArray, weight: NDArray, group: NDArray | None) -> bool:
    """Whether a few patients' or groups' outcomes outweigh the rest, which slopes would trace."""
    squares = np.sort(group_sums((weight * (y - np.median(y))) ** 2, group))[::-1]
    total = squares.sum()
    return bool(squares[0] > _WILD * total or squares[: FEWEST - 1].sum() > _ISOLATED * total)


def isolating(rows: Rows, observed: NDArray, terms: NDArray) -> int | None:
    """The term that is most of a combination which sets too few apart in an arm; None if none.

    ``terms`` are (term, row), and the first is the intercept. Only the ``observed`` count, and the
    rows of a group count as one patient.
    """
    group = rows.patients.group
    for members in ((rows.arm == arm) & observed for arm in (0, 1)):
        own, weight = terms[:, members], rows.weight[members]
        patient = np.arange(len(weight))
        if group is not None:
            patient = np.unique(group[members], return_inverse=True)[1]
        axes = orthonormal(own, weight) * np.sqrt(weight)
        # One of such a set has a leverage of a quarter or more, and the others are its nearest.
        leverage = np.bincount(patient, (axes**2).sum(axis=0))
        for suspect in np.flatnonzero(leverage >= _ISOLATED / (FEWEST - 1)):
            theirs = axes[:, patient == suspect]
            nearness = np.bincount(patient, (axes * (theirs @ theirs.T @ axes)).sum(axis=0))
            nearest = np.isin(patient, [suspect, *np.argsort(-nearness)[: FEWEST - 1]])
            directions, lengths, _ = np.linalg.svd(axes[:, nearest], full_matrices=False)
            if lengths[0] ** 2 > _ISOLATED:
                combination = directions[:, 0] @ axes / np.sqrt(weight)
                parts = np.linalg.lstsq(own.T, combination, rcond=None)[0]
                return int(np.abs(parts * own.std(axis=1)).argmax())
    return None


_INDEPENDENT = 1e-6  # the share of a term's information that those before it must leave


@dataclass(frozen=True)
class _NormalEquations:
    information: NDArray
    score: NDArray


def summarize(
    rows: Rows,
    plus: int,
    observed: NDArray,
    flags: Sequence[int],
    refuse: Callable[[int], Exception],
) -> tuple[SummaryTerms, SummaryCoefficients, SummaryCoefficients, float]:
    """The terms, the linear regressions of the contrast and of prognosis, and the outcome's SD.

    The contrast is the ``plus`` arm's mean less the other's. The rows hold pseudo-outcomes, of
    which some were ``observed``. ``refuse`` makes the error for a column that would expose too
    few patients.
    """
    likelihood = Normal(rows, within_study_sd([rows]))
    studies, unit = Studies([likelihood], flags=flags, seeks_terms=False), likelihood.unit
    regression, position, weight = studies.regressions[0], rows.arms.index(plus), rows.weight
    level = np.average(regression.term_means, 0, rows.cell_sums(weight).sum(axis=1))
    basis, values = replace(studies.basis, term_means=level), regression.terms
    contrast, information = _contrast_equations(studies, position), (values * weight) @ values.T
    rest = unit * likelihood.y
    prognosis = _NormalEquations(information, values @ (weight * rest))
    used = _chosen(rows, observed, basis, values, (contrast, prognosis), refuse)
    difference = _solved(contrast, used, unit)
    rest = rest - rows.centred_indicator(position, weight) * (difference.estimate @ values[used])
    plain = _solved(_NormalEquations(information, values @ (weight * rest)), used, 1.0)
    squares = weight @ (rest - plain.estimate @ values[used]) ** 2
    noise = squares / max(weight.sum() - len(used), 1) * cluster_size(rows)
    columns = basis.parents[0, used][basis.kind[used] == LINEAR]
    return (
        _terms(basis, used[1:], columns),
        difference,
        replace(plain, covariance=max(noise, _INDEPENDENT * unit**2) * plain.covariance),
        unit,
    )


def _contrast_equations(studies: Studies, arm: int) -> _NormalEquations:
    """Those for one arm's advantage in all the studies, given their fitted prognosis."""
    (design,), fit, regression = studies.designs, studies.separate, studies.regressions[0]
    code = np.eye(2)[arm] - design.shares[:, [arm]]
    prognosis = fit.posterior.arm_coefficients(0, fit.is_prognosis)
    score = design.score - (design.information @ prognosis[..., None])[..., 0]
    # Each prognostic term that was fitted costs the contrast one patient's information.
    spent = regression.df[0, 1:].sum() / regression.rows.weight.sum()
    kept = 1 - min(spent, MAX_DF_SHARE)
    return _NormalEquations(
        kept * np.tensordot(code**2, design.information, 2), kept * np.tensordot(code, score, 2)
    )


def _chosen(
    rows: Rows,
    observed: NDArray,
    basis: Basis,
    values: NDArray,
    parts: tuple[_NormalEquations, _NormalEquations],
    refuse: Callable[[int], Exception],
) -> list[int]:
    """The intercept, the lines that differ, and the strongest curves of each part in turn."""
    used = [0]
    for line in np.flatnonzero(basis.kind == LINEAR):
        if _strength(parts[0], used)[line] >= 0:
            used.append(int(line))
    if (term := isolating(rows, observed, values[used])) is not None:
        raise refuse(int(basis.parents[0, used[max(term, 1)]]))
    is_open = np.isin(basis.parents, basis.parents[0, used[1:]]).all(axis=0)
    is_open &= (basis.kind > LINEAR) & (basis.kind != THRESHOLD)
    # Curves are added whether or not they are needed, so that a file's size tells nothing.
    patients = rows.patients.count_units(np.ones(len(rows.arm), dtype=bool))
    most = min(len(used) + MAX_CURVES, patients // FEWEST)
    while len(used) < most:
        strengths = np.array([_strength(part, used) for part in parts])
        if not (is_open := is_open & (strengths >= 0).all(axis=0)).any():
            break
        best = int(np.where(is_open, strengths[len(used) % 2], -1).argmax())
        is_open[best] = False
        if isolating(rows, observed, values[[*used, best]]) is None:
            used.append(best)
    return used


def _solved(evidence: _NormalEquations, used: list[int], unit: float) -> SummaryCoefficients:
    root = inverse_cholesky(evidence.information[np.ix_(used, used)])
    return SummaryCoefficients(
        unit * root.T @ (root @ evidence.score[used]), unit**2 * root.T @ root
    )


def _strength(evidence: _NormalEquations, used: list[int]) -> NDArray:
    """Each term's squared z-value beside those ``used``; -1 where they determine it."""
    root = inverse_cholesky(evidence.information[np.ix_(used, used)])
    explained, whole = root @ evidence.information[used], evidence.information.diagonal()
    left = whole - (explained**2).sum(axis=0)
    score = evidence.score - root @ evidence.score[used] @ explained
    is_new = left > _INDEPENDENT * np.maximum(whole, _INDEPENDENT * whole[0])
    return np.where(is_new, score**2 / np.where(is_new, left, 1), -1)


def _terms(basis: Basis, used: list[int], columns: NDArray) -> SummaryTerms:
    """These terms of the basis, without its ranges, which are single patients' values."""
    assert basis.term_means is not None
    curves, first = np.array(used[len(columns) :], dtype=int), 1 + np.isfinite(basis.scale).sum()
    mixing = basis.curve_coef.reshape(-1, N_SHAPES)
    weights = np.vstack([mixing, np.outer(1 / basis.product_scale, np.eye(N_SHAPES)[1])])
    means = basis.term_means.copy()
    means[basis.kind == PRODUCT] += basis.product_center / basis.product_scale
    return SummaryTerms(
        columns,
        basis.center[columns],
        basis.scale[columns],
        np.searchsorted(columns, basis.parents[:, curves].T),
        weights[curves - first],
        means[used],
    )
