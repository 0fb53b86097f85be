"""The parts of the harmonization check that read several columns together."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from itrmodels.data.dataset import Dataset
from itrmodels.exceptions import listing
from itrmodels.nuisance.filling import mean_filled
from itrmodels.trials.folds import at_most, group_sums
from itrmodels.trials.study import Study, varies

MOST_ROWS = 20_000  # of a study; more would show nothing new
_CLEAR_Z = 4.5  # for a correlation; two of opposite sign are then far beyond chance
_MOST_TERMS = 30  # more would tell no more rows apart
_MIN_PATTERNS, _MIN_ROWS = 8, 30  # with fewer, two arms can be identical by chance
_LEAST_SHARED, _OVER_CHANCE = 10, 10  # identical rows, and their multiple of what chance gives


def reversed_scales(dataset: Dataset) -> Iterator[str]:
    """A term that clearly rises with the outcome in some studies, and clearly falls in others."""
    recipe, outcome = dataset.recipe, dataset.recipe.request.outcome.label
    z = np.array([_associations(study) for study in dataset.trials.studies])
    clear = np.where(np.abs(z) > _CLEAR_Z, z, 0)
    # The direction that most studies show, or in a tie the one with more evidence.
    usual = np.sign(np.sign(clear).sum(axis=0) + np.sign(clear.sum(axis=0)) / 2)
    agrees, opposes = clear * usual > 0, clear * usual < 0
    for k in np.flatnonzero(opposes.any(axis=1))[:1]:
        terms = np.flatnonzero(opposes[k])
        other = recipe.studies[int(agrees[:, terms[0]].argmax())]
        names = listing(recipe.design.names[j] for j in terms)
        suspect = f"{outcome!r} or that term" if len(terms) == 1 else repr(outcome)
        if (agrees[k] & (agrees.sum(axis=0) > 1)).any():  # other terms keep their direction
            suspect = names
        yield (
            f"The outcome {outcome!r} goes one way with {names} in study {recipe.studies[k]!r}, "
            f"and the other way in {other!r}. Check whether the scale or the coding of {suspect} "
            "is reversed there."
        )


def _associations(study: Study) -> NDArray:
    """The z-value of each term's correlation with the outcome, in arms that count equally."""
    if len(study) > MOST_ROWS:
        study = study.take(np.arange(len(study))[at_most(MOST_ROWS, len(study))])
    y, weight = study.y, 1 / np.bincount(study.arm)[study.arm]
    if study.event is not None:  # expected less observed events, which rises with survival
        y = y * study.event.sum() / (np.nansum(y) or 1.0) - study.event
    x, y = mean_filled(study.x), mean_filled(y[:, None])[:, 0]
    y = weight * (y - np.bincount(study.arm, weight * y)[study.arm])
    parts = group_sums((x - weight @ x / weight.sum()) * varies(x) * y[:, None], study.group)
    return parts.sum(axis=0) / np.sqrt((parts**2).sum(axis=0) + 1e-300)


def shared_patients(dataset: Dataset) -> Iterator[str]:
    """Rows that agree in the arm, the outcome and every term far more often than within a study."""
    studies, names = dataset.trials.studies, dataset.recipe.studies
    sizes = np.array([len(study) for study in studies])
    pattern, distinct = pd.factorize(np.concatenate([_signature(study) for study in studies]))
    if len(distinct) == sizes.sum():
        return
    study = np.repeat(np.arange(len(studies)), sizes)
    counts = sparse.csr_array((np.ones(len(study)), (study, pattern)))
    matches = (counts @ counts.T).toarray()
    # The chance that two patients of one study match, with three more by the rule of three.
    chance = ((matches.trace() - sizes.sum()) / 2 + 3) / (sizes @ (sizes - 1) / 2)
    least = np.maximum(_OVER_CHANCE * chance * np.outer(sizes, sizes), _LEAST_SHARED)
    matches = np.where(np.triu(matches, 1) >= least, matches, 0)
    # Coarse rows match by chance, but the whole of an arm does not.
    seen: dict[bytes, int] = {}
    for k, (own, patterns) in enumerate(
        zip(studies, np.split(pattern, sizes.cumsum()[:-1]), strict=True)
    ):
        for arm in np.unique(own.arm):
            rows = np.sort(patterns[own.arm == arm])
            first = seen.setdefault(rows.tobytes(), k)
            if first != k and len(rows) >= _MIN_ROWS and len(np.unique(rows)) >= _MIN_PATTERNS:
                matches[first, k] = max(matches[first, k], len(rows))
    pairs = np.argwhere(matches)
    for first, second in pairs[:1]:
        others = f" So do {len(pairs) - 1} other pairs of studies." if len(pairs) > 1 else ""
        yield (
            f"The studies {names[first]!r} and {names[second]!r} seem to have the same patients: "
            f"{matches[first, second]:.0f} rows are identical in the arm, the outcome and every "
            f"term.{others} They would count twice, and intervals would be too short. Pass a trial "
            "of several arms as one study, and fit each imputed data set on its own."
        )


def _signature(study: Study) -> NDArray:
    """A number that is the same for identical rows, and hardly ever for others."""
    signature = np.zeros(len(study))
    for k, column in enumerate([study.arm, study.y, *study.x.T[:_MOST_TERMS]], 1):
        signature += np.sin(k) * np.where(np.isnan(column), np.pi, column)
    return signature
