"""Fitting the hierarchical model to some studies, and averaging over its structures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from itrmodels._arrays.study import EvidenceFile
from itrmodels._cate import candidates, structures
from itrmodels._cate.evidence.likelihoods import Likelihood
from itrmodels._cate.evidence.scores import Evidence, Regression
from itrmodels._cate.files.reading import FileRegression
from itrmodels._cate.sweeps import Fit
from itrmodels._regression.basis import Basis

MIN_PROBABILITY = 1e-3  # a less probable structure is left out of the average


@dataclass(frozen=True)
class Average:
    """The fits of several structures, and their posterior probabilities."""

    fits: Sequence[Fit]
    probabilities: NDArray

    @classmethod
    def of(cls, fits: Sequence[Fit], log_prior: NDArray) -> "Average":
        """From the logs of their prior probabilities."""
        return cls(fits, softmax(log_prior + [fit.log_evidence for fit in fits]))

    def pruned(self) -> "Average":
        """Without the improbable structures."""
        kept = np.flatnonzero(self.probabilities >= MIN_PROBABILITY)
        return Average(
            [self.fits[k] for k in kept.tolist()], softmax(np.log(self.probabilities[kept]))
        )


class Studies:
    """The patients and the evidence files of some studies, fitted with no comparison shared.

    That fit, ``separate``, settles the basis, the noise and the priors of prognosis. ``designs``
    then has the evidence from which every structure is fitted. Unless the studies are ``pooled``,
    each is then a design of its own, so that one may be unlike all the others.
    """

    def __init__(
        self,
        likelihoods: Sequence[Likelihood],
        files: Sequence[EvidenceFile] = (),
        *,
        flags: Sequence[int] = (),
        estimated_propensity: bool = False,
        seeks_terms: bool = True,
        pooled: bool = True,
    ) -> None:
        arms = [likelihood.rows.arms for likelihood in likelihoods]
        by_set = {frozenset(own): own for own in arms}
        file_arms = [by_set.setdefault(frozenset(f.pair.arms), f.pair.arms) for f in files]
        self.arms = list(by_set.values())

        counts = Counter(arm for own in self.arms for arm in own)
        basis = _learn_basis(likelihoods, counts.most_common(1)[0][0], flags)
        if estimated_propensity and seeks_terms:
            scores = candidates.propensity_scores([own.rows for own in likelihoods], basis)
            basis = basis.with_threshold_terms(scores)
        self.regressions = {d: Regression(own, basis) for d, own in enumerate(likelihoods)}
        self.files = [
            FileRegression(file, own, likelihoods, basis)
            for file, own in zip(files, file_arms, strict=True)
        ]
        self.latent_sd = likelihoods[0].latent_sd
        fit = self._fit_separately(basis, ())
        if seeks_terms:
            fit = self._with_candidates(fit)
        self.designs = self._evidence(robust=True)
        if not pooled:
            self.designs = [e.take([s]) for e in self.designs for s in range(len(e.studies))]
        self.shared_arm = _shared_arm([design.arms for design in self.designs])
        self.comparisons = _comparisons(self.designs, self.shared_arm)
        self.has_converged = not any(design.is_held_back for design in self.designs)
        self.separate = refit(_separate_layers(self.designs), self.designs, fit, self.basis)

    def _evidence(self, robust: bool = False) -> list[Evidence]:
        designs = []
        for d, arms in enumerate(self.arms):
            parts = [file.evidence() for file in self.files if file.arms == arms]
            if regression := self.regressions.get(d):
                parts.insert(0, regression.robust_evidence() if robust else regression.evidence())
            designs.append(Evidence.stacked(parts))
        return designs

    def _relinearize(self, fit: Fit) -> list[Evidence]:
        """One step of iteratively reweighted least squares."""
        for d, arms in enumerate(self.arms):
            coef = fit.posterior.arm_coefficients(d)
            if regression := self.regressions.get(d):
                regression.update(coef[: len(regression.studies)], fit.degrees_of_freedom(d))
                coef = coef[len(regression.studies) :]
            for file, own in zip((f for f in self.files if f.arms == arms), coef, strict=True):
                file.update(own)
        return self._evidence()

    def _fit_separately(self, basis: Basis, earlier: Sequence[Fit]) -> Fit:
        self.basis = basis
        designs = self._evidence()
        fit = Fit(_separate_layers(designs), basis, self.latent_sd, earlier)
        return fit.run(designs, self._relinearize)

    def _with_candidates(self, fit: Fit) -> Fit:
        thresholds = [
            *candidates.effect_thresholds(self.regressions, fit, _shared_arm(self.arms)),
            *candidates.prognosis_thresholds(self.regressions, fit),
        ]
        if steps := [*thresholds, *candidates.risk_score(self.regressions, fit)]:
            self.basis = self.basis.with_threshold_terms(steps)
            for regression in self.regressions.values():
                regression.use_basis(self.basis)
            for file in self.files:
                file.use_basis(self.basis)
        # A threshold changes prognosis and the residuals, if it is more than the fit has already.
        if any(candidates.explains_residuals(self.regressions, step) for step in thresholds):
            return self._fit_separately(self.basis, [fit])
        return fit

    def linked(self) -> Average:
        """The average over the ways in which the designs may share their effects."""
        if self.shared_arm is not None:
            return star_average(self.designs, self.comparisons, self.separate)[0].pruned()
        if len(self.designs) == 1:
            return self.unlinked()
        layers = structures.network(self.designs, shares_arms=True)
        fits = [self.separate, refit(layers, self.designs, self.separate)]
        return Average.of(fits, np.log([structures.SEPARATE, 1 - structures.SEPARATE])).pruned()

    def unlinked(self) -> Average:
        """The one structure in which they share none."""
        return Average([self.separate], np.ones(1))


def _shared_arm(arms: Sequence[tuple[int, ...]]) -> int | None:
    """The arm that alone links the designs with these ``arms``, if there is one."""
    common = [arm for arm in arms[0] if all(arm in design for design in arms)]
    is_star = len(arms) > 1 and (len(common) == 1 or len(common) == max(map(len, arms)) == 2)
    others = Counter(arm for design in set(arms) for arm in design if arm not in common)
    return common[0] if is_star and max(others.values(), default=1) == 1 else None


def _comparisons(designs: Sequence[Evidence], shared_arm: int | None) -> list[dict[int, int]]:
    return [
        {d: arm} for d, design in enumerate(designs) for arm in design.arms if arm != shared_arm
    ]


def _separate_layers(designs: Sequence[Evidence]) -> list[structures.Layer]:
    shared_arm = _shared_arm([design.arms for design in designs])
    if shared_arm is None:
        return structures.network(designs, shares_arms=False)
    comparisons = _comparisons(designs, shared_arm)
    return structures.star(designs, comparisons, np.zeros(len(comparisons)))


def refit(
    layers: Sequence[structures.Layer],
    designs: Sequence[Evidence],
    start: Fit,
    basis: Basis | None = None,
) -> Fit:
    """Another structure, with the priors of prognosis and of the studies as they were."""
    return Fit(layers, basis or start.basis, start.latent_sd, [start], only_contrasts=True).run(
        designs
    )


def star_average(
    designs: Sequence[Evidence], comparisons: Sequence[structures.Comparison], separate: Fit
) -> tuple[Average, NDArray]:
    """The structures of comparisons with one arm, and their loadings by (structure, comparison)."""
    count = len(comparisons)
    z = (separate.posterior.mean * np.sqrt(separate.posterior.cavity[0]))[-count:, 1:]
    outcome_sd = np.array([designs[next(iter(own))].outcome_sd for own in comparisons])
    loadings, prior = zip(*structures.star_loadings(z, outcome_sd), strict=True)
    fits = [
        refit(structures.star(designs, comparisons, own), designs, separate) for own in loadings
    ]
    average = Average.of([separate, *fits], np.log([structures.SEPARATE, *prior]))
    return average, np.array([np.zeros(count), *loadings])


def _learn_basis(likelihoods: Sequence[Likelihood], arm: int, flags: Sequence[int]) -> Basis:
    """With many covariates, those that relate to the outcome or to this arm's effect get curves."""
    codes, residuals = [], []
    for likelihood in likelihoods:
        rows = likelihood.rows
        position = rows.arms.index(arm) if arm in rows.arms else 0
        codes.append(rows.centred_indicator(position, rows.weight))
        residual = likelihood.score / rows.weight * likelihood.outcome_sd**2
        residuals.append(residual - rows.study_means(residual, rows.weight)[rows.study])
    x = np.vstack([likelihood.rows.patients.x for likelihood in likelihoods])
    return Basis.fit(
        x, np.concatenate(codes), np.concatenate(residuals), flags, seeks_products=True
    )
