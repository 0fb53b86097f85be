"""What studies say about the coefficients: a score and an information matrix for each arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.evidence.likelihoods import Bernoulli, Likelihood, Normal, moderated_variances
from itrmodels._cate.evidence.rows import Rows
from itrmodels._regression.basis import LINEAR, Basis
from itrmodels._regression.design_effects import GroupArmCells, ResidualCovariance, summing_matrix

_CHANCE_Z = 2.0  # a departure from the simpler model counts from two standard errors
_MIN_DF = 10  # to estimate the variance within clusters


@dataclass(frozen=True)
class DesignEffects:
    """The ``typical`` design effect, and each (arm, term)'s as a multiple of it, from 1 up.

    ``score`` and ``information`` are each row's, less any cluster's intercept.
    """

    typical: float
    by_term: NDArray
    score: NDArray
    information: NDArray


def noise_model(rows: Rows, terms: NDArray, information: NDArray) -> ResidualCovariance:
    """For prognosis, and then for each arm against the rest."""
    size = rows.cell_sums(information).sum(axis=0)
    share = np.clip(size / size.sum(), 1e-9, 1 - 1e-9)
    contrasts = (np.eye(len(share)) - share[:, None])[list(rows.contrasted_arms)]
    group = rows.patients.group
    return ResidualCovariance(
        terms,
        np.vstack([np.ones(len(share)), contrasts]),
        rows.arm,
        None if group is None else GroupArmCells(group, rows.arm),
        information,
        np.sqrt(information * rows.weight / rows.fusion),
    )


def modelled(
    noise: ResidualCovariance, residual: NDArray, df: NDArray, likelihood: Likelihood
) -> NDArray:
    """The design effects under a variance for each arm, and covariances within clusters.

    A hazard's variance is estimated too, since tied times make it less than Poisson's.
    """
    contrasts = len(noise.codes) - 1
    by_code = np.vstack([df[0], np.tile(df[1] / contrasts, (contrasts, 1))])
    return noise.modelled_design_effects(
        residual, by_code, known_variance=isinstance(likelihood, Bernoulli)
    )


def estimate(
    likelihood: Likelihood,
    terms: NDArray,
    kind: NDArray,
    df: NDArray,
    score: NDArray,
    information: NDArray,
) -> DesignEffects:
    """The modelled design effects, or the sandwich's as far as they are larger beyond chance."""
    rows = likelihood.rows
    noise, scale = noise_model(rows, terms, information), np.sqrt(information * rows.weight)
    residual = as_if_independent = score / scale
    if isinstance(likelihood, Normal) and rows.patients.group is not None:
        residual, as_if_independent = _without_cluster_intercepts(rows, residual)
    effects = modelled(noise, as_if_independent, df, likelihood)[1:]
    sandwich, variance = (values[1:] for values in noise.sandwich_design_effects(residual))
    excess = np.maximum(sandwich - effects, 1e-100)
    effects += np.maximum(excess - _CHANCE_Z**2 * variance / excess, 0)
    varies = noise.information[1:] > 1e-6 * noise.information[1:, :1]
    varies[:, 0] = True
    typical = float(min(np.median(effects[varies]), effects[:, 0].min()))
    if isinstance(likelihood, Normal):  # an arm's mean takes extreme residuals in full
        effects[:, 0] += (likelihood.tail_ratio - 1) * typical
    # One of many curves will fit a few outliers, so each must stand out from its own sandwich.
    effects = np.where(kind > LINEAR, np.maximum(effects, sandwich), effects)
    by_term = np.where(varies, np.maximum(effects / typical, 1), 1)
    return DesignEffects(typical, by_term, residual * scale, information)


