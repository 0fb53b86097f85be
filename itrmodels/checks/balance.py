"""What each weight achieves: the balance of the terms, the weighted count and the effective size.

Every weight makes some patients stand for a population. Then the weighted patients should add up
to it, and have its means (Austin and Stuart, 2015).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, stdtr

from itrmodels.data.recipe import Recipe
from itrmodels.nuisance.filling import mean_filled
from itrmodels.nuisance.repair import Repair
from itrmodels.nuisance.weighting import balanced_terms
from itrmodels.trials.folds import group_sums
from itrmodels.trials.plan import Plan
from itrmodels.trials.sample import effective_size
from itrmodels.trials.study import Study, varies

PROPENSITY, FOLLOW_UP, TARGET, CASE = "propensity", "follow-up", "target", "case"
OWN_PROPENSITY = "the propensity itself"
_MOST_SDS = 3  # terms are tested within these, since a sum of skewed values is far from normal


@dataclass(frozen=True, kw_only=True)
class Balance:
    """One ``kind`` of weight, in a study or in one ``arm`` of it.

    Attributes
    ----------
    patients, effective_size : of those who have a weight
    count_ratio : their weighted count, over that of the population
    differences : by term, their weighted mean less the population's, in its SDs
    pvalues : for the count and then for each term, if the weights can be tested
    """

    kind: str
    arm: int | None
    patients: int
    effective_size: float
    count_ratio: float = 1.0
    names: Sequence[str] = ()
    differences: NDArray
    pvalues: NDArray | None = None


def arm_balances(study: Study, plan: Plan, recipe: Recipe) -> Iterator[Balance]:
    """Each arm, weighted by its inverse propensity, against the whole study."""
    designs = recipe.design, recipe.outcome_design, recipe.propensity_design
    columns = {
        name: values[:, k]
        for design, values in zip(
            designs, (study.x, study.outcome_terms, study.confounders), strict=True
        )
        for k, name in enumerate(design.names)
    }
    arms = np.unique(study.arm)
    if (
        recipe.request.probability is not None
        and plan.propensity_model == "known"
        and len(arms) == 2
    ):
        # A column that is really one arm's probability for everyone does not balance itself.
        columns[OWN_PROPENSITY] = logit(study.probability) * np.where(study.arm == arms[0], 1, -1)
    terms = _standardized(list(columns.values()), study.weight)
    for arm in arms:
        inverse = (study.arm == arm) / study.probability
        yield _balance(PROPENSITY, int(arm), study, inverse, list(columns), terms)


def follow_up_balances(study: Study, repair: Repair, recipe: Recipe) -> Iterator[Balance]:
    """In each arm that lost any, the patients whose outcome is known against all of them."""
    if repair.outcome is None:
        return
    study = repair.fill(study)
    inverse, names = repair.outcome.weights(study), recipe.design.names
    for arm in np.unique(study.arm[inverse == 0]):
        patients = study.take(study.arm == arm)
        terms = _standardized(list(patients.x.T[: len(names)]), patients.weight)
        yield _balance(FOLLOW_UP, int(arm), patients, inverse[study.arm == arm], names, terms)


def population_balances(study: Study, plan: Plan, recipe: Recipe) -> Iterator[Balance]:
    """Any case weights, which have nothing to be compared with, and any weights for a target."""
    if np.ptp(study.weight):
        size = effective_size(study.weight)
        yield Balance(
            kind=CASE, arm=None, patients=len(study), effective_size=size, differences=np.empty(0)
        )
    if plan.target is not None:
        x, target, is_balanced = balanced_terms(study, plan)
        x, target, weight = x[:, is_balanced], target[:, is_balanced], study.weight * study.shift
        gap = np.average(x, axis=0, weights=weight) - target.mean(axis=0)
        sd = np.maximum(target.std(axis=0), x.std(axis=0))
        names = *recipe.design.names, *recipe.request.candidates
        yield Balance(
            kind=TARGET,
            arm=None,
            patients=len(study),
            effective_size=effective_size(weight),
            names=[names[k] for k in np.flatnonzero(is_balanced)],
            differences=np.where(np.abs(gap) > 1e-12, gap / np.maximum(sd, 1e-300), 0),
        )


def _standardized(columns: Sequence[NDArray], weight: NDArray) -> NDArray:
    """As (patient, term), with any missing value at the mean."""
    terms = mean_filled(np.reshape(columns, (len(columns), len(weight))).T)
    centred = terms - np.average(terms, axis=0, weights=weight)
    sd = np.sqrt(np.average(centred**2, axis=0, weights=weight))
    return centred / np.where(varies(terms), sd, np.inf)


def _balance(
    kind: str, arm: int, study: Study, inverse: NDArray, names: Sequence[str], terms: NDArray
) -> Balance:
    """If the ``inverse`` probabilities are right, each less 1 has mean 0 whatever the terms."""
    share, weight = study.weight / study.weight.sum(), study.weight * inverse
    tested = share[:, None] * np.c_[np.ones(len(share)), terms.clip(-_MOST_SDS, _MOST_SDS)]
    parts = group_sums(tested * (inverse - 1)[:, None], study.group)
    # Where a region has nobody with a weight, the observed variance is too small. So it is at
    # least what a simple random sample of as many patients would have.
    least = (1 / (share @ (inverse > 0)) - 1) * (tested**2).sum(axis=0)
    variance = np.maximum((parts**2).sum(axis=0), least) + 1e-300
    return Balance(
        kind=kind,
        arm=arm,
        patients=int(np.count_nonzero(inverse)),
        effective_size=effective_size(weight),
        count_ratio=float(share @ inverse),
        names=names,
        differences=weight @ terms / weight.sum(),
        pvalues=2 * stdtr(max(len(parts) - 1, 1), -np.abs(parts.sum(axis=0)) / np.sqrt(variance)),
    )
