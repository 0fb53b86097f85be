"""What studies say about the coefficients: a score and an information matrix for each arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.evidence import design_effects
from itrmodels._cate.evidence.likelihoods import Likelihood, Normal, moderated_variances
from itrmodels.regression.basis import LINE, Basis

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
            self._noise = design_effects.noise_model(rows, self.terms, self.likelihood.information)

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
        effects = design_effects.modelled(self._noise, residual, self.df, likelihood)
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
        effects = design_effects.estimate(
            likelihood, self.terms, self.basis.kind, self.df, score, information
        )
        self.design_effects = effects
        evidence = self._evidence(effects.score / effects.typical, information / effects.typical)
        lines = np.flatnonzero(self.basis.kind <= LINE)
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
