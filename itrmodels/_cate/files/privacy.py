"""Whether a summary would say something of fewer than five patients."""

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.evidence.rows import Rows
from itrmodels.regression.thresholds import orthonormal
from itrmodels.trials.folds import group_sums
from itrmodels.trials.study import Study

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
