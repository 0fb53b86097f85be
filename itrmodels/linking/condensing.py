"""One rule's own patients, condensed to a regression of its contrast on a few terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import Evidence
from itrmodels.effects.evidence import StudyEvidence
from itrmodels.effects.joint import first_stage
from itrmodels.effects.rows import Rows
from itrmodels.effects.scaling import centred_terms
from itrmodels.linking.exposure import FEWEST, isolating
from itrmodels.regression.adaptive import inverse_root
from itrmodels.regression.basis import LINE, PRODUCT, STEP, Basis
from itrmodels.trials.digest import MAX_CURVES, N_SHAPES, Terms

_INDEPENDENT = 1e-6  # the share of a term's information that those before it must leave


def condensed(
    rows: Rows, flags: Sequence[int], refuse: Callable[[int], Exception]
) -> tuple[Terms, NDArray, NDArray, float]:
    """The terms, the unshrunk estimates, their covariance, and the outcome's SD.

    ``refuse`` makes the error for a column that would expose too few patients.
    """
    (prognosis,) = first_stage([rows], flags, linear=True)
    ((basis, values),) = centred_terms(replace(prognosis.basis, level=None), [rows])
    evidence, used = StudyEvidence.of(prognosis, basis, values).evidence, [0]
    for line in np.flatnonzero(basis.kind == LINE):
        used += [int(line)] * bool(_strength(evidence, used)[line] >= 0)
    if (term := isolating(rows, values[used])) is not None:
        raise refuse(int(basis.parents[0, used[max(term, 1)]]))
    columns = basis.parents[0, used[1:]]
    is_open = (basis.kind > LINE) & (basis.kind != STEP) & np.isin(basis.parents, columns).all(0)
    # The strongest curves are added whether or not they are needed, so that the size tells nothing.
    while len(used) < min(1 + len(columns) + MAX_CURVES, len(rows.y) // FEWEST):
        strength = np.where(is_open, _strength(evidence, used), -1)
        if strength[best := int(strength.argmax())] < 0:
            break
        is_open[best] = False
        used += [best] * (isolating(rows, values[[*used, best]]) is None)
    root = inverse_root(evidence.information[np.ix_(used, used)])
    unit, covariance = 2 * prognosis.scale.unit, root.T @ root
    estimate = unit * covariance @ evidence.score[used]
    return _terms(basis, used[1:], columns), estimate, unit**2 * covariance, prognosis.scale.unit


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
