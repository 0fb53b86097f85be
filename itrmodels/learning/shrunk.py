"""The contrasts of the default preset. docs/methods.md derives them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.evidence import Precision, Support, blend_weights
from itrmodels.learning.folds import at_most
from itrmodels.learning.loss import huberized
from itrmodels.learning.outcome import AdaptiveModel, OutcomeModel, training_means
from itrmodels.learning.plan import Plan
from itrmodels.learning.regression import least_squares
from itrmodels.learning.sample import Sample

_KERNEL_DIRECTIONS = 40
_MIN_EMPHASIS = 0.02
_SOFTNESS_RATE, _SOFTNESS_RANGE = 0.2, (0.3, 4.0)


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
    emphasis: NDArray | None

    @classmethod
    def fit(cls, sample: Sample, features: NDArray, plan: Plan) -> "ShrunkContrasts":
        """Fit the outcome model, then check it against the data in the rule's features."""
        patients, plus = sample.patients, sample.plus_probability
        curved = plan.kernel == "rbf"
        if plan.outcome_model is None:
            model = AdaptiveModel.fit(sample, boxes=curved)
            means = model.predict(patients)
            fitted = np.where(sample.sign > 0, means[:, 1], means[:, 0])
            modelled = means[:, 1] - means[:, 0]
        else:
            means = training_means(sample, plan.outcome_model, plan.seed)
            main_effect = means[:, 1] * plus + means[:, 0] * (1 - plus)
            model = AdaptiveModel.fit(sample, main_effect, boxes=curved)
            modelled = model.predict(patients) @ [-1, 1]
            fitted = main_effect + ((sample.sign > 0) - plus) * modelled
        correction = sample.sign * (patients.y - fitted) / sample.probability
        directions = features[:, :_KERNEL_DIRECTIONS] if curved else features
        share = _misfit_share(directions, sample.mass * correction)

        rows = at_most(5000, len(sample))
        mass = sample.mass[rows] / sample.mass[rows].sum()
        columns = np.column_stack([modelled[rows], model.contrast_error(patients.x[rows])])
        unreachable = 0.0
        if not curved:
            columns = least_squares(features[rows], columns, mass)
            missed = mass @ (modelled[rows] - columns[:, 0]) ** 2
            unreachable = missed / (mass @ modelled[rows] ** 2) if missed else 0.0
        emphasis = None
        if curved and plan.sigma is None and plan.standardize:
            relevance = model.relevance(patients.x[at_most(300, len(sample))])
            if relevance.any():
                # As far as the model misfits, its view of which terms matter is not trusted.
                emphasis = np.maximum(relevance / relevance.max(), max(share, _MIN_EMPHASIS))
        # Soft labels make the fit like least squares, which suits only contrasts within reach.
        return cls(
            sample,
            plan.direction * (modelled + share * correction),
            share,
            float(np.clip(_SOFTNESS_RATE / max(unreachable, 1e-9), *_SOFTNESS_RANGE)),
            Precision.of(columns[:, 0], columns[:, 1:], mass),
            model if plan.outcome_model is None else None,
            emphasis,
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
    statistic = correction @ least_squares(directions, 1 / correction, correction**2)
    freedom = directions.any(axis=0).sum() + 1
    bar = freedom + 2 * np.sqrt(2 * freedom)
    return float(1 - bar / statistic) if statistic > bar else 0.0