def _without_cluster_intercepts(rows: Rows, residual: NDArray) -> tuple[NDArray, NDArray]:
    """Standardized residuals less each cluster's random intercept, where arms share clusters.

    Generalized least squares would weight clusters by their precision, which changes the
    estimand, so the clusters of each size are weighted back to their share of the rows. The
    second array is scaled so that independent rows with it would be as precise as these.
    """
    assert rows.patients.group is not None
    cluster = np.unique(rows.patients.group, return_inverse=True)[1]
    by_cluster, size, root = summing_matrix(cluster), np.bincount(cluster), np.sqrt(rows.weight)
    sums, total = by_cluster @ (root * residual), rows.weight @ residual**2
    df = len(cluster) - len(size)
    codes = np.column_stack([rows.centred_indicator(a, rows.weight) for a in rows.contrasted_arms])
    if df < _MIN_DF or not (total and rows.is_self_weighting) or _lean(codes, cluster):
        return residual, residual
    within = np.clip((1 - sums**2 @ (1 / size) / total) * len(cluster) / df, 0.01, 1)
    # Among the clusters of each size: the variance of a cluster's summed treatment, which is 0
    # under blocking, 1 under simple randomization and the size under cluster randomization.
    codes, same_size = codes * root[:, None], np.unique(size, return_inverse=True)[1]
    summed = np.bincount(same_size, ((by_cluster @ codes) ** 2).sum(axis=1))
    independent = np.bincount(same_size, by_cluster @ (codes**2).sum(axis=1)) + 1e-100
    clustering = (summed / independent)[same_size]
    correlation = np.clip((clustering - 1) / np.maximum(size - 1, 1), 0, 1)
    shrinkage = (size > 1) * (1 - correlation) * (1 - within) / (within + size * (1 - within))
    reweighting = 1 / (1 - shrinkage * clustering)
    left = residual - (shrinkage * sums)[cluster] / root
    return left * reweighting[cluster], left * np.sqrt(reweighting / (1 - shrinkage))[cluster]


def _lean(codes: NDArray, cluster: NDArray) -> bool:
    """Whether more clusters lean to one arm than simple randomization would make.

    Then clusters had propensities of their own, and those that lean would lose weight with their
    intercept. The test is on fourth moments, so balanced clusters cannot make up for whole ones.
    """
    size, z = np.bincount(cluster), codes / (codes.std(axis=0) + 1e-100)
    expected = 3 + ((z**4).mean(axis=0) - 3) / size[:, None]
    excess = ((summing_matrix(cluster) @ z) ** 4 / size[:, None] ** 2 - expected).sum(axis=1)[
        size > 1
    ]
    return bool(excess.sum() > _CHANCE_Z * np.linalg.norm(excess))


_BY_STUDY = ("information", "score", "term_means", "precision", "shares", "size")


@dataclass(frozen=True)
class Evidence:
    """The log likelihood ``b @ score - b @ information @ b / 2`` in each arm of some studies.

    The studies have the same ``arms``. Their patients and their evidence files both give this.

    Attributes
    ----------
    information, score : as (study, arm, term, term) and (study, arm, term)
    term_means : as (study, term). Terms are centred at these, so slopes are within studies.
    precision : a typical term's information, as (study, arm)
    shares : the arms' shares of each study, about which the treatment is centred
    size : each study's effective number of patients
    outcome_sd : the largest coefficient that is plausible
    inflation : by (prognosis or contrast, term), the true variance over the one stated here
    has_mixed_clusters : whether arms are compared within clusters, whose effects may then differ
    is_held_back : whether a bounded step left the approximation short of the last fit
    """

    studies: tuple[int, ...]
    arms: tuple[int, ...]
    information: NDArray
    score: NDArray
    term_means: NDArray
    precision: NDArray
    shares: NDArray
    size: NDArray
    outcome_sd: float
    inflation: NDArray
    has_mixed_clusters: bool = False
    is_held_back: bool = False

    @classmethod
    def stacked(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """The studies of all the parts, which have the same arms."""
        if len(parts) == 1:
            return parts[0]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(p, name) for p in parts]) for name in _BY_STUDY
        }
        return replace(
            parts[0],
            studies=sum((part.studies for part in parts), ()),
            is_held_back=any(part.is_held_back for part in parts),
            **arrays,
        )

    def take(self, positions: Sequence[int]) -> "Evidence":
        """Some of the studies."""
        if len(positions) == len(self.studies):
            return self
        arrays = {name: getattr(self, name)[list(positions)] for name in _BY_STUDY}
        return replace(self, studies=tuple(self.studies[k] for k in positions), **arrays)


