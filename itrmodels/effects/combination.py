"""The second stage: the studies' evidence, combined over the ways in which they may be alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb, softmax

from itrmodels.effects.elimination import SHARED, Posterior
from itrmodels.effects.evidence import Summary
from itrmodels.effects.hierarchy import Hierarchy
from itrmodels.regression.adaptive import FLAT_VARIANCE
from itrmodels.regression.basis import LINE
from itrmodels.regression.prior import CONTRAST, OWN_CONTRAST, Shrunk

# Prior weights of the structures. A user who borrows expects the studies to be alike, but
# when data are weak, wrongly sharing costs more than wrongly not sharing.
_ALIKE, _SEPARATE, _OTHER = 0.4, 0.45, 0.15
_UNEQUAL_SCALES = 1.5  # from this ratio of outcome SDs, effects may be alike only in SDs
_MIN_AGREEMENT = 0.3  # below this correlation with the rest, a rule is tried on its own
_MIN_WEIGHT = 1e-3  # a structure with less is left out of the average


@dataclass(frozen=True)
class Structure:
    """A fit in which each rule takes the shared contrast times its entry of ``loadings``.

    ``spare`` is the variance of each (layer, term) that the Gaussian posterior leaves out,
    because the term may be in the model or not.
    """

    loadings: NDArray
    posterior: Posterior
    spare: NDArray
    log_evidence: float

    def unused(self, index: int) -> NDArray:
        """By one study's (rule, term), the variance of coefficients that are held at 0."""
        study, spare = self.posterior.studies[index], self.spare * (self.posterior.variance == 0)
        return spare[study.layers] + np.outer(study.load**2, spare[SHARED])


def fit_structure(studies: Sequence[Summary], loadings: NDArray) -> Structure:
    """Sweep until the fit settles, and estimate the evidence for this structure."""
    hierarchy, evidence = _hierarchy(studies, loadings), [study.evidence for study in studies]
    information = np.concatenate([[1 / s.sampling] * len(s.inflation) for s in studies])
    sampling = 1 / np.r_[sum(1 / study.sampling for study in studies), information]
    inflation = np.vstack([study.inflation for study in studies])
    # Of many curves, one will fit a few outliers, so each must pass on its sandwich variance.
    inflation[:, studies[0].basis.kind <= LINE] = 1
    inflation = np.vstack([information @ inflation / information.sum(), inflation])
    while True:
        posterior = hierarchy.posterior(evidence)
        found = hierarchy.shrink(posterior, sampling, inflation)
        if hierarchy.settled:
            break
        hierarchy.move(posterior, found)
    return _freed(_scored(loadings, posterior, found, hierarchy.live), studies, hierarchy.loads)


def _hierarchy(studies: Sequence[Summary], loadings: NDArray) -> Hierarchy:
    """A structure's priors. They start from the first stage's, if the basis is that stage's."""
    basis, counts = studies[0].basis, [len(study.rules) for study in studies]
    is_free, first = loadings == 0, [study.start for study in studies if study.start]
    parts = np.r_[CONTRAST, np.where(is_free, CONTRAST, OWN_CONTRAST)]
    loads = np.split(loadings, np.cumsum(counts)[:-1])
    largest = np.repeat([1.0, *(study.spread**2 for study in studies)], [1, *counts])
    families = _families(loadings)
    if not first:
        return Hierarchy(basis, parts, loads, largest, families=families)
    in_main = np.linalg.norm([own.shrinkage[0] for own in first], axis=0)
    in_main = np.pad(in_main, (0, len(basis.kind) - len(in_main)))
    hierarchy = Hierarchy(basis, parts, loads, largest, in_main, families)
    shrinkage = np.vstack([own.shrinkage[1:] for own in first])
    variance = np.vstack([own.variance[1:] for own in first])
    started = np.flatnonzero(np.repeat([study.start is not None for study in studies], counts))
    is_free = is_free[started]
    hierarchy.start_from(1 + started[is_free], shrinkage[is_free], variance[is_free])
    if not is_free.all():
        shared = shrinkage[~is_free].max(axis=0), variance[~is_free].mean(axis=0)
        hierarchy.start_from(SHARED, *shared)
    return hierarchy


def _families(loadings: NDArray) -> NDArray | None:
    """The rules that share a contrast show together how far each departs from it.

    That takes three, since two show only their difference.
    """
    if np.count_nonzero(loadings) < 3:
        return None
    return np.r_[0, np.where(loadings != 0, 1, 2 + np.arange(len(loadings)))]


