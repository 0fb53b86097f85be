"""Propensities and target-population weights. Neither looks at an outcome."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.special import chdtrc, logsumexp

from itrmodels._arrays.folds import NUISANCE_FOLDS, assign_folds, at_most
from itrmodels._arrays.sample import effective_size
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials
from itrmodels._nuisance.learners import fit_estimator
from itrmodels._nuisance.missing_data import filled

PROPENSITY_FLOOR, EXTREME_PROPENSITY = 0.01, 0.05
# Prior SDs of the log density ratio's coefficients on standardized terms and their squares.
_LINEAR_SD, _SQUARE_SD = 2.0, 0.2
# A further shape is matched where it differs at this level, over all the terms. Bins number the
# cube root of the patients, as in a histogram, and products are of terms cut at so many SDs.
_LEVEL, _MAX_BINS, _MOST_SDS, _QUANTILE_ROWS = 0.01, 20, 3, 20_000


def with_weights(trials: Trials, settings: Settings) -> Trials:
    """Fill in each study's ``probability`` and ``shift``."""

    def weighted(study: Study) -> Study:
        shift = study.shift if settings.target is None else _target_weights(study, settings)
        probability = _propensity(study, settings.propensity_model, settings.seed)
        return replace(study, probability=probability, shift=shift)

    return replace(trials, studies=tuple(weighted(s) if len(s) else s for s in trials.studies))


def _propensity(study: Study, model: Any, seed: int) -> NDArray:
    if model == "known":
        return study.probability
    if model == "shares" or not study.confounders.shape[1]:
        return np.bincount(study.arm, study.weight)[study.arm] / study.weight.sum()
    folds = assign_folds(study.arm, NUISANCE_FOLDS, np.random.default_rng(seed), study.group)
    x, probability = filled(study.confounders), np.empty(len(study))
    splits = [(folds != fold, folds == fold) for fold in np.unique(folds)]
    if model == "logistic" and _has_small_strata(x, study):
        # Without a patient, a small stratum would seem to give their arm to nobody.
        splits = [(np.ones(len(study), dtype=bool),) * 2]
    for train, test in splits:
        fitted = fit_estimator(model, x[train], study.arm[train], study.weight[train], "propensity")
        probability[test] = fitted.chance_of(x[test], study.arm[test])
    return np.clip(probability, PROPENSITY_FLOOR, 1 - PROPENSITY_FLOOR)


def _has_small_strata(x: NDArray, study: Study) -> bool:
    """Whether some 0/1 term marks, or leaves, fewer of an arm's patients than there are folds."""
    marks = x[:, ((x == 0) | (x == 1)).all(axis=0) & (np.ptp(x, axis=0) > 0)]
    in_arm = study.arm == np.unique(study.arm)[:, None]
    marked = in_arm @ marks
    return bool(
        (np.minimum(marked, in_arm.sum(axis=1, keepdims=True) - marked) < NUISANCE_FOLDS).any()
    )


def identified(probability: NDArray, plus: NDArray) -> NDArray:
    """How far each of two arms' patients tells of an effect, given an estimated propensity.

    A patient who is surer of one arm than anyone in the other has no counterpart. That is
    chance while the propensity is moderate, but at its floor such patients only get one arm.
    """
    chance = np.where(plus, probability, 1 - probability)
    lowest, highest = chance[plus].min(initial=1), chance[~plus].max(initial=0)
    is_alone = (chance < lowest - 1e-9) | (chance > highest + 1e-9)
    rarer = np.where(is_alone, np.minimum(chance, 1 - chance), 1)
    return np.interp(rarer, [PROPENSITY_FLOOR, EXTREME_PROPENSITY], [1e-3, 1]) ** 2


def _observed_terms(study: Study, settings: Settings) -> tuple[NDArray, NDArray]:
    assert settings.target is not None
    terms = np.hstack([study.x, study.candidates]) if study.candidates.size else study.x
    # Results from 0.1.0 have no candidates in their target.
    return terms[:, : settings.target.shape[1]], settings.target


def balanced_terms(study: Study, settings: Settings) -> tuple[NDArray, NDArray, NDArray]:
    """The study's and the target's terms and candidates, without gaps, and which to balance."""
    own, target = _observed_terms(study, settings)
    balanced = ~np.isnan(own).all(axis=0) & ~np.isnan(target).all(axis=0)
    balanced[list(settings.flags)] = (
        False  # how often a value is missing is no trait of a population
    )
    if settings.keeps_missing:
        own, target = filled(own), filled(target)
    return own, target, balanced


