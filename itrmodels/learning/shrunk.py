"""The contrasts of the default preset. docs/methods.md derives them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.evidence import Precision, Support, blend_weights
from itrmodels.learning.loss import huberized
from itrmodels.learning.regression import least_squares
from itrmodels.nuisance.outcome import AdaptiveModel, OutcomeModel, training_means
from itrmodels.trials.folds import at_most
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import Sample

# The misfit test looks along this many leading RBF features; more would dilute its power.
_KERNEL_DIRECTIONS = 40
_MISFIT_SDS = 2  # how far above its null mean the test's statistic must be to count
_MIN_EMPHASIS = 0.02  # no term leaves the kernel's distance altogether
# Softness is this rate over the share of the contrast that the rule cannot express. The range
# runs from nearly a hinge to nearly least squares.
_SOFTNESS_RATE, _SOFTNESS_RANGE = 0.2, (0.3, 4.0)
# Shares of the contrasts' own error that a better score must exceed: borrowing has to earn a
# little, and each further term of a sparse rule a good deal.
_KAPPA_TIE, _SPARSE_TIE = 0.01, 0.1
# Summaries of the model are averages over patients, and settle well before these counts.
_PRECISION_ROWS, _RELEVANCE_ROWS = 5000, 300
_MIN_OWN_SHARE = 0.01  # donors are pooled by its inverse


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
        curved = plan.kernel == "rbf"
        model, modelled, correction = _model_and_correction(sample, plan)
        directions = features[:, :_KERNEL_DIRECTIONS] if curved else features
        share = _misfit_share(directions, sample.mass * correction)
        precision, softness = _within_reach(sample, model, modelled, None if curved else features)
        weighs_terms = curved and plan.sigma is None and plan.standardize
        return cls(
            sample,
            plan.direction * (modelled + share * correction),
            share,
            softness,
            precision,
            model if plan.outcome_model is None else None,
            _emphasis(sample, model, share) if weighs_terms else None,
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
        return Support(shift, float(np.clip(weights[0] / alone, _MIN_OWN_SHARE, 1)))

    def score(self, decisions: NDArray, target: NDArray, mass: NDArray) -> NDArray:
        """The fall in held-out Huberized loss. Decisions are rescaled, as only signs are used."""
        total, signed = mass * self.total(target), mass * target
        size = total @ decisions**2
        factor = np.maximum(signed @ decisions, 0) / np.where(size > 0, size, 1.0)
        return -huberized(decisions * factor, total[:, None], signed[:, None])[0] / mass.sum()

    def tie(self, scores: NDArray, parameter: str, sparse: bool) -> float:
        """A gap that is small beside the contrasts' own error."""
        share = _SPARSE_TIE * sparse if parameter == "lam" else _KAPPA_TIE
        return share * (1 - self.precision.reliability) * max(scores.max(), 0)


def _model_and_correction(sample: Sample, plan: Plan) -> tuple[AdaptiveModel, NDArray, NDArray]:
    """The outcome model, its contrasts, and what AIPW adds to them."""
    patients, plus, boxes = sample.patients, sample.plus_probability, plan.kernel == "rbf"
    if plan.outcome_model is None:
        model = AdaptiveModel.fit(sample, boxes=boxes)
        means = model.predict(patients)
        fitted = np.where(sample.sign > 0, means[:, 1], means[:, 0])
        modelled = means[:, 1] - means[:, 0]
    else:
        means = training_means(sample, plan.outcome_model, plan.seed)
        main_effect = means[:, 1] * plus + means[:, 0] * (1 - plus)
        model = AdaptiveModel.fit(sample, main_effect, boxes=boxes)
        modelled = model.predict(patients) @ [-1, 1]
        fitted = main_effect + ((sample.sign > 0) - plus) * modelled
    return model, modelled, sample.sign * (patients.y - fitted) / sample.probability


def _within_reach(
    sample: Sample, model: AdaptiveModel, modelled: NDArray, lines: NDArray | None
) -> tuple[Precision, float]:
    """The precision of the part that a rule in ``lines`` can express, and the labels' softness."""
    rows = at_most(_PRECISION_ROWS, len(sample))
    mass = sample.mass[rows] / sample.mass[rows].sum()
    columns = np.column_stack([modelled[rows], model.contrast_error(sample.patients.x[rows])])
    unreachable = 0.0
    if lines is not None:
        columns = least_squares(lines[rows], columns, mass)
        missed = mass @ (modelled[rows] - columns[:, 0]) ** 2
        unreachable = missed / (mass @ modelled[rows] ** 2) if missed else 0.0
    # Soft labels make the fit like least squares, which suits only contrasts within reach.
    softness = np.clip(_SOFTNESS_RATE / max(unreachable, 1e-9), *_SOFTNESS_RANGE)
    return Precision.of(columns[:, 0], columns[:, 1:], mass), float(softness)


def _emphasis(sample: Sample, model: AdaptiveModel, misfit: float) -> NDArray | None:
    """Each term's weight in the kernel's distance."""
    relevance = model.relevance(sample.patients.x[at_most(_RELEVANCE_ROWS, len(sample))])
    if not relevance.any():
        return None
    # As far as the model misfits, its view of which terms matter is not trusted.
    return np.maximum(relevance / relevance.max(), max(misfit, _MIN_EMPHASIS))


def _misfit_share(directions: NDArray, correction: NDArray) -> float:
    """James-Stein share of the AIPW correction: 0 unless a score test finds signal in it."""
    spread = np.sqrt(np.mean(correction**2))
    if spread == 0:
        return 0.0
    # The robust score statistic is the explained sum of squares of 1 on correction * directions.
    correction = np.where(correction == 0, 1e-12, correction / spread)
    statistic = correction @ least_squares(directions, 1 / correction, correction**2)
    freedom = directions.any(axis=0).sum() + 1
    bar = freedom + _MISFIT_SDS * np.sqrt(2 * freedom)
    return float(1 - bar / statistic) if statistic > bar else 0.0
