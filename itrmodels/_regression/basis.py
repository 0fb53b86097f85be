"""The candidate terms of the spike-and-slab regression: linear, curved, product and threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.study import varies
from itrmodels._arrays.study_summary import MAX_SDS, shape_functions
from itrmodels._regression.thresholds import ThresholdTerm

N_KINDS = 6
INTERCEPT, LINEAR, SQUARE, CURVE, PRODUCT, THRESHOLD = range(N_KINDS)
_CURVE_KINDS = [SQUARE, CURVE, CURVE, CURVE]  # the nonlinear terms of one covariate
_N_CURVES = len(_CURVE_KINDS)
# Beyond these counts, only the covariates most related to the outcome get curves or products.
_MAX_WITH_CURVES = 40
_MAX_WITH_PRODUCTS = 16


@dataclass(frozen=True)
class Basis:
    """A basis expansion of the covariates, standardized on the training rows.

    Its terms are, in order: the intercept, a linear term for each covariate that varies, four
    curves for some covariates, products of pairs of covariates, and any threshold terms.

    Attributes
    ----------
    center, scale : each covariate's mean and SD; the scale of a constant is infinite
    bounds : the range of the standardized covariates, outside which curves and products are flat
    curve_columns : the covariates that have curves
    curve_coef : the curves' coefficients on the shape functions, as (covariate, curve, shape)
    product_columns : the two covariates of each product, as (2, product)
    product_center, product_scale : each product's mean and SD
    kind : each term's kind, from ``INTERCEPT`` to ``THRESHOLD``
    parents : the covariates behind each term, as (2, term). A single covariate is given twice,
        and a term with none has the number of covariates.
    imputer : imputes the covariates that a particular study did not measure
    term_means : a particular study's means of the terms, at which they are then centered
    """

    center: NDArray
    scale: NDArray
    bounds: NDArray
    curve_columns: NDArray
    curve_coef: NDArray
    product_columns: NDArray
    product_center: NDArray
    product_scale: NDArray
    kind: NDArray
    parents: NDArray
    threshold_terms: tuple[ThresholdTerm, ...] = ()
    imputer: Callable[[NDArray], NDArray] | None = None
    term_means: NDArray | None = None

    @classmethod
    def fit(
        cls,
        x: NDArray,
        treatment: NDArray,
        y: NDArray,
        missing_indicators: Sequence[int] = (),
        seeks_products: bool = False,
    ) -> "Basis":
        """Choose and standardize the terms on training rows. ``treatment`` must be centered.

        The ``missing_indicators`` seldom matter, so each gets only a linear term, which has the
        sparse prior of a square. A basis that ``seeks_products`` also pairs covariates that
        moderate the treatment effect only together.
        """
        n, p = x.shape
        center = x.mean(axis=0)
        scale = np.where(varies(x), x.std(axis=0), np.inf)
        z = (x - center) / scale
        bounds = np.clip([z.min(axis=0), z.max(axis=0)], -MAX_SDS, MAX_SDS)
        clipped = np.clip(z, *bounds)
        is_indicator = np.isin(np.arange(p), missing_indicators)
        ranked = _rank_covariates(np.where(is_indicator, 0, clipped), treatment, y, seeks_products)
        curve_columns = np.sort(ranked[:_MAX_WITH_CURVES])
        paired = np.sort(ranked[:_MAX_WITH_PRODUCTS])
        pairs = paired[np.array(np.triu_indices(len(paired), 1))]
        squared = clipped * clipped
        product_mean = (clipped.T @ clipped / n)[tuple(pairs)]
        product_mean_square = (squared.T @ squared / n)[tuple(pairs)]
        product_sd = np.sqrt(np.maximum(product_mean_square - product_mean**2, 0))
        linear_columns = np.flatnonzero(np.isfinite(scale))
        kinds = (
            [INTERCEPT],
            np.where(is_indicator[linear_columns], SQUARE, LINEAR),
            _CURVE_KINDS * len(curve_columns),
            [PRODUCT] * len(product_sd),
        )
        only_parent = np.concatenate([[p], linear_columns, np.repeat(curve_columns, _N_CURVES)])
        return cls(
            center=center,
            scale=scale,
            bounds=bounds,
            curve_columns=curve_columns,
            # The first two shapes are the intercept and the linear term, which are there already.
            curve_coef=_gram_schmidt(shape_functions(clipped.T[curve_columns]))[:, 2:],
            product_columns=pairs,
            product_center=product_mean,
            product_scale=np.where(product_sd > 1e-6, product_sd, np.inf),
            kind=np.concatenate(kinds).astype(int),
            parents=np.hstack([[only_parent, only_parent], pairs]).astype(int),
        )

    def with_threshold_terms(self, terms: Sequence[ThresholdTerm]) -> "Basis":
        """Append these threshold terms. A term's parents are its first two conditions' columns."""
        parents = np.empty((2, len(terms)), dtype=int)
        for k, term in enumerate(terms):
            columns = [condition.column for condition in term.conditions[:2]] or [len(self.center)]
            parents[:, k] = columns[0], columns[-1]
        return replace(
            self,
            threshold_terms=(*self.threshold_terms, *terms),
            kind=np.append(self.kind, np.full(len(terms), THRESHOLD)),
            parents=np.hstack([self.parents, parents]),
        )

    def __call__(self, x: NDArray, wanted: NDArray | None = None) -> NDArray:
        """Evaluate every term, or those with the ``wanted`` numbers, as (term, row)."""
        if self.imputer is not None:
            x = self.imputer(x)
        linear_columns = np.flatnonzero(np.isfinite(self.scale))
        n_curves = _N_CURVES * len(self.curve_columns)
        block_ends = np.cumsum([1 + len(linear_columns), n_curves, len(self.product_center)])
        is_computed = np.ones(len(self.kind), dtype=bool)
        if wanted is not None:
            is_computed = np.bincount(wanted, minlength=len(self.kind)) > 0
        # The linear terms are always computed, and a covariate's curves are computed together.
        use_linear, use_curve, use_product, use_threshold = np.split(is_computed, block_ends)
        has_curves = use_curve.reshape(-1, _N_CURVES).any(axis=1)
        use_linear[:] = True
        use_curve[:] = np.repeat(has_curves, _N_CURVES)
        position = np.cumsum(is_computed)

        # The four blocks are views of ``terms``, and are filled in place.
        terms = np.empty((position[-1], len(x)))
        linear, curves, products, thresholds = np.split(terms, position[block_ends - 1])
        z = np.ascontiguousarray(((x - self.center) / self.scale).T)
        linear[0] = 1
        linear[1:] = z[linear_columns]
        clipped = np.clip(z, *self.bounds[..., None])
        shapes = shape_functions(clipped[self.curve_columns[has_curves]])
        np.matmul(self.curve_coef[has_curves], shapes, out=curves.reshape(-1, _N_CURVES, len(x)))
        first, second = self.product_columns[:, use_product]
        np.multiply(clipped[first], clipped[second], out=products)
        products -= self.product_center[use_product, None]
        products /= self.product_scale[use_product, None]
        for row, term in zip(
            thresholds, compress(self.threshold_terms, use_threshold), strict=True
        ):
            row[:] = 2 * term(x) - 1
        if self.term_means is not None:
            terms -= self.term_means[is_computed, None]
        return terms if wanted is None else terms[position[wanted] - 1]


def _gram_schmidt(shapes: NDArray) -> NDArray:
    """The coefficients that make each covariate's shape functions orthonormal, in their order.

    ``shapes`` is (covariate, shape, row). A shape that is collinear with earlier ones gets zeros.
    """
    gram = shapes @ shapes.transpose(0, 2, 1) / shapes.shape[2]
    coef = np.zeros_like(gram)
    for k in range(gram.shape[1]):
        orthogonal = -np.einsum("pji,pjl,pl->pi", coef, coef, gram[:, k])
        orthogonal[:, k] = 1
        mean_square = np.einsum("pi,pij,pj->p", orthogonal, gram, orthogonal)
        inverse_norm = np.where(mean_square > 1e-6, 1 / np.sqrt(np.maximum(mean_square, 1e-6)), 0)
        coef[:, k] = orthogonal * inverse_norm[:, None]
    return coef


def _rank_covariates(z: NDArray, treatment: NDArray, y: NDArray, seeks_products: bool) -> NDArray:
    """Order the covariates that vary by their marginal association with the outcome.

    The relevance of a covariate is the sum of the squared scores for it and, at half the weight,
    its square, both as a main effect and as a moderator. Few covariates need no ranking.
    """
    varying = np.flatnonzero(z.any(axis=0))
    if len(varying) <= _MAX_WITH_PRODUCTS:
        return varying
    z = z[:, varying]
    square = z * z - (z * z).mean(axis=0)
    square /= np.maximum(square.std(axis=0), 1e-3)
    responses = np.array([y - y.mean(), treatment / (treatment.std() or 1.0) * (y - y.mean())])
    relevance = ((responses @ z) ** 2 + 0.5 * (responses @ square) ** 2).sum(axis=0)
    if seeks_products:
        moderation = responses[1] - responses[1].mean()
        product_relevance = ((z.T * moderation) @ z) ** 2
        np.fill_diagonal(product_relevance, 0)
        largest_by_chance = 4 * np.log(len(varying)) * (moderation @ moderation)
        relevance += np.maximum(product_relevance.max(axis=0) - largest_by_chance, 0)
    return varying[np.argsort(-relevance, kind="stable")]
