"""The contrasts of the default preset. docs/methods.md derives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from itrmodels._arrays.folds import group_sums, subsample_rows
from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import CostDifference, Settings
from itrmodels._arrays.study import varies
from itrmodels._cate.effect import ArmMeans, Effect
from itrmodels._cate.model import Part
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._nuisance.outcome import OutcomeModel, permutation_importance
from itrmodels._nuisance.propensity import common_support_weight
from itrmodels._policy.problem import Precision, Support, blend_weights
from itrmodels._regression.likelihoods import fit_wls, wls_fitted_values
from itrmodels._solver.kernels import FeatureMap, Rank
from itrmodels.paper import huberized_loss

# The misfit test looks along 40 leading RBF features; more would dilute its power.
_PROBES = Rank(exact_rows=80, landmarks=80, median_rows=200, leading=40)
_MISFIT_SDS = 2  # how far above its null mean the test's statistic must be to count
_MIN_EMPHASIS = 0.02  # no term leaves the kernel's distance altogether
# Softness is this rate over the share of the contrast that the rule cannot express. The range
# runs from nearly a hinge to nearly least squares.
_SOFTNESS_RATE, _SOFTNESS_RANGE = 0.2, (0.3, 4.0)
# Harder labels are tried if a rule adds this share to the regret that the posterior expects.
_NOTABLE_LOSS, _HARD_LABELS = 0.05, 0.05
# Shares of the contrasts' own error that a better score must exceed: borrowing has to earn a
# little, and each further term of a sparse rule a good deal.
_KAPPA_TIE, _SPARSE_TIE = 0.01, 0.1
_CLEAR_GAIN = 0.4  # a curved rule must gain this share of the regret that the posterior expects
# Summaries of the model are averages over patients, and settle well before these counts.
_PRECISION_ROWS, _RELEVANCE_ROWS = 5000, 300
_RESOLUTION = 0.5  # standard errors; shrinking leaves a chance term less, and a true one more
_MIN_OWN_SHARE = 0.01  # donors are pooled by its inverse


def _modelled(sample: TwoArmSample, parts: Sequence[Part]) -> tuple[NDArray, NDArray, NDArray]:
    """The first part's contrast; then each patient's, and the mean outcome under the arm received.

    Of two parts, the second is the joint one, and counts as far as a patient's fusion weight.
    """
    first = contrast = parts[0].model.contrast(sample.patients.x)
    means, fusion = parts[0].fitted, np.minimum(sample.patients.fusion_weight, 1)
    for joint in parts[1:]:
        contrast = contrast + fusion * (joint.model.contrast(sample.patients.x) - contrast)
        means = means + fusion[:, None] * (joint.fitted - means)
    return first, contrast, np.where(sample.sign > 0, means[:, 1], means[:, 0])


@dataclass(frozen=True)
class ShrunkContrasts:
    """The default: AIPW contrasts shrunk toward the outcome model's own.

    ``value`` keeps ``residual_share`` of the AIPW correction. ``softness`` is the weight,
    relative to the mean absolute contrast, that a row spreads over both labels.
    ``probes`` are the features along which the model was checked. ``residual`` is each
    outcome less the model's, turned the good way.
    """

    sample: TwoArmSample
    value: NDArray
    se: float
    residual_share: float
    softness: float
    precision: Precision
    outcome: OutcomeModel | None
    emphasis: NDArray | None
    parts: Sequence[Part]
    modelled: NDArray
    direction: int
    probes: FeatureMap
    price: CostDifference
    residual: NDArray

    @classmethod
    def fit(
        cls, sample: TwoArmSample, settings: Settings, price: CostDifference, parts: Sequence[Part]
    ) -> "ShrunkContrasts":
        """Read the effect model, and check it against the data."""
        patients, model = sample.patients, parts[0].model
        modelled, contrast, fitted = _modelled(sample, parts)
        correction = sample.sign * (patients.y - fitted) / sample.probability
        if settings.estimates_propensity:
            correction *= common_support_weight(sample.probability, sample.sign > 0)
        probes, directions = FeatureMap.linear(patients.x, sample.weight, True), patients.x
        if settings.kernel == "rbf":
            probes = probes.curved(
                patients.x, settings.sigma if settings.standardize else None, _PROBES
            )
            directions = probes(patients.x)
        share = _misfit_share(directions, sample.weight * correction, patients.group)
        net = settings.direction * contrast - price(patients.x)
        weighs_terms = settings.kernel == "rbf" and settings.sigma is None and settings.standardize
        weighs_terms &= not settings.l1_ratio
        return cls(
            sample,
            net + settings.direction * share * correction,
            sample.standard_error(correction),
            share,
            *_within_reach(sample, model, net, settings.kernel == "linear"),
            model if settings.outcome_model is None else None,
            _emphasis(sample, model, price, share) if weighs_terms else None,
            parts,
            modelled,
            settings.direction,
            probes,
            price,
            settings.direction * sample.sign * correction * sample.probability,
        )

    @property
    def resolution(self) -> float:
        """Finer than raw contrasts allow: the model has dropped chance terms, and heard donors."""
        return _RESOLUTION * self.se / np.sqrt(1 + len(self.parts[-1].donors))

    def effect(self, shift: NDArray | float, imputer: CovariateImputer | None) -> Effect:
        """The model's contrast, with the rest of ``value + shift`` fitted in the probes."""
        model = self.parts[0].model
        rest = (
            self.value + shift - self.direction * self.modelled + self.price(self.sample.patients.x)
        )
        size = len(self.probes)
        if np.ptp(rest) <= 1e-12 * np.abs(self.value).max():
            adjustment = self.probes.decision(rest[0], np.zeros(size))
        else:
            features = self.probes(self.sample.patients.x)
            center, mean, coef = fit_wls(features, rest, self.sample.weight)
            adjustment = self.probes.decision(mean - center @ coef, coef)
        return Effect(
            model=model,
            direction=self.direction,
            adjustment=adjustment,
            imputer=imputer,
            adjustment_variance=(self.residual_share * self.se) ** 2 * (size + 1),
            residuals=self.parts[0].residuals,
            price=self.price,
            second_outcome=self.parts[-1].second_outcome,
        )

    def priced(self, price: float, settings: Settings) -> "ShrunkContrasts":
        """What the rule cannot express matters more where the boundary runs through it."""
        patients, is_linear = self.sample.patients, settings.kernel == "linear"
        net = (
            self.direction * _modelled(self.sample, self.parts)[1] - self.price(patients.x) - price
        )
        softness = _within_reach(self.sample, self.parts[0].model, net, is_linear)[0]
        return replace(self, value=self.value - price, softness=softness)

    def total(self, signed: NDArray) -> NDArray:
        """Rows near the boundary get weight on both labels, so that their loss is a square.

        A rule that is proportional to the contrasts then minimizes every row's loss.
        """
        return np.maximum(np.abs(signed), self.softness * np.abs(signed).mean(axis=0))

    def sharpened(self, decisions: NDArray) -> "ShrunkContrasts | None":
        """With nearly one label for each row, if these decisions go against the contrasts.

        A class of rules may express their sign though not their size, as under a logit link.
        """
        lost = np.abs(self.value) * ((decisions >= 0) != (self.value >= 0))
        if np.average(lost, weights=self.sample.weight) <= _NOTABLE_LOSS * self._expected_regret:
            return None
        return replace(self, softness=_HARD_LABELS)

    def shift(self, donor: NDArray) -> NDArray:
        """The donor's sign, shrunk as the contrasts are: toward its fit on the donor's values."""
        mass = self.sample.weight
        smooth = donor * (mass @ np.abs(donor)) / (mass @ donor**2 or 1.0)
        shrunk = smooth + self.residual_share * (np.sign(donor) - smooth)
        return self.sample.patients.fusion_weight * shrunk

    def support(
        self, own: NDArray, donor: NDArray, reliability: float, overlap: float
    ) -> Support | None:
        """The move from the study's own pattern to the best blend of it and the donor's.

        Only the variation between patients is blended. The average contrast stays the
        study's own, because different alternatives need not do equally well on average.
        """
        fusion = self.sample.patients.fusion_weight
        mass = self.sample.weight * fusion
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
        """The fall in held-out Huberized loss.

        Only the decisions' signs are used, so they are rescaled by least squares if that lowers
        the loss. It may not where a skewed term takes some far beyond the margin.
        """
        total, signed = mass * self.total(target), mass * target
        size = total @ decisions**2
        factor = np.maximum(signed @ decisions, 0) / np.where(size > 0, size, 1.0)
        losses = [
            huberized_loss(decisions * own, total[:, None], signed[:, None])[0]
            for own in (factor, 1)
        ]
        return -np.minimum(*losses) / mass.sum()

    def tie(self, scores: NDArray, parameter: str, sparse: bool) -> float:
        """A gap that is small beside the contrasts' own error."""
        share = _SPARSE_TIE * sparse if parameter == "lam" else _KAPPA_TIE
        return share * (1 - self.precision.reliability) * max(scores.max(), 0)

    def clear_gain(self, change: NDArray) -> float:
        """A share of the regret that the contrasts' own error is expected to cost any rule."""
        noise = self.residual_share * self.sample.standard_error(change * self.value)
        return _CLEAR_GAIN * self._expected_regret + noise

    @property
    def _expected_regret(self) -> float:
        error = self.precision.spread * np.sqrt(1 - self.precision.reliability) + self.se
        return float(np.average(expected_regret(self.value, error), weights=self.sample.weight))


