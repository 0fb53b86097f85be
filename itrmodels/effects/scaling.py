"""Putting linked studies on one scale: the outcome's unit, and each term's origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.rows import Rows
from itrmodels.nuisance.outcome import unit_scale
from itrmodels.regression.basis import Basis

_CHANCE_Z = 3.0  # among hundreds of terms, a smaller gap between two means is often chance


@dataclass(frozen=True)
class Scale:
    """A study's outcome is ``origin`` plus ``unit`` times a standard one with this ``spread``."""

    origin: float
    unit: float
    spread: float
    binary: bool


def common_scales(rows: Sequence[Rows], linear: bool = False) -> list[Scale]:
    """One unit for all the studies, and an origin for each. A ``linear`` model has no logits."""
    low, unit, binary = unit_scale(
        np.concatenate([own.y for own in rows]), np.concatenate([own.weight for own in rows])
    )
    if (binary and not linear) or not unit:
        return [Scale(low, unit, 1.0, binary)] * len(rows)
    means = [np.average(own.y, weights=own.weight) for own in rows]
    squares = np.array([r.weight @ (r.y - mean) ** 2 for r, mean in zip(rows, means, strict=True)])
    sizes = np.array([own.weight.sum() for own in rows])
    unit = np.sqrt(squares.sum() / sizes.sum())
    spreads = np.maximum(np.sqrt(squares / sizes) / (unit or 1.0), 1e-4)
    return [Scale(mean, unit, spread, False) for mean, spread in zip(means, spreads, strict=True)]


def centred_terms(basis: Basis, rows: Sequence[Rows]) -> list[tuple[Basis, NDArray]]:
    """The basis as each study uses it, and its terms in that study.

    A term is measured from its mean in all the studies, or from the study's own as far as that
    differs beyond chance. So a difference between populations cannot pass for a slope.
    """
    found = [np.ascontiguousarray(own.aligned(basis(own.x).T).T) for own in rows]
    sizes = np.array([own.weight.sum() for own in rows])
    means = np.array([t @ own.weight for t, own in zip(found, rows, strict=True)]) / sizes[:, None]
    common, centred = sizes @ means / sizes.sum(), []
    for terms, own, mean, size in zip(found, rows, means, sizes, strict=True):
        gap = mean - common
        chance = ((terms * terms) @ own.weight / size - mean**2) * (1 / size - 1 / sizes.sum())
        level = common + beyond_chance(gap, chance)
        level[0] = 0
        terms -= level[:, None]
        centred.append((replace(basis, level=level, stand_in=own.stand_in), terms))
    return centred


def beyond_chance(gap: NDArray, variance: NDArray) -> NDArray:
    """The gaps between means, as far as their sampling ``variance`` does not explain them."""
    return gap * np.clip(1 - _CHANCE_Z**2 * variance / (gap**2 + 1e-300), 0, 1)
