"""What tells the two presets apart."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import CostDifference, Settings
from itrmodels._cate.model import Part
from itrmodels._policy.model_contrasts import ShrunkContrasts
from itrmodels._policy.paper_contrasts import PrintedContrasts
from itrmodels._policy.problem import Contrasts
from itrmodels._solver.kernels import Rank

# Dense near the contrasts' own size, where a donor's pull starts to decide the sign.
_KAPPA = np.array([0, 0.1, 0.2, 0.4, 0.7, 1.1, 2, 4])
_KAPPA_CROSS = np.array([0, 0.1, 0.3, 1, 3])


@dataclass(frozen=True)
class Preset:
    """A preset's contrasts, and how it tunes.

    ``lam`` (by kernel) and ``kappas`` are grids, in multiples of the mean absolute contrast;
    for a tree, ``lam`` is in standard errors of the average contrast. Tuning uses at most
    ``tuning_rows`` patients. With ``reads_effects``, the contrasts come from the effect
    model. With ``codes_every_level``, a category has no reference level, and a tree asks about any
    set of its labels. With ``refines_budgets``, the penalty is tuned under a budget, and a tree's
    threshold may be moved to use it up.
    """

    contrasts: Callable[[TwoArmSample, Settings, CostDifference, Sequence[Part]], Contrasts]
    lam: Mapping[str, NDArray]
    kappas: Mapping[str, NDArray]
    tuning_rows: int
    rank: Rank
    reads_effects: bool
    codes_every_level: bool
    refines_budgets: bool


PRESETS = {
    "default": Preset(
        ShrunkContrasts.fit,
        # Shrunk contrasts need little penalty, and the choice of it matters little.
        lam={
            "linear": np.logspace(-3, 0, 7),
            "rbf": np.logspace(-5, -1, 5),
            "tree": np.array([0.3]),
        },
        kappas={"kappa": _KAPPA, "kappa_cross": _KAPPA_CROSS},
        tuning_rows=20_000,
        rank=Rank(exact_rows=1500, landmarks=1500, median_rows=400, leading=200, tolerance=1e-6),
        reads_effects=True,
        codes_every_level=True,
        refines_budgets=True,
    ),
    "paper": Preset(
        PrintedContrasts.fit,
        lam={
            "linear": np.logspace(-3, 1, 11),
            "rbf": np.logspace(-4.5, -0.5, 11),
            "tree": np.array([0.5, 1, 1.5, 2, 3, 5]),
        },
        kappas={"kappa": _KAPPA, "kappa_cross": _KAPPA_CROSS},
        tuning_rows=np.iinfo(np.int64).max,
        rank=Rank(exact_rows=1500, landmarks=500, median_rows=3000, leading=1500),
        reads_effects=False,
        codes_every_level=False,
        refines_budgets=False,
    ),
}
