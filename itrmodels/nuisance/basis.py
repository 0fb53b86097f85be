"""Candidate terms for the default outcome model: lines, curves, products and boxes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.boxes import Boxes, inside, joined, propose_boxes
from itrmodels.nuisance.filling import Filler
from itrmodels.trials.folds import at_most
from itrmodels.trials.study import varies

INTERCEPT, LINE, SQUARE, CURVE, PRODUCT, BOX = range(6)
N_KINDS = 6
# Beyond these counts only the covariates most related to the outcome get such terms.
_MAX_CURVED, _MAX_PAIRED = 40, 16
_MAX_SDS = 5  # a stray covariate value must not dominate a curve or a product
_BOX_ROWS = 5000  # enough to place a threshold


def _shapes(z: NDArray) -> NDArray:
    """Six functions of each covariate, as (covariate, shape, row). The last three are bounded."""
    z = np.ascontiguousarray(z.T)
    square = z * z
    bump = np.exp(-square)
    return np.stack([np.ones_like(z), z, square, np.tanh(z), bump, z * bump**2], axis=1)


def _orthonormalizer(shapes: NDArray) -> NDArray:
    """Gram-Schmidt coefficients by covariate; zero for shapes that its values cannot tell apart."""
    gram = shapes @ shapes.transpose(0, 2, 1) / shapes.shape[2]
    mixing = np.zeros_like(gram)
    for k in range(gram.shape[1]):
        row = -np.einsum("pji,pjl,pl->pi", mixing, mixing, gram[:, k])
        row[:, k] = 1
        norm = np.einsum("pi,pij,pj->p", row, gram, row)
        mixing[:, k] = row * ((norm > 1e-6) / np.sqrt(np.maximum(norm, 1e-6)))[:, None]
    return mixing


@dataclass(frozen=True)
class StandIn:
    """Replaces the ``unmeasured`` terms of one study by what other studies lead one to expect."""

    unmeasured: NDArray
    filler: Filler

    def __call__(self, x: NDArray) -> NDArray:
        return self.filler(np.where(self.unmeasured, np.nan, x))


@dataclass(frozen=True)
class Basis:
    """Standardized terms. ``parents`` holds the one or two covariates behind each."""

    center: NDArray
    scale: NDArray
    bounds: NDArray
    curved: NDArray
    mixing: NDArray
    pairs: NDArray
    pair_center: NDArray
    pair_scale: NDArray
    kind: NDArray
    parents: NDArray
    boxes: Boxes | None = None
    stand_in: StandIn | None = None

    @classmethod
    def learn(cls, x: NDArray, code: NDArray, y: NDArray, flags: Sequence[int] = ()) -> "Basis":
        """Fix the terms on training rows; ``code`` is the centred treatment.

        The ``flags`` of missing values seldom matter, so each gets only a line, and that is
        given the sparse prior of a square.
        """
        p = x.shape[1]
        center = x.mean(axis=0)
        scale = np.where(varies(x), x.std(axis=0), np.inf)
        z = (x - center) / scale
        # Curves and products stay flat outside the training range.
        bounds = np.clip([z.min(axis=0), z.max(axis=0)], -_MAX_SDS, _MAX_SDS)
        held = np.clip(z, *bounds)
        is_flag = np.isin(np.arange(p), flags)
        ranked = _rank_by_relevance(np.where(is_flag, 0, held), code, y)
        curved, paired = np.sort(ranked[:_MAX_CURVED]), np.sort(ranked[:_MAX_PAIRED])
        pairs = paired[np.array(np.triu_indices(len(paired), 1))]
        products = held[:, pairs[0]] * held[:, pairs[1]]
        spread = products.std(axis=0)
        lines = np.flatnonzero(np.isfinite(scale))
        kinds = (
            [INTERCEPT],
            np.where(is_flag[lines], SQUARE, LINE),
            [SQUARE, CURVE, CURVE, CURVE] * len(curved),
        )
        own = np.concatenate([[p], lines, np.repeat(curved, 4)])
        return cls(
            center,
            scale,
            bounds,
            curved,
            _orthonormalizer(_shapes(held[:, curved]))[:, 2:],
            pairs,
            products.mean(axis=0),
            np.where(spread > 1e-6, spread, np.inf),
            np.concatenate([*kinds, [PRODUCT] * len(spread)]).astype(int),
            np.hstack([[own, own], pairs]).astype(int),
        )

    def with_boxes(self, searches: Sequence[tuple[NDArray, NDArray, NDArray]]) -> "Basis":
        """Append the threshold terms that best explain what the main effect leaves.

        Each search is on some rows' covariates, treatment code and residuals.
        """
        allowed, found = np.unique(self.pairs) if self.pairs.size else self.curved, []
        for search in searches:
            x, code, residual = (values[at_most(_BOX_ROWS, len(values))] for values in search)
            if np.ptp(x[:, allowed], axis=0).any() and code.any():
                found.append(propose_boxes(x, allowed, code, residual))
        if not found:
            return self
        boxes = joined(found)
        kind = np.concatenate([self.kind, [BOX] * boxes[0].shape[1]])
        return replace(self, boxes=boxes, kind=kind, parents=np.hstack([self.parents, boxes[0]]))

    def __call__(self, x: NDArray) -> NDArray:
        """Evaluate every term, as (term, row)."""
        if self.stand_in is not None:
            x = self.stand_in(x)
        z = (x - self.center) / self.scale
        held = np.clip(z, *self.bounds)
        curves = (self.mixing @ _shapes(held[:, self.curved])).reshape(-1, len(x))
        held = np.ascontiguousarray(held.T)
        products = held[self.pairs[0]] * held[self.pairs[1]]
        products -= self.pair_center[:, None]
        products /= self.pair_scale[:, None]
        terms = [np.ones(len(x)), z.T[np.isfinite(self.scale)], curves, products]
        if self.boxes is not None:
            terms.append(2.0 * inside(x, *self.boxes) - 1)
        return np.vstack(terms)


def _rank_by_relevance(z: NDArray, code: NDArray, y: NDArray) -> NDArray:
    varying = np.flatnonzero(z.any(axis=0))
    if len(varying) <= _MAX_PAIRED:
        return varying
    z = z[:, varying]
    square = z * z - (z * z).mean(axis=0)
    square /= np.maximum(square.std(axis=0), 1e-3)
    responses = np.array([y - y.mean(), code / (code.std() or 1.0) * (y - y.mean())])
    relevance = ((responses @ z) ** 2 + 0.5 * (responses @ square) ** 2).sum(axis=0)
    return varying[np.argsort(-relevance, kind="stable")]
