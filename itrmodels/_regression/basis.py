"""Candidate terms for the default outcome model: lines, curves, products and steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.study import varies
from itrmodels._arrays.study_summary import MAX_SDS, shapes
from itrmodels._regression.thresholds import Step

INTERCEPT, LINE, SQUARE, CURVE, PRODUCT, STEP = range(6)
N_KINDS = 6
# Beyond these counts only the covariates most related to the outcome get such terms.
_MAX_CURVED, _MAX_PAIRED = 40, 16


def _orthonormalizer(values: NDArray) -> NDArray:
    """Gram-Schmidt coefficients by covariate; zero for shapes that its values cannot tell apart."""
    gram = values @ values.transpose(0, 2, 1) / values.shape[2]
    mixing = np.zeros_like(gram)
    for k in range(gram.shape[1]):
        row = -np.einsum("pji,pjl,pl->pi", mixing, mixing, gram[:, k])
        row[:, k] = 1
        norm = np.einsum("pi,pij,pj->p", row, gram, row)
        mixing[:, k] = row * ((norm > 1e-6) / np.sqrt(np.maximum(norm, 1e-6)))[:, None]
    return mixing


@dataclass(frozen=True)
class Basis:
    """Standardized terms. ``parents`` holds the one or two covariates behind each.

    A study may have its own ``stand_in`` for covariates that it lacks, and its own ``level``
    from which the terms are measured.
    """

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
    steps: tuple[Step, ...] = ()
    stand_in: Callable[[NDArray], NDArray] | None = None
    level: NDArray | None = None

    @classmethod
    def learn(
        cls,
        x: NDArray,
        code: NDArray,
        y: NDArray,
        flags: Sequence[int] = (),
        seeks_products: bool = False,
    ) -> "Basis":
        """Fix the terms on training rows; ``code`` is the centred treatment.

        The ``flags`` of missing values seldom matter, so each gets only a line, and that is
        given the sparse prior of a square. A basis that ``seeks_products`` also pairs covariates
        that moderate only together.
        """
        p = x.shape[1]
        center = x.mean(axis=0)
        scale = np.where(varies(x), x.std(axis=0), np.inf)
        z = (x - center) / scale
        # Curves and products stay flat outside the training range.
        bounds = np.clip([z.min(axis=0), z.max(axis=0)], -MAX_SDS, MAX_SDS)
        held = np.clip(z, *bounds)
        is_flag = np.isin(np.arange(p), flags)
        ranked = _rank_by_relevance(np.where(is_flag, 0, held), code, y, seeks_products)
        curved, paired = np.sort(ranked[:_MAX_CURVED]), np.sort(ranked[:_MAX_PAIRED])
        pairs = paired[np.array(np.triu_indices(len(paired), 1))]
        means, squares = (((v.T @ v) / len(x))[tuple(pairs)] for v in (held, held * held))
        spread = np.sqrt(np.maximum(squares - means**2, 0))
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
            _orthonormalizer(shapes(held.T[curved]))[:, 2:],
            pairs,
            means,
            np.where(spread > 1e-6, spread, np.inf),
            np.concatenate([*kinds, [PRODUCT] * len(spread)]).astype(int),
            np.hstack([[own, own], pairs]).astype(int),
        )

    def with_steps(self, steps: Sequence[Step]) -> "Basis":
        """The basis with these threshold terms last."""
        columns = [[c.column for c in step.conditions[:2]] or [len(self.center)] for step in steps]
        parents = np.array([[own[0], own[-1]] for own in columns], dtype=int)
        return replace(
            self,
            steps=(*self.steps, *steps),
            kind=np.append(self.kind, np.full(len(steps), STEP)),
            parents=np.hstack([self.parents, parents.reshape(-1, 2).T]),
        )

    def __call__(self, x: NDArray, wanted: NDArray | None = None) -> NDArray:
        """Evaluate every term, or the ``wanted`` ones, as (term, row)."""
        if self.stand_in is not None:
            x = self.stand_in(x)
        chosen = np.ones(len(self.kind), dtype=bool)
        if wanted is not None:
            chosen = np.bincount(wanted, minlength=len(self.kind)) > 0
        lines = np.flatnonzero(np.isfinite(self.scale))
        ends = np.cumsum([1 + len(lines), 4 * len(self.curved), self.pairs.shape[1]])
        # A covariate's four curves come together, and the lines always do.
        curved = chosen[ends[0] : ends[1]].reshape(-1, 4).any(axis=1)
        chosen[: ends[1]] = np.concatenate([np.ones(ends[0], dtype=bool), np.repeat(curved, 4)])
        paired, place = chosen[ends[1] : ends[2]], np.cumsum(chosen)
        terms = np.empty((place[-1], len(x)))
        curves, products, steps = np.split(terms, place[ends - 1])[1:]
        z = np.ascontiguousarray(((x - self.center) / self.scale).T)
        terms[0], terms[1 : ends[0]] = 1, z[lines]
        held = np.clip(z, *self.bounds[..., None])
        values = shapes(held[self.curved[curved]])
        np.matmul(self.mixing[curved], values, out=curves.reshape(-1, 4, len(x)))
        np.multiply(held[self.pairs[0, paired]], held[self.pairs[1, paired]], out=products)
        products -= self.pair_center[paired, None]
        products /= self.pair_scale[paired, None]
        for row, step in zip(steps, compress(self.steps, chosen[ends[2] :]), strict=True):
            row[:] = 2 * step(x) - 1
        if self.level is not None:
            terms -= self.level[chosen, None]
        return terms if wanted is None else terms[place[wanted] - 1]


def _rank_by_relevance(z: NDArray, code: NDArray, y: NDArray, seeks_products: bool) -> NDArray:
    varying = np.flatnonzero(z.any(axis=0))
    if len(varying) <= _MAX_PAIRED:
        return varying
    z = z[:, varying]
    square = z * z - (z * z).mean(axis=0)
    square /= np.maximum(square.std(axis=0), 1e-3)
    responses = np.array([y - y.mean(), code / (code.std() or 1.0) * (y - y.mean())])
    relevance = ((responses @ z) ** 2 + 0.5 * (responses @ square) ** 2).sum(axis=0)
    if seeks_products:
        moderation = responses[1] - responses[1].mean()
        products = ((z.T * moderation) @ z) ** 2
        np.fill_diagonal(products, 0)
        by_chance = 4 * np.log(len(varying)) * (moderation @ moderation)  # the largest of them all
        relevance += np.maximum(products.max(axis=0) - by_chance, 0)
    return varying[np.argsort(-relevance, kind="stable")]
