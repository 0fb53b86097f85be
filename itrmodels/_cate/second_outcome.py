"""A second outcome of the same patients, as further evidence in the same hierarchy.

Less its regression on the main outcome, it has noise of its own. So each study gains a second set
of arms, in which the main outcome's contrasts count with a loading.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate import structures
from itrmodels._cate.evidence.likelihoods import Normal, within_study_sd
from itrmodels._cate.evidence.scores import Evidence, Regression, with_further_error
from itrmodels._cate.hierarchy import Average, Studies
from itrmodels._cate.structures import Layer
from itrmodels._cate.sweeps import Fit
from itrmodels._regression.basis import LINEAR
from itrmodels._regression.spike_and_slab import CONTRAST_DEVIATION, FLAT_VARIANCE

MIN_VALUES = 10  # in each arm
# The second outcome's effect as a multiple of the main one's, each in SDs of its own noise, and
# the prior probabilities: of none, and of either sign, log-normal about an equal effect.
_MULTIPLES = np.r_[0, np.outer([1, -1], 3.0 ** np.linspace(-1, 1, 5)).ravel()]
_PRIOR = np.r_[structures.OTHER, structures.ALIKE * np.tile([1, 4, 6, 4, 1], 2) / 32]


@dataclass(frozen=True)
class _Second:
    """One design's evidence and fit for what is new in it, and the two noises' correlation."""

    evidence: Evidence
    fit: Fit
    layers: Sequence[Layer]
    correlation: float

    def of_studies(self, numbers: Sequence[int]) -> "_Second":
        kept = [s for s, number in enumerate(self.evidence.studies) if number in numbers]
        layers = [replace(layer, loads={0: layer.loads[0][kept]}) for layer in self.layers]
        return replace(self, evidence=self.evidence.take(kept), layers=layers)

    def loading(self, multiple: float) -> float:
        return (multiple - self.correlation) / np.sqrt(1 - self.correlation**2)


def with_second_outcome(
    studies: Studies, average: Average
) -> tuple[Average, dict[int, tuple[float, float]]]:
    """The average over these structures and over how the two outcomes' effects may relate.

    Also, for each study, the probability that they are alike and the share of information added.
    """
    found = [own for main in studies.regressions.values() if (own := _decorrelated(main))]
    seconds = {
        d: second.of_studies(design.studies)
        for d, design in enumerate(studies.designs)
        for second in found
        if design.studies[0] in second.evidence.studies
    }
    if not seconds:
        return average, {}
    designs = [
        _side_by_side(e, seconds[d].evidence) if d in seconds else e
        for d, e in enumerate(studies.designs)
    ]
    multiples, starts = [None, *_MULTIPLES], [second.fit for second in found]
    fits, prior = [], []
    for fit, probability in zip(average.fits, average.probabilities, strict=True):
        for multiple in multiples:
            layers = _layers(fit.layers, seconds, designs, multiple)
            fits.append(
                Fit(layers, fit.basis, fit.latent_sd, [fit, *starts], only_contrasts=True).run(
                    designs
                )
            )
        prior += list(
            np.log(probability) - fit.log_evidence + np.log([structures.SEPARATE, *_PRIOR])
        )
    joint = Average.of(fits, np.array(prior))
    by_multiple = joint.probabilities.reshape(-1, len(multiples))
    alike, helped = float(by_multiple[:, 2:].sum()), dict[int, tuple[float, float]]()
    for d, second in seconds.items():
        loadings = np.tile([0, *map(second.loading, _MULTIPLES)], len(by_multiple))
        added = joint.probabilities @ (loadings**2 * [_usable_share(fit, d) for fit in fits])
        ratio = (
            second.evidence.precision.sum(axis=1)
            / studies.designs[d].precision.sum(axis=1)[: len(second.evidence.studies)]
        )
        helped |= {
            k: (alike, float(added * r))
            for k, r in zip(second.evidence.studies, ratio, strict=True)
            if r
        }
    return joint.pruned(), helped


def _usable_share(fit: Fit, design: int) -> float:
    """The share of the second outcome's information that its own deviations leave."""
    own = [k for k, layer in enumerate(fit.layers) if layer.outcome and design in layer.loads]
    own = [k for k in own if fit.is_live[k]]
    variance = (fit.posterior.variance + fit.extra_variance)[own][:, fit.basis.kind <= LINEAR]
    return float(np.mean(1 / (1 + variance * fit.posterior.information[own, design, None])))


