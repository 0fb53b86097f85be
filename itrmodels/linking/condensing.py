"""One rule's own patients, condensed to regressions on a few terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import Evidence
from itrmodels.effects.evidence import StudyEvidence
from itrmodels.effects.joint import first_stage
from itrmodels.effects.proposals import worst_design_effect
from itrmodels.effects.rows import Rows
from itrmodels.effects.scaling import centred_terms
from itrmodels.linking.exposure import FEWEST, isolating
from itrmodels.regression.adaptive import inverse_root
from itrmodels.regression.basis import LINE, PRODUCT, STEP, Basis
from itrmodels.trials.digest import MAX_CURVES, N_SHAPES, Coefficients, Terms

_INDEPENDENT = 1e-6  # the share of a term's information that those before it must leave


def condensed(
    rows: Rows,
    y: NDArray,
    observed: NDArray,
    flags: Sequence[int],
    refuse: Callable[[int], Exception],
) -> tuple[Terms, Coefficients, Coefficients, float]:
    """The terms, the regressions of the contrast and of prognosis, and the outcome's SD.

    ``y`` is the rows' outcome without any offset, and ``observed`` marks where it is no stand-in.
    ``refuse`` makes the error for a column that would expose too few patients.
    """
    (first,) = first_stage([rows], flags, linear=True)
    ((basis, values),) = centred_terms(replace(first.basis, level=None), [rows])
    contrast, weight = StudyEvidence.of(first, basis, values).evidence, rows.weight
    code = rows.codes[1, rows.arm]
    unit, information = first.scale.unit, (values * weight) @ values.T
    rest = y - np.average(y, weights=weight)
    main = Evidence(information, values @ (weight * rest))
    used = _chosen(rows, observed, basis, values, (contrast, main), refuse)
    difference = _solved(contrast, used, 2 * unit)
    rest -= code / 2 * (difference.estimate @ values[used])
    plain = _solved(Evidence(information, values @ (weight * rest)), used, 1.0)
    # Prognosis only takes noise out of another study, so a cautious variance costs little.
    squares = weight @ (rest - plain.estimate @ values[used]) ** 2
    noise = squares / max(weight.sum() - len(used), 1) * worst_design_effect(first)
    columns = basis.parents[0, used][basis.kind[used] == LINE]
    return (
        _terms(basis, used[1:], columns),
        difference,
        replace(plain, covariance=max(noise, _INDEPENDENT * unit**2) * plain.covariance),
        float(np.sqrt(np.cov(y, aweights=weight))),
    )


def _chosen(
    rows: Rows,
    observed: NDArray,
    basis: Basis,
    values: NDArray,
    parts: tuple[Evidence, Evidence],
    refuse: Callable[[int], Exception],
) -> list[int]:
    """The intercept, the lines that differ, and the strongest curves of each part in turn."""
    used = [0]
    for line in np.flatnonzero(basis.kind == LINE):
        used += [int(line)] * bool(_strength(parts[0], used)[line] >= 0)
    if (term := isolating(rows, observed, values[used])) is not None:
        raise refuse(int(basis.parents[0, used[max(term, 1)]]))
    is_open = np.isin(basis.parents, basis.parents[0, used[1:]]).all(axis=0)
    is_open &= (basis.kind > LINE) & (basis.kind != STEP)
    # Curves are added whether or not they are needed, so that a file's size tells nothing.
    most = min(len(used) + MAX_CURVES, len(rows.y) // FEWEST)
    while len(used) < most:
        strengths = np.array([_strength(part, used) for part in parts])
        if not (is_open := is_open & (strengths >= 0).all(axis=0)).any():
            break
        best = int(np.where(is_open, strengths[len(used) % 2], -1).argmax())
        is_open[best] = False
        used += [best] * (isolating(rows, observed, values[[*used, best]]) is None)
    return used


def _solved(evidence: Evidence, used: list[int], unit: float) -> Coefficients:
    root = inverse_root(evidence.information[np.ix_(used, used)])
    return Coefficients(unit * root.T @ (root @ evidence.score[used]), unit**2 * root.T @ root)


def _strength(evidence: Evidence, used: list[int]) -> NDArray:
    """Each term's squared z-value beside those ``used``; -1 where they determine it."""
    root = inverse_root(evidence.information[np.ix_(used, used)])
    explained, whole = root @ evidence.information[used], evidence.information.diagonal()
    left = whole - (explained**2).sum(axis=0)
    score = evidence.score - root @ evidence.score[used] @ explained
    is_new = left > _INDEPENDENT * np.maximum(whole, _INDEPENDENT * whole[0])
    return np.where(is_new, score**2 / np.where(is_new, left, 1), -1)


def _terms(basis: Basis, used: list[int], columns: NDArray) -> Terms:
    """These terms of the basis, without its ranges, which are single patients' values."""
    assert basis.level is not None
    curves, first = np.array(used[len(columns) :], dtype=int), 1 + np.isfinite(basis.scale).sum()
    mixing = basis.mixing.reshape(-1, N_SHAPES)
    weights = np.vstack([mixing, np.outer(1 / basis.pair_scale, np.eye(N_SHAPES)[1])])
    means = basis.level.copy()
    means[basis.kind == PRODUCT] += basis.pair_center / basis.pair_scale
    return Terms(
        columns,
        basis.center[columns],
        basis.scale[columns],
        np.searchsorted(columns, basis.parents[:, curves].T),
        weights[curves - first],
        means[used],
    )
