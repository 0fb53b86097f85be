"""The contrasts of ``preset="paper"``, which must never change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels import paper
from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import CostDifference, Settings
from itrmodels._cate.model import Part
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._nuisance.outcome import training_means
from itrmodels._policy.problem import Support


@dataclass(frozen=True)
class PrintedContrasts:
    """Algorithm 1: residuals from g, over the propensity."""

    sample: TwoArmSample
    terms: NDArray
    value: NDArray
    precision: None = None
    outcome: None = None
    emphasis: None = None

    @classmethod
    def fit(
        cls, sample: TwoArmSample, settings: Settings, price: CostDifference, parts: Sequence[Part]
    ) -> "PrintedContrasts":
        """Steps (i) and (ii). The printed algorithm reads no effect model, and is given none."""
        sample = sample.without_study_intercepts()
        y, plus = sample.patients.y, sample.plus_probability
        terms = sample.patients.prognostic_terms
        if settings.outcome_model == "mean":
            terms = np.empty((len(y), 0))
        if settings.outcome_model is None or isinstance(settings.outcome_model, str):
            residual = paper.residuals(terms, y, sample.probability, sample.weight)
        else:
            means = training_means(
                sample.patients, sample.arms, settings.outcome_model, settings.seed
            )
            residual = y - means[:, 1] * (1 - plus) - means[:, 0] * plus
        return cls(
            sample,
            terms,
            settings.direction * sample.sign * residual / sample.probability
            - price(sample.patients.x),
        )

    @property
    def se(self) -> float:
        """The standard error of the average contrast."""
        return self.sample.standard_error(self.value)

    @property
    def resolution(self) -> float:
        """The contrasts are raw."""
        return self.se

    def priced(self, price: float, settings: Settings) -> "PrintedContrasts":
        """Nothing but the values depends on it."""
        return replace(self, value=self.value - price)

    def total(self, signed: NDArray) -> NDArray:
        """Each row has one label."""
        return np.abs(signed)

    def sharpened(self, decisions: NDArray) -> None:
        """Each row has one label already."""

    def shift(self, donor: NDArray) -> NDArray:
        """Steps (v)(a) to (c), which are linear in kappa."""
        sample, pi = self.sample, self.sample.probability
        added = paper.pseudo_outcome(
            0.0, sample.sign, pi, donor, kappa=sample.patients.fusion_weight
        )
        return sample.sign * paper.residuals(self.terms, added, pi, sample.weight) / pi

    def support(self, own: NDArray, donor: NDArray, reliability: float, overlap: float) -> Support:
        """Every donor may lend, and the study's own contrasts judge the result."""
        return Support(np.zeros(len(own)), 1.0)

    def score(self, decisions: NDArray, target: NDArray, mass: NDArray) -> NDArray:
        """The held-out benefit, estimated from the residuals."""
        return (mass * target) @ np.where(decisions >= 0, 1.0, -1.0) / mass.sum()

    def tie(self, scores: NDArray, parameter: str, sparse: bool) -> float:
        """Only equal scores tie."""
        return 0.0

    def clear_gain(self, change: NDArray) -> float:
        """One standard error."""
        return self.sample.standard_error(change * self.value)

    def effect(self, shift: NDArray | float, imputer: CovariateImputer | None) -> None:
        """The printed algorithm estimates no effects."""