def _fit(
    main: Regression, is_seen: NDArray, y: NDArray, unit: float | None
) -> tuple[Regression, Fit]:
    """Another outcome of some of the same rows, on the same terms."""
    rows = main.rows.take(is_seen)
    rows = replace(rows, patients=replace(rows.patients, y=y))
    regression = Regression(
        Normal(rows, unit or within_study_sd([rows])), main.basis, main.term_means
    )
    evidence = regression.evidence()
    layers = [
        replace(layer, outcome=1, largest=evidence.outcome_sd)
        for layer in structures.network([evidence], shares_arms=False)
    ]

    def relinearize(fit: Fit) -> list[Evidence]:
        regression.update(fit.posterior.arm_coefficients(0), fit.degrees_of_freedom(0))
        return [regression.evidence()]

    return regression, Fit(layers, main.basis, evidence.outcome_sd).run([evidence], relinearize)


def _decorrelated(main: Regression) -> _Second | None:
    """What is new in the second outcome, in a unit that gives it the main outcome's noise.

    None if it has too few values, or if the arm, the terms or the main outcome determine it.
    """
    rows, likelihood, values = main.rows, main.likelihood, main.rows.patients.auxiliary
    assert values is not None
    is_seen = ~np.isnan(values)
    if np.bincount(rows.arm[is_seen], minlength=len(rows.arms)).min() < MIN_VALUES:
        return None
    values, weight = values[is_seen] - values[is_seen][0], rows.weight[is_seen]
    plain = _fit(main, is_seen, values, None)[0].likelihood
    assert isinstance(plain, Normal)
    # The main outcome's working response, which is the outcome itself if that is continuous.
    precision = likelihood.information.sum() / rows.weight.sum()
    residual = (likelihood.score / rows.weight / precision)[is_seen]
    covariance = np.cov(residual, plain.y - plain.linear, aweights=weight)
    if covariance.diagonal().min() < 1e-6:
        return None
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    if correlation**2 > 0.99:
        return None
    new = plain.y - covariance[0, 1] / covariance[0, 0] * (likelihood.linear[is_seen] + residual)
    unit = np.sqrt(covariance[1, 1] * (1 - correlation**2) / covariance[0, 0])
    regression, fit = _fit(main, is_seen, new, unit)
    evidence = regression.robust_evidence()
    if rows.patients.group is not None:  # the clusters' intercepts have a correlation of their own
        flat = np.full((*evidence.shares.shape, 1), FLAT_VARIANCE)
        evidence = with_further_error(evidence, np.array([0]), flat)
    return _Second(evidence, fit, fit.layers, float(correlation))


def _padded(values: NDArray, studies: int) -> NDArray:
    """With zeros for the studies that came as files."""
    return np.concatenate([values, np.zeros((studies - len(values), *values.shape[1:]))])


def _side_by_side(main: Evidence, second: Evidence) -> Evidence:
    arrays: dict[str, Any] = {
        name: np.hstack([getattr(main, name), _padded(getattr(second, name), len(main.studies))])
        for name in ("information", "score", "precision", "shares")
    }
    return replace(main, inflation=np.maximum(main.inflation, second.inflation), **arrays)


def _layers(
    main: Sequence[Layer],
    seconds: Mapping[int, _Second],
    designs: Sequence[Evidence],
    multiple: float | None,
) -> list[Layer]:
    """The layers of both outcomes. Without a ``multiple``, their effects are unrelated."""
    layers = []
    for layer in main:
        loads = dict(layer.loads)
        for d in loads.keys() & seconds.keys():
            shares = np.hsplit(designs[d].shares, 2)[1]
            centred = loads[d] - (shares * loads[d]).sum(axis=1, keepdims=True)
            loading = (
                0.0 if multiple is None or layer.is_prognosis else seconds[d].loading(multiple)
            )
            loads[d] = np.hstack([loads[d], loading * centred])
        layers.append(replace(layer, loads=loads))
    for d, second in seconds.items():
        for layer in second.layers:
            loads_here = _padded(layer.loads[0], len(designs[d].studies))
            is_deviation = multiple is not None and not layer.is_prognosis
            layers.append(
                replace(
                    layer,
                    prior=CONTRAST_DEVIATION if is_deviation else layer.prior,
                    loads={d: np.hstack([np.zeros(loads_here.shape), loads_here])},
                    studies=frozenset(designs[d].studies),
                )
            )
    return layers