def _freed(structure: Structure, studies: Sequence[Summary], loads: Sequence[NDArray]) -> Structure:
    """The structure with its average effects shrunk only for the noise within groups.

    Groups whose effects differ leave the average in other groups uncertain, but not that in these.
    """
    factors = np.concatenate([study.between_groups for study in studies])
    if (factors == 1).all():
        return structure
    variance = structure.posterior.variance.copy()
    variance[:, 0] = np.minimum(variance[:, 0] * np.r_[factors.max(), factors], FLAT_VARIANCE)
    return replace(structure, posterior=Posterior([s.evidence for s in studies], loads, variance))


def _scored(loadings: NDArray, posterior: Posterior, found: Shrunk, live: slice) -> Structure:
    """Swap each term's normal prior for its true one, as expectation propagation does."""
    information, score = (values[live] for values in posterior.cavity)
    signal = posterior.variance[live] * information
    normal = (score**2 / information * signal / (1 + signal) - np.log1p(signal)).sum() / 2
    spare = np.zeros(posterior.variance.shape)
    spare[live] = np.maximum(found.freedom - signal / (1 + signal), 0) / information
    return Structure(
        loadings, posterior, spare, posterior.log_evidence + found.log_evidence - normal
    )


@dataclass(frozen=True)
class Combination:
    """Structures and their posterior ``weights``. In the first, every rule is on its own."""

    structures: Sequence[Structure]
    weights: NDArray

    @classmethod
    def of(cls, studies: Sequence[Summary], signs: NDArray) -> "Combination":
        """``signs`` turn the rules' contrasts to a common side. Where all are 0, none is shared."""
        separate = fit_structure(studies, 0 * signs)
        if not signs.any():
            return cls([separate], np.ones(1))
        z = separate.posterior.mean * np.sqrt(separate.posterior.cavity[0])
        scales = [study.spread for study in studies for _ in study.rules]
        others = _other_loadings(signs, z[SHARED + 1 :], np.array(scales))
        structures = [separate, *(fit_structure(studies, own) for own in [signs, *others])]
        prior = np.log([_SEPARATE, _ALIKE, *(_OTHER / _choices(own * signs) for own in others)])
        return cls(structures, softmax(prior + [own.log_evidence for own in structures]))

    def averaged(self) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """For each study: its flattened coefficients, and E with ``E.T @ E`` their covariance.

        Last, by (rule, term), comes the variance of the terms that are not in use.
        """
        kept = [s for w, s in zip(self.weights, self.structures, strict=True) if w >= _MIN_WEIGHT]
        weights = self.weights[self.weights >= _MIN_WEIGHT]
        weights = weights / weights.sum()
        by_study = zip(*(s.posterior.errors(s.spare) for s in kept), strict=True)
        for k, errors in enumerate(by_study):
            totals = np.array([s.posterior.totals[k].ravel() for s in kept])
            mean, roots = weights @ totals, np.sqrt(weights)
            error = np.vstack([*map(np.multiply, roots, errors), roots[:, None] * (totals - mean)])
            yield mean, error, np.average([s.unused(k) for s in kept], 0, weights)


def _choices(loadings: NDArray) -> float:
    """The ways to set apart as many rules. The one chosen has only its share of the prior."""
    apart = len(loadings) - max((loadings > 0).sum(), (loadings < 0).sum())
    return float(comb(len(loadings), apart)) / (1 + (2 * apart == len(loadings)))


def _other_loadings(signs: NDArray, z: NDArray, scales: NDArray) -> list[NDArray]:
    """Structures that the rules' separate contrasts, as z-values by term, suggest."""
    found = []
    patterns = z[:, 1:] * signs[:, None]
    size = np.linalg.norm(patterns, axis=1)
    if size.all():
        units = patterns / size[:, None]
        side = np.where(np.linalg.eigh(units @ units.T)[1][:, -1] < 0, -1, 1)
        rest = side @ patterns - side[:, None] * patterns
        agreement = (
            side * (units * rest).sum(axis=1) / np.maximum(np.linalg.norm(rest, axis=1), 1e-300)
        )
        side = side * ((agreement >= _MIN_AGREEMENT) | (len(signs) == 2))
        if np.count_nonzero(side) > 1 and abs(side.sum()) < len(side):
            found.append(signs * side)
    if scales.max() > _UNEQUAL_SCALES * scales.min():
        found.append(signs * scales)
    return found
