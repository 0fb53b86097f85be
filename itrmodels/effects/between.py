"""How far a new study's average effect may lie from that of the pooled ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, softmax

from itrmodels.trials.sample import Sample
from itrmodels.trials.strata import means_by

# Two or three studies say little, so the SD between them has a half-normal prior, in SDs of the
# outcome. For an even risk this is the usual scale of 0.5 for a log odds ratio.
_PRIOR_SCALE, _GRID = 0.25, 200


def between_variance(
    sample: Sample, residual: NDArray, se: float, others: Sequence[tuple[float, float]] = ()
) -> float:
    """The posterior mean square of that gap. ``se`` is the pooled average's, within studies.

    ``others`` have, for each study without patients, its gap from the model and its variance.
    """
    source = sample.patients.source
    if (source is None and not others) or not se:
        return 0.0
    source = np.zeros(len(sample), dtype=int) if source is None else source
    weight, plus = sample.mass / sample.probability, sample.sign > 0
    present = np.intersect1d(source[plus], source[~plus])
    if len(present) + len(others) < 2:
        return 0.0
    upper, lower = (means_by(source[own], residual[own], weight[own]) for own in (plus, ~plus))
    size = np.bincount(source, sample.mass)[present]
    own = np.column_stack([upper[present] - lower[present], se**2 * size.sum() / size])
    gap, variance = np.vstack([own, *others]).T
    share = 1 / variance / (1 / variance).sum()
    spread = np.sqrt(np.average(sample.aligned(residual) ** 2, weights=weight))
    candidates = (_PRIOR_SCALE * spread * ndtri(0.5 + (np.arange(_GRID) + 0.5) / _GRID / 2)) ** 2
    precision = 1 / (variance + candidates[:, None])
    total = precision.sum(axis=1)
    squares = precision @ gap**2 - (precision @ gap) ** 2 / total
    chance = softmax((np.log(precision).sum(axis=1) - np.log(total) - squares) / 2)
    return float(chance @ candidates * (1 + share @ share))