def expected_regret(contrast: NDArray, error: NDArray | float) -> NDArray:
    """What following the sign of a contrast with this posterior SD is expected to lose."""
    z = np.abs(contrast) / np.where(error, error, 1.0)
    return error * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))


def _within_reach(
    sample: TwoArmSample, model: ArmMeans, net: NDArray, linear: bool
) -> tuple[float, Precision]:
    """The labels' softness, and the precision of the part that the rule can express."""
    rows = subsample_rows(_PRECISION_ROWS, len(sample))
    x, mass = sample.patients.x[rows], sample.weight[rows] / sample.weight[rows].sum()
    columns, unreachable = np.column_stack([net[rows], model.contrast_error(x)]), 0.0
    if linear:
        columns = wls_fitted_values(x, columns, mass)
        missed = mass @ (net[rows] - columns[:, 0]) ** 2
        unreachable = missed / (mass @ net[rows] ** 2) if missed else 0.0
    # Soft labels make the fit like least squares, which suits only contrasts within reach.
    softness = np.clip(_SOFTNESS_RATE / max(unreachable, 1e-9), *_SOFTNESS_RANGE)
    return float(softness), Precision.of(columns[:, 0], columns[:, 1:], mass)


def _emphasis(
    sample: TwoArmSample, model: ArmMeans, price: CostDifference, misfit: float
) -> NDArray | None:
    """Each term's weight in the kernel's distance."""
    x = sample.patients.x[subsample_rows(_RELEVANCE_ROWS, len(sample))]
    relevance = np.hypot(model.relevance(x), permutation_importance(price, x))
    if not relevance.any():
        return None
    # As far as the model misfits, its view of which terms matter is not trusted.
    return np.maximum(relevance / relevance.max(), max(misfit, _MIN_EMPHASIS))


def _misfit_share(directions: NDArray, correction: NDArray, group: NDArray | None) -> float:
    """James-Stein share of the AIPW correction: 0 unless a score test finds signal in it."""
    spread = np.sqrt(np.mean(correction**2))
    if spread == 0:
        return 0.0
    freedom = varies(directions).sum() + 1
    # The robust score statistic is the explained sum of squares of 1 on correction * directions.
    total = group_sums(correction / spread, group)
    total = np.where(total == 0, 1e-12, total)
    if group is not None:
        directions = group_sums(directions * (correction / spread)[:, None], group) / total[:, None]
    statistic = total @ wls_fitted_values(directions, 1 / total, total**2)
    bar = freedom + _MISFIT_SDS * np.sqrt(2 * freedom)
    return float(1 - bar / statistic) if statistic > bar else 0.0
