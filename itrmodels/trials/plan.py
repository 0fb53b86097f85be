"""Everything that defines a fit, so that any resample can repeat it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from itrmodels.version import __version__

Grid = tuple[float, ...]


@dataclass(frozen=True)
class Plan:
    """Settings of one fit.

    ``lam`` is keyed by rule, and the kappas by (rule, donor); an absent key means
    the default grid. ``direction`` is -1 where smaller outcomes are better.
    ``outcome_model`` is None, "linear", "mean" or an estimator. ``propensity_model``
    is "shares", "known", "logistic" or a classifier. ``version`` is the release that made it.
    """

    method: str = "SepL"
    preset: str = "default"
    kernel: str = "linear"
    sigma: float | None = None
    direction: int = 1
    outcome_model: Any = None
    propensity_model: Any = "shares"
    target: NDArray | None = None
    lam: Mapping[int, Grid] = field(default_factory=dict)
    kappa: Mapping[tuple[int, int], Grid] = field(default_factory=dict)
    kappa_cross: Mapping[tuple[int, int], Grid] = field(default_factory=dict)
    l1_ratio: float = 0.0
    cv: int = 3
    standardize: bool = True
    screen: int = 0
    seed: int = 0
    version: str = __version__
