"""Each patient's treatment contrast: its sign is the label and its size the weight.

This is where the presets differ. A preset's contrasts also say how borrowing
shifts them and how held-out decisions are scored.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.evidence import Precision, Support, blend_weights
from itrmodels.learning.folds import at_most, row_blocks
from itrmodels.learning.loss import huberized
from itrmodels.learning.outcome import AdaptiveModel, OutcomeModel, training_means
from itrmodels.learning.plan import Plan
from itrmodels.learning.sample import Sample

_KERNEL_DIRECTIONS = 40
_SOFTNESS = 0.3, 0.2, 4.0


class Contrasts(Protocol):
    """What the fusion and tuning steps need from a preset."""

    @property
    def value(self) -> NDArray:
        """The contrast, plus arm over minus arm, where positive is better."""

    @property
    def precision(self) -> Precision | None:
        """How well the contrasts are determined, if the preset knows."""

    @property
    def model(self) -> OutcomeModel | None:
        """The outcome model, if one was fitted that can score new patients."""

    def total(self, signed: NDArray) -> NDArray:
        """The weight of rows with these contrasts, over both labels."""

    def shift(self, donor: NDArray) -> NDArray:
        """The change in ``value`` for each unit of kappa, given a donor's decision values."""

    def support(
        self, own: NDArray, donor: NDArray, reliability: float, overlap: float
    ) -> Support | None:
        """The change in the tuning target that a donor earns; None if it may not lend."""

    def score(self, decisions: NDArray, target: NDArray, mass: NDArray) -> NDArray:
        """The tuning score of each column of held-out decisions; larger is better."""


def _least_squares(x: NDArray, y: NDArray, weight: NDArray) -> NDArray:
    """Fitted values of the weighted regression of ``y`` on an intercept and ``x``."""
    weight = weight / weight.sum()
    center, mean = weight @ x, weight @ y
    gram, moment = np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1], *y.shape[1:]))
    for block in row_blocks(*x.shape):
        centered = x[block] - center
        weighted = centered.T * weight[block]
        gram += weighted @ centered
        moment += weighted @ (y[block] - mean)
    variance = np.diag(gram)
    inverse_sd = 1 / np.sqrt(np.where(variance > 1e-26 * center**2, variance, np.inf))
    scaling = np.outer(inverse_sd, inverse_sd)
    coef = (scaling * np.linalg.pinv(gram * scaling, 1e-12, hermitian=True)) @ moment
    return mean + x @ coef - center @ coef


@dataclass(frozen=True)
class PrintedContrasts:
    """Algorithm 1: residuals from g, over the propensity."""

    sample: Sample
    terms: NDArray
    value: NDArray
    precision: None = None
    model: None = None

    @classmethod
    def fit(cls, sample: Sample, plan: Plan) -> "PrintedContrasts":
        """Steps (i) and (ii)."""
        y, plus = sample.patients.y, sample.plus_probability
        terms = sample.patients.prognostic[:, : 0 if plan.outcome_model == "mean" else None]
        if plan.outcome_model is None or isinstance(plan.outcome_model, str):
            residual = cls._residual(sample, terms, y)
        else:
            means = training_means(sample, plan.outcome_model, plan.seed)
            residual = y - means[:, 1] * (1 - plus) - means[:, 0] * plus
        return cls(sample, terms, plan.direction * sample.sign * residual / sample.probability)

    @staticmethod
    def _residual(sample: Sample, terms: NDArray, outcome: NDArray) -> NDArray:
        odds = (1 - sample.probability) / sample.probability
        return outcome - _least_squares(terms, outcome, sample.mass * odds)

    def total(self, signed: NDArray) -> NDArray:
        """Each row has one label."""
        return np.abs(signed)

    def shift(self, donor: NDArray) -> NDArray:
        """Steps (v)(a) to (c), which are linear in kappa."""
        sample = self.sample
        bonus = sample.patients.fusion * sample.probability * np.sign(sample.sign * donor)
        return sample.sign * self._residual(sample, self.terms, bonus) / sample.probability

    def support(self, own: NDArray, donor: NDArray, reliability: float, overlap: float) -> Support:
        """Every donor may lend, and the study's own contrasts judge the result."""
        return Support(np.zeros(len(own)), 1.0)

    def score(self, decisions: NDArray, target: NDArray, mass: NDArray) -> NDArray:
        """The held-out benefit, estimated from the residuals."""
        return (mass * target) @ np.where(decisions >= 0, 1.0, -1.0) / mass.sum()