def arm_shares(sizes: NDArray) -> NDArray:
    """Each row of a (study, arm) array, scaled to add up to 1."""
    sizes = sizes + 1e-100
    return sizes / sizes.sum(axis=1, keepdims=True)


class Regression:
    """The patients of one design, in iteratively reweighted least squares on a basis."""

    def __init__(
        self, likelihood: Likelihood, basis: Basis, term_means: NDArray | None = None
    ) -> None:
        self.likelihood, self.rows = likelihood, likelihood.rows
        self.studies, self.arms = self.rows.studies, self.rows.arms
        cells = np.argsort(self.rows.cell, kind="stable")
        sizes = self.rows.cell_sums(np.ones(len(cells))).astype(int)
        self._members = np.split(cells, sizes.cumsum()[:-1])
        self.offset, self._is_held_back = np.zeros(len(cells)), False
        self.df = np.zeros((2, 0))
        self.use_basis(basis, term_means)

    def use_basis(self, basis: Basis, term_means: NDArray | None = None) -> None:
        """Compute the terms, about each study's own means unless others are given."""
        rows, self.basis, self.terms = self.rows, basis, basis(self.rows.patients.x)
        bounds = np.searchsorted(rows.study, np.arange(len(rows.studies) + 1))
        self.term_means = np.zeros((len(rows.studies), len(basis.kind)))
        for k, study in enumerate(map(slice, bounds, bounds[1:])):
            if term_means is None:
                weight = rows.weight[study]
                self.term_means[k, 1:] = self.terms[1:, study] @ weight / weight.sum()
            else:
                self.term_means[k] = term_means[k]
            self.terms[:, study] -= self.term_means[k, :, None]
        self.df = np.pad(self.df, ((0, 0), (0, len(basis.kind) - self.df.shape[1])))
        self._gram: NDArray | None = None
        self._noise = None
        if rows.patients.group is not None:
            self._noise = noise_model(rows, self.terms, self.likelihood.information)

    def linear_predictor(self, coef: NDArray) -> NDArray:
        """Each row's, from coefficients that are (study, arm, term)."""
        used = np.flatnonzero(coef.any(axis=(0, 1)))
        by_row = coef[..., used].reshape(len(self._members), len(used))[self.rows.cell]
        return np.einsum("rk,kr->r", by_row, self.terms[used])

    def update(self, coef: NDArray, df: NDArray) -> None:
        """Move to these coefficients, which used ``df``, by (prognosis or contrast, term)."""
        likelihood, covariate = self.likelihood, self.rows.prognostic_score
        linear, self.df = self.linear_predictor(coef), df
        self._move_toward(linear + self.offset, df.sum())
        # The slope of the user's prognostic score takes one Newton step from the fit itself.
        if covariate.any() and not self._is_held_back:
            slope = likelihood.score @ covariate / (likelihood.information @ covariate**2)
            self.offset = self.offset + slope * covariate
            self._move_toward(linear + self.offset, df.sum() + 1)

    def _move_toward(self, target: NDArray, df: float) -> None:
        likelihood = self.likelihood
        reached = likelihood.step(likelihood.linear, target)
        gap = np.abs(target - reached)
        self._is_held_back = bool(
            gap @ (np.abs(likelihood.score) + likelihood.information * gap) > 1
        )
        likelihood.update(reached, df)

    def cluster_effects(self) -> NDArray:
        """The design effects of clusters at the present fit, by (prognosis or contrast, term)."""
        if self._noise is None:
            return np.ones(self.df.shape)
        likelihood = self.likelihood
        residual = likelihood.score / np.sqrt(likelihood.information * self.rows.weight)
        effects = modelled(self._noise, residual, self.df, likelihood)
        return np.array([effects[0], effects[1:].mean(axis=0)])

    def evidence(self) -> Evidence:
        """The quadratic approximation to the log likelihood at the present fit."""
        return self._evidence(self.likelihood.score, self.likelihood.information)

    def _evidence(self, score: NDArray, information: NDArray) -> Evidence:
        rows, shape = self.rows, (len(self.studies), len(self.arms), len(self.terms))
        precision = rows.cell_sums(information)
        # A normal outcome's information changes only by a factor in each arm.
        if self._gram is None or not isinstance(self.likelihood, Normal):
            self._gram = np.empty((len(self._members), shape[2], shape[2]))
            relative = np.sqrt(information / precision.ravel()[rows.cell])
            for gram, members in zip(self._gram, self._members, strict=True):
                scaled = self.terms.take(members, axis=1)
                scaled *= relative[members]
                np.matmul(scaled, scaled.T, out=gram)
        working = score + information * (self.likelihood.linear - self.offset)
        return Evidence(
            studies=self.studies,
            arms=self.arms,
            information=self._gram.reshape(*shape, -1) * precision[..., None, None],
            score=self._term_sums(working).reshape(shape),
            term_means=self.term_means,
            precision=precision,
            shares=arm_shares(rows.cell_sums(rows.weight)),
            size=rows.cell_sums(rows.weight).sum(axis=1),
            outcome_sd=self.likelihood.outcome_sd,
            inflation=self.cluster_effects(),
            has_mixed_clusters=self._noise is not None and bool(self._noise.has_mixed_groups),
            is_held_back=self._is_held_back,
        )

    def _term_sums(self, values: NDArray) -> NDArray:
        rows = self.rows
        bounds = np.searchsorted(rows.study, np.arange(len(rows.studies) + 1))
        by_arm = (rows.arm == np.arange(len(rows.arms))[:, None]) * values
        studies = map(slice, bounds, bounds[1:])
        return np.array([by_arm[:, study] @ self.terms[:, study].T for study in studies])

    def robust_evidence(self) -> Evidence:
        """The evidence with the variance that weights, clusters and unequal noise give it."""
        rows, likelihood = self.rows, self.likelihood
        arm_variance = self._arm_variances()
        score = likelihood.score / arm_variance[rows.arm]
        information = likelihood.information / arm_variance[rows.arm]
        effects = estimate(likelihood, self.terms, self.basis.kind, self.df, score, information)
        self.design_effects = effects
        evidence = self._evidence(effects.score / effects.typical, information / effects.typical)
        lines = np.flatnonzero(self.basis.kind <= LINEAR)
        stated = evidence.information[..., lines, lines] + 1e-6 * evidence.precision[..., None]
        extra_variance = (effects.by_term[:, lines] - 1) / (stated + 1e-100)
        inflation = effects.by_term.mean(axis=0)
        inflation[lines] = 1
        return replace(
            with_further_error(evidence, lines, extra_variance),
            shares=arm_shares(evidence.shares / arm_variance),
            inflation=np.array([evidence.inflation[0], inflation]),
        )

    def _arm_variances(self) -> NDArray:
        """Each arm's residual variance, relative to that of all the arms."""
        rows, likelihood = self.rows, self.likelihood
        squares = rows.cell_sums(likelihood.score**2 / likelihood.information).sum(axis=0)
        size = rows.cell_sums(rows.weight).sum(axis=0)
        if not (isinstance(likelihood, Normal) and (squares > 1e-6 * size).all()):
            return np.ones(len(rows.arms))
        variance = moderated_variances(squares / size, size)
        return variance / np.average(variance, weights=size)


def with_further_error(evidence: Evidence, terms: NDArray, variance: NDArray) -> Evidence:
    """The evidence if these terms' estimates have a further error, of (study, arm, term)."""
    is_used = (variance > 0).any(axis=(0, 1))
    terms, sd = terms[is_used], np.sqrt(variance[..., is_used])
    cross = evidence.information[:, :, terms] * sd[..., None]
    among = cross[..., terms] * sd[..., None, :] + np.eye(len(terms))
    gain = np.linalg.solve(among, cross).swapaxes(2, 3)
    return replace(
        evidence,
        information=evidence.information - gain @ cross,
        score=evidence.score - (gain @ (sd * evidence.score[..., terms])[..., None])[..., 0],
    )
