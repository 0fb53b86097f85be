"""Fitting one structure, by sweeps in the manner of expectation propagation (Minka, 2001).

Each sweep solves the model under normal priors. It then gives each coefficient the normal prior
that reproduces its posterior mean under the true prior, given all the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from itrmodels._cate.between_studies import estimate_heterogeneity, evidence_against_slopes
from itrmodels._cate.evidence.scores import Evidence
from itrmodels._cate.posterior import Layout, Posterior
from itrmodels._cate.structures import Layer
from itrmodels._regression.basis import LINEAR, THRESHOLD, Basis
from itrmodels._regression.spike_and_slab import (
    CONTRAST_DEVIATION,
    FLAT_VARIANCE,
    INITIAL_VARIANCE,
    SpikeAndSlabPrior,
    prior_variance,
)
from itrmodels._regression.thresholds import stable_argmax

_MIN_SHRINKAGE = 0.05  # a coefficient that would keep less of its estimate is held at 0
_DAMPING = 0.75  # correlated terms, all updated at once, would otherwise oscillate
_TOLERANCE = 0.3  # the squared change of a design's fit, in standard errors, that ends the sweeps
_MAX_SWEEPS = 12
_MAX_STEPS = 36  # an extreme risk needs more sweeps, since the likelihood's steps are bounded
_MAX_ENTERING = 4  # curves in one layer and sweep; correlated ones would enter and leave together


class Fit:
    """One structure's priors and posterior. Arrays are (layer, term).

    ``shrinkage`` is the share of its estimate that each coefficient keeps. ``between`` is the
    posterior mean variance of the layers by study, and ``df`` the degrees of freedom used. The
    sweeps start from the priors of any ``earlier`` fits, and with ``only_contrasts`` they leave
    those of prognosis and of the studies' deviations as they are.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        basis: Basis,
        latent_sd: float,
        earlier: Sequence["Fit"] = (),
        only_contrasts: bool = False,
    ) -> None:
        self.layers, self.basis, self.latent_sd = layers, basis, latent_sd
        self.only_contrasts, priors = only_contrasts, np.array([layer.prior for layer in layers])
        self.by_study = np.array([layer.by_study for layer in layers])
        self.is_prognosis = np.array([layer.is_prognosis for layer in layers])
        self.is_deviation = (priors == CONTRAST_DEVIATION) | self.by_study
        self.is_live = ~self.by_study & ~(self.is_prognosis & only_contrasts)
        self.prior = SpikeAndSlabPrior.layered(priors, basis)
        # The designs' deviations share one prior, if there are three: two show only a difference.
        in_family = self.is_deviation & self.is_live & [not layer.outcome for layer in layers]
        if in_family.sum() > 2:
            families = np.where(in_family, -1, np.arange(len(layers)))
            self.prior = replace(self.prior, families=families)
        self.is_allowed = np.ones((len(layers), len(basis.kind)), dtype=bool)
        for k, step in enumerate(
            basis.threshold_terms, len(basis.kind) - len(basis.threshold_terms)
        ):
            self.is_allowed[:, k] = np.where(
                self.is_prognosis, step.in_main_effect, step.in_contrast
            )
        self.is_allowed[:, 0] = [layer.has_intercept for layer in layers]
        self.largest = np.array([layer.largest**2 for layer in layers])[:, None]
        is_line = (basis.kind <= LINEAR) & ~self.is_deviation[:, None]
        self.variance = (
            is_line * self.largest * INITIAL_VARIANCE / (2 * (basis.kind <= LINEAR).sum())
        )
        self.shrinkage, self.slopes, self.between, self.df = np.zeros((4, *is_line.shape))
        self.varies = np.zeros(len(basis.kind))
        for fit in earlier:
            self._start_from(fit)

    def _start_from(self, fit: "Fit") -> None:
        """Each layer takes its priors from the same layer, or else from those of its kind."""

        def kind(layer: Layer) -> tuple:
            is_deviation = layer.prior == CONTRAST_DEVIATION
            return layer.outcome, layer.is_prognosis, layer.by_study, is_deviation

        size = len(fit.varies)
        if (self.by_study & ~self.is_prognosis).any():
            self.varies[:size] = fit.varies
        same = {(kind(old), old.studies, old.arm): j for j, old in enumerate(fit.layers)}
        for k, layer in enumerate(self.layers):
            if (key := (kind(layer), layer.studies, layer.arm)) in same:
                sources = [same[key]]
                self.slopes[k, :size] = fit.slopes[same[key]]
            else:
                sources = [
                    j
                    for (own, studies, _), j in same.items()
                    if own == kind(layer) and not studies.isdisjoint(layer.studies)
                ]
            if sources:
                for name in ("shrinkage", "variance", "between"):
                    getattr(self, name)[k, :size] = getattr(fit, name)[sources].max(axis=0)

    def run(
        self,
        designs: Sequence[Evidence],
        relinearize: Callable[["Fit"], Sequence[Evidence]] | None = None,
    ) -> "Fit":
        """Sweep until the fit settles. ``relinearize`` gives the evidence near the present fit."""
        previous: list[NDArray] = []
        layout = Layout(designs, self.layers)
        for sweep in range(_MAX_STEPS + 1):
            variance = (
                np.where(self.prior.is_unpenalized, FLAT_VARIANCE, self.variance) * self.is_allowed
            )
            self.posterior = Posterior(designs, layout, variance, self.slopes)
            self.slopes = self.posterior.mean
            coefficients = [self.posterior.arm_coefficients(d) for d in range(len(designs))]
            change = np.mean(list(map(_distance, designs, coefficients, previous)) or np.inf)
            previous, has_settled = coefficients, change < _TOLERANCE or sweep >= _MAX_SWEEPS
            is_held_back = relinearize is not None and any(d.is_held_back for d in designs)
            if (has_settled and not is_held_back) or sweep == _MAX_STEPS:
                break
            self._update_priors(designs, _DAMPING if sweep else 1.0)
            if relinearize is not None:
                designs = relinearize(self)
        if relinearize is None:  # this fit is final, so its evidence and variances are wanted
            self._update_priors(designs, 0.0)
        return self

    def _update_priors(self, designs: Sequence[Evidence], rate: float) -> None:
        """Find each coefficient's posterior, and move its normal prior toward that at this rate."""
        posterior, live = self.posterior, self.is_live
        total = posterior.information.sum(axis=1, keepdims=True)
        inflations = np.array([design.inflation for design in designs])
        share = posterior.information / total
        inflation = np.where(
            self.is_prognosis[:, None], share @ inflations[:, 0], share @ inflations[:, 1]
        )
        odds = self.prior.heredity_odds(self.shrinkage)
        target, information = self.shrinkage.copy(), posterior.cavity[0].copy()
        if not self.only_contrasts:
            for is_prognosis in np.unique(self.is_prognosis[self.by_study]):
                family = self.by_study & (self.is_prognosis == is_prognosis)
                target[family], information[family] = self._between_studies(family, odds, inflation)
        for d, design in enumerate(designs):
            if design.has_mixed_clusters:
                self.varies[0] = 1
            if len(design.studies) > 1:
                self._doubt_slopes(d, odds)
        precision = np.where(self.is_allowed, information / inflation, 1e-12)[live]
        score = (posterior.cavity[1] / inflation * self.is_allowed)[live]
        sampling = (inflation.mean(axis=1, keepdims=True) / total)[live]
        shrunk = self.prior.take(live).posterior(
            precision,
            score,
            odds[live],
            np.minimum(sampling, self.largest[live]),
            self.largest[live],
        )
        self.df[live], self._log_prior_evidence = shrunk.df, shrunk.log_evidence
        self._cavity = precision, score
        shrinkage = self._unless_varying(shrunk.shrinkage)
        if not rate:
            return
        target[live] = np.where(self._may_change(shrinkage), shrinkage, self.shrinkage[live])
        rates = np.where(self.by_study, 1, rate)[:, None]
        self.shrinkage += rates * (target * self.is_allowed - self.shrinkage)
        moving = live | (self.by_study & (not self.only_contrasts))
        variance = prior_variance(np.minimum(self.shrinkage, 1 - 1e-12), information)
        self.variance[moving] = (variance * (self.shrinkage > _MIN_SHRINKAGE))[moving]

    def _between_studies(
        self, family: NDArray, odds: NDArray, inflation: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The shrinkage of the layers that share their variances, and its information."""
        groups, first = [], family.argmax()
        for d, block in enumerate(self.posterior.blocks):
            information, score = self.posterior.study_cavity(d)
            for k in np.flatnonzero(family[block.layers]):
                layer = block.layers[k]
                groups.append(
                    (information[:, k] / inflation[layer], score[:, k] / inflation[layer])
                )
                signal = self.posterior.variance[layer] * information[:, k]
                self.df[layer] = (signal / (1 + signal)).sum(axis=0)
        unit = self.latent_sd / 2  # a contrast's coefficient is half an effect
        if self.is_prognosis[first]:  # all studies' prognoses have one mean
            groups, unit = [tuple(map(np.vstack, zip(*groups, strict=True)))], self.latent_sd
        found = estimate_heterogeneity(
            groups, unit, self.basis.kind, self.prior.log_prior[first], odds[first]
        )
        self.between[family] = found.variance * self.is_allowed[first]
        if not self.is_prognosis[first]:
            self.varies = found.probability
        return found.shrinkage, found.information * inflation[first]

    def _doubt_slopes(self, design: int, odds: NDArray) -> None:
        """Lower the ``odds`` of the moderators that a design's average effects speak against."""
        posterior, lines = self.posterior, np.flatnonzero(self.basis.kind == LINEAR)
        block, (information, score) = posterior.blocks[design], posterior.study_cavity(design)
        is_contrast, by_study = ~self.is_prognosis[block.layers], self.by_study[block.layers]
        layers = block.layers[is_contrast & ~by_study]
        cells = np.ix_(layers, lines)
        slopes = np.array(
            [posterior.mean[cells], posterior.cavity[1][cells] / posterior.cavity[0][cells]]
        )
        for k in np.flatnonzero(is_contrast & by_study):
            # How far each (layer, line) moves each study's average effect in this contrast.
            code = block.loads[..., k] / (block.loads[..., k] ** 2).sum(axis=1, keepdims=True)
            loads = np.einsum("sa,sal->sl", code, block.loads[..., is_contrast & ~by_study])
            moves = loads[..., None] * block.evidence.term_means[:, None, lines]
            fitted, implied = (moves * slopes[:, None]).reshape(2, len(moves), -1)
            weight = information[:, k, :1] * np.ones(fitted.shape)
            factors = evidence_against_slopes(
                weight, score[:, k, :1] + weight * fitted, implied, self.latent_sd / 2
            )
            odds[cells] *= factors.reshape(len(layers), -1)

    def _unless_varying(self, shrinkage: NDArray) -> NDArray:
        """The live layers' shrinkage, where an effect that varies by study has a wide prior.

        A coefficient that differs between studies, or between clusters, is not 0 in them, so its
        mean is not likely to be. The two priors are averaged by their posterior probabilities.
        """
        if not self.varies.any():
            return shrinkage
        (information, score), live = self._cavity, self.is_live
        signal = self.largest[live] * information
        wide = signal / (1 + signal)
        log_factor = (
            score**2 / information * (wide - shrinkage) - np.log1p(signal) - np.log1p(-shrinkage)
        )
        log_odds = logit(np.clip(self.varies, 1e-12, 1 - 1e-12)) + log_factor / 2
        weight = expit(log_odds) * (~self.is_prognosis & ~self.is_deviation)[live, None]
        weight[:, self.basis.kind > LINEAR] = 0
        self.df[live] += weight * (wide - self.df[live])
        return shrinkage + weight * (wide - shrinkage)

    def _may_change(self, shrinkage: NDArray) -> NDArray:
        """Mask of the live coefficients that are active, are lines, or may enter in this sweep.

        A curve enters if it would improve the fit by Akaike's penalty of 2. Thresholds are near
        copies of each other, so a layer admits one, and the shared layers go first.
        """
        information, score = self._cavity
        is_new = (self.posterior.variance[self.is_live] == 0) & (self.basis.kind > LINEAR)
        z_squared = score**2 / information
        gain = is_new * shrinkage**2 * z_squared
        bar = np.sort(gain, axis=1)[:, -_MAX_ENTERING:][:, :1]
        enters = gain >= np.maximum(bar * (1 - 1e-9), 2)
        if (is_step := self.basis.kind == THRESHOLD).any():
            strength = np.maximum(
                z_squared[:, is_step] + 2 * np.log(self.prior.threshold_odds), 1e-9
            )
            best = stable_argmax(enters[:, is_step] * strength)
            enters[:, is_step] &= np.arange(is_step.sum()) == best[:, None]
        is_deviation = self.is_deviation[self.is_live]
        is_shared = ~is_deviation & ~self.is_prognosis[self.is_live]
        enters[is_deviation] &= ~enters[is_shared].any(axis=0)
        return enters | ~is_new

    def degrees_of_freedom(self, design: int) -> NDArray:
        """Those that a design's patients gave up, by (prognosis or contrast, term)."""
        share = self.posterior.information[:, design] / self.posterior.information.sum(axis=1)
        used = share[:, None] * self.df * (self.posterior.variance > 0)
        return np.array([used[self.is_prognosis].sum(axis=0), used[~self.is_prognosis].sum(axis=0)])

    @property
    def extra_variance(self) -> NDArray:
        """The posterior variance that the normal priors leave out of the contrasts' coefficients.

        It comes from not knowing whether a term is in the model, or how much it varies.
        """
        extra, variance = np.zeros(self.variance.shape), self.posterior.variance
        information = self._cavity[0]
        signal = variance[self.is_live] * information
        extra[self.is_live] = (
            np.maximum(self.df[self.is_live] - signal / (1 + signal), 0) / information
        )
        unknown = np.maximum(self.between - variance, 0) * (1 - self.shrinkage) ** 2
        extra[self.by_study] = unknown[self.by_study]
        # A risk score is made of other terms, which would give back whatever it added.
        extra[:, self.basis.kind == THRESHOLD] *= [
            bool(step.conditions) for step in self.basis.threshold_terms
        ]
        return extra * self.is_allowed * ~self.is_prognosis[:, None]

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, with each live normal prior swapped for the true one."""
        information, score = self._cavity
        signal = self.posterior.variance[self.is_live] * information
        normal = (score**2 / information * signal / (1 + signal) - np.log1p(signal)).sum() / 2
        return self.posterior.log_evidence + self._log_prior_evidence - normal


def _distance(design: Evidence, coef: NDArray, previous: NDArray) -> float:
    """The squared change of a design's coefficients in standard errors, over its studies."""
    change = (coef - previous)[..., None]
    return float(np.sum(change * (design.information @ change)) / np.sqrt(len(coef)))