def _target_weights(study: Study, settings: Settings) -> NDArray:
    """Exponential tilt that matches the target's means and, more loosely, its variances.

    Where the weighted study then still clearly differs from the target, in a term's histogram or in
    a product of two, the tilt matches that too.
    """
    base = study.weight / study.weight.sum()
    terms, target, balanced = balanced_terms(study, settings)
    varying = balanced & (np.ptp(terms, axis=0) > 0)
    if not varying.any():
        return np.ones(len(study))
    center = base @ terms[:, varying]
    scale = np.sqrt(base @ (terms[:, varying] - center) ** 2)
    own, wanted = ((x[:, varying] - center) / scale for x in (terms, target))
    gap = np.hstack([own - wanted.mean(axis=0), own**2 - (wanted**2).mean(axis=0)])
    prior_sd = np.repeat([_LINEAR_SD, _SQUARE_SD], len(center))
    sampling = 1 / effective_size(base) + 1 / len(target)
    shift = _tilt(gap, base, sampling / prior_sd**2)
    # Imputed values pile up in the middle, which is not the population's shape.
    complete = ~np.isnan(np.vstack(_observed_terms(study, settings))).any(axis=0)[varying]
    if shapes := list(_unmatched_shapes(own[:, complete], wanted[:, complete], base * shift)):
        gap = np.column_stack([gap, *shapes])
        prior_sd = np.pad(prior_sd, (0, gap.shape[1] - len(prior_sd)), constant_values=_LINEAR_SD)
        shift = _tilt(gap, base, sampling / prior_sd**2)
    return shift


def _tilt(gap: NDArray, base: NDArray, penalty: NDArray) -> NDArray:
    """Entropy balancing (Hainmueller, 2012) with a ridge, which takes each ``gap`` toward 0."""

    def objective(theta: NDArray) -> tuple[float, NDArray]:
        log_weight = gap @ theta + np.log(base)
        total = logsumexp(log_weight)
        gradient = np.exp(log_weight - total) @ gap + penalty * theta
        return total + 0.5 * penalty @ theta**2, gradient

    options = {"gtol": 1e-8, "ftol": 0.0}
    start = np.zeros(gap.shape[1])
    tilt = gap @ optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    return np.exp(np.maximum(tilt - logsumexp(tilt, b=base), -30))


def _unmatched_shapes(own: NDArray, wanted: NDArray, weight: NDArray) -> Iterator[NDArray]:
    """The bins and the products whose weighted means are not the target's, less the target's."""
    weight, count = weight / weight.sum(), own.shape[1]
    size = min(effective_size(weight), len(wanted))
    sampling, bins = 1 / effective_size(weight) + 1 / len(wanted), int(np.ceil(np.cbrt(size)))
    sample = own[at_most(_QUANTILE_ROWS, len(own))]
    cuts = np.quantile(sample, np.arange(1, min(bins, _MAX_BINS)) / min(bins, _MAX_BINS), axis=0)
    for k in range(count):
        edges = np.unique(cuts[:, k])
        ours, theirs = (np.searchsorted(edges, x[:, k]) for x in (own, wanted))
        shares = (
            np.bincount(ours, weight, len(edges) + 1),
            np.bincount(theirs, None, len(edges) + 1) / len(theirs),
        )
        statistic = np.sum((shares[0] - shares[1]) ** 2 / (np.maximum(*shares) + 1e-300)) / sampling
        if np.count_nonzero(shares[0]) > 2 and chdtrc(len(edges), statistic) < _LEVEL / count:
            yield ((ours[:, None] == np.arange(len(edges) + 1)) - shares[1])[:, shares[0] > 0]
    ours, theirs = (x.clip(-_MOST_SDS, _MOST_SDS) for x in (own, wanted))
    means = (ours.T * weight) @ ours, theirs.T @ theirs / len(theirs)
    squares = np.maximum((ours.T**2 * weight) @ ours**2, theirs.T**2 @ theirs**2 / len(theirs))
    pvalues = chdtrc(1, (means[0] - means[1]) ** 2 / (sampling * squares + 1e-300))
    pairs = np.argwhere(np.triu(pvalues * count**2 < _LEVEL, 1))
    for j, k in pairs[np.argsort(pvalues[tuple(pairs.T)], kind="stable")[:count]]:
        yield ours[:, j] * ours[:, k] - means[1][j, k]