@dataclass(frozen=True)
class ShrunkContrasts:
    """The default: AIPW contrasts shrunk toward the outcome model's own.

    ``residual_share`` of the AIPW correction is kept. ``softness`` is the weight,
    relative to the mean absolute contrast, that a row spreads over both labels.
    """

    sample: Sample
    value: NDArray
    residual_share: float
    softness: float
    precision: Precision
    model: OutcomeModel | None

    @classmethod
    def fit(cls, sample: Sample, features: NDArray, plan: Plan) -> "ShrunkContrasts":
        """Fit the outcome model, then check it against the data in the rule's features."""
        patients, plus = sample.patients, sample.plus_probability
        if plan.outcome_model is None:
            model = AdaptiveModel.fit(sample)
            means = model.predict(patients)
            fitted = np.where(sample.sign > 0, means[:, 1], means[:, 0])
            modelled = means[:, 1] - means[:, 0]
        else:
            means = training_means(sample, plan.outcome_model, plan.seed)
            main_effect = means[:, 1] * plus + means[:, 0] * (1 - plus)
            model = AdaptiveModel.fit(sample, main_effect)
            modelled = model.predict(patients) @ [-1, 1]
            fitted = main_effect + ((sample.sign > 0) - plus) * modelled
        correction = sample.sign * (patients.y - fitted) / sample.probability
        directions = features if plan.kernel == "linear" else features[:, :_KERNEL_DIRECTIONS]
        share = _misfit_share(directions, sample.mass * correction)

        rows = at_most(5000, len(sample))
        mass = sample.mass[rows] / sample.mass[rows].sum()
        columns = np.column_stack([modelled[rows], model.contrast_error(patients.x[rows])])
        unreachable = 0.0
        if plan.kernel == "linear":
            columns = _least_squares(features[rows], columns, mass)
            missed = mass @ (modelled[rows] - columns[:, 0]) ** 2
            unreachable = missed / (mass @ modelled[rows] ** 2) if missed else 0.0
        low, rate, high = _SOFTNESS
        return cls(
            sample,
            plan.direction * (modelled + share * correction),
            share,
            float(np.clip(rate / max(unreachable, 1e-9), low, high)),
            Precision.of(columns[:, 0], columns[:, 1:], mass),
            model if plan.outcome_model is None else None,
        )

    def total(self, signed: NDArray) -> NDArray:
        """Both labels get some weight, so rows far from the boundary still inform it."""
        floor = self.softness * np.abs(signed).mean(axis=0)
        return np.sqrt(signed**2 + floor**2)

    def shift(self, donor: NDArray) -> NDArray:
        """The donor's sign, shrunk as the contrasts are: toward its fit on the donor's values."""
        mass = self.sample.mass
        smooth = donor * (mass @ np.abs(donor)) / (mass @ donor**2 or 1.0)
        shrunk = smooth + self.residual_share * (np.sign(donor) - smooth)
        return self.sample.patients.fusion * shrunk

    def support(
        self, own: NDArray, donor: NDArray, reliability: float, overlap: float
    ) -> Support | None:
        """The move from the study's own pattern to the best blend of it and the donor's.

        Only the variation between patients is blended. The average contrast stays the
        study's own, because different alternatives need not do equally well on average.
        """
        fusion = self.sample.patients.fusion
        mass = self.sample.mass * fusion
        if not mass.any():
            return None
        mass = mass / mass.sum()
        rules = np.array([own, donor])
        patterns = rules - (rules @ mass)[:, None]
        spread = np.sqrt(patterns**2 @ mass)
        if (spread <= 1e-9 * np.abs(rules).max(axis=1)).any():
            return None
        patterns /= spread[:, None]
        weights = blend_weights(mass @ patterns.prod(axis=0), self.precision, reliability, overlap)
        if weights is None:
            return None
        alone = self.precision.spread * np.sqrt(self.precision.reliability)
        shift = (weights @ patterns - alone * patterns[0]) * fusion / (mass @ fusion)
        return Support(shift, float(np.clip(weights[0] / alone, 0.01, 1)))

    def score(self, decisions: NDArray, target: NDArray, mass: NDArray) -> NDArray:
        """The fall in held-out Huberized loss. Decisions are rescaled, as only signs are used."""
        total, signed = mass * self.total(target), mass * target
        size = total @ decisions**2
        factor = np.maximum(signed @ decisions, 0) / np.where(size > 0, size, 1.0)
        return -huberized(decisions * factor, total[:, None], signed[:, None])[0] / mass.sum()


def _misfit_share(directions: NDArray, correction: NDArray) -> float:
    """James-Stein share of the AIPW correction: 0 unless a score test finds signal in it."""
    spread = np.sqrt(np.mean(correction**2))
    if spread == 0:
        return 0.0
    # The robust score statistic is the explained sum of squares of 1 on correction * directions.
    correction = np.where(correction == 0, 1e-12, correction / spread)
    statistic = correction @ _least_squares(directions, 1 / correction, correction**2)
    freedom = directions.any(axis=0).sum() + 1
    bar = freedom + 2 * np.sqrt(2 * freedom)
    return float(1 - bar / statistic) if statistic > bar else 0.0


def fit_contrasts(sample: Sample, features: NDArray, plan: Plan) -> Contrasts:
    """The contrasts of the plan's preset."""
    if plan.preset == "paper":
        return PrintedContrasts.fit(sample, plan)
    return ShrunkContrasts.fit(sample, features, plan)
