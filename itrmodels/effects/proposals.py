"""The terms that the data propose beyond the basis: thresholds, prognosis and the propensity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.effects.prognosis import Prognosis
from itrmodels.effects.rows import Rows, fit_allocation
from itrmodels.regression.basis import CURVE, INTERCEPT, Basis
from itrmodels.regression.cuts import Cuts
from itrmodels.regression.steps import FOUND_ODDS, N_CUTS, Step, StepSearch
from itrmodels.regression.thresholds import explained, place
from itrmodels.trials.folds import at_most

_ROWS = 5000  # enough to place a threshold
_SCORE_ODDS = 0.1  # it is one candidate, and needs no search
# A score that is mostly noise would fit the outcomes that it came from.
_MIN_RELIABILITY = 0.8


def propose_steps(prognoses: Sequence[Prognosis], basis: Basis, signs: NDArray) -> list[Step]:
    """The steps that the contrasts suggest. ``signs`` turn those that may be alike to one side."""
    columns = np.unique(basis.pairs) if basis.pairs.size else basis.curved
    if not len(columns):
        return []
    searches = [_contrast_rows(own, rule) for own in prognoses for rule in own.rows.rules]
    if signs.any():
        x, score, information = zip(*searches, strict=True)
        turned = np.concatenate(list(map(np.multiply, score, signs)))
        searches.append((np.vstack(x), turned, np.concatenate(information)))
    thinned = [[values[at_most(_ROWS, len(values))] for values in own] for own in searches]
    cuts = Cuts.learn(thinned[-1][0] if signs.any() else _all_rows(prognoses[0]), columns, N_CUTS)
    caution = max(worst_design_effect(own) / own.design_effect for own in prognoses)
    return [step for x, *rows in thinned for step in StepSearch(x, cuts, *rows).run(caution)]


def worst_design_effect(prognosis: Prognosis) -> float:
    """That of a threshold which whole groups pass, if each group's rows were copies."""
    group = prognosis.rows.group
    sizes = np.ones(1) if group is None else np.unique(group, return_counts=True)[1]
    return max(prognosis.design_effect, 1.0) * float(sizes @ sizes / sizes.sum())


def _all_rows(prognosis: Prognosis) -> NDArray:
    return prognosis.rows.x[at_most(_ROWS, len(prognosis.rows.x))]


def _contrast_rows(prognosis: Prognosis, rule: int) -> tuple[NDArray, NDArray, NDArray]:
    """A rule's rows, and their parts in the score and information of its varying contrast."""
    kept, plus = prognosis.rows.of_rule(rule, _ROWS)
    precision = prognosis.precision[kept] / prognosis.design_effect
    code = plus - np.average(plus, weights=precision)
    score, information = (
        precision * code * (prognosis.working - prognosis.main)[kept],
        precision * code**2,
    )
    return (
        prognosis.rows.x[kept],
        score - information * score.sum() / information.sum(),
        information,
    )


def propose_thresholds(prognoses: Sequence[Prognosis]) -> list[Step]:
    """Where prognosis jumps the effect may too, and prognosis shows the place far better."""
    basis = prognoses[0].basis
    is_curve = basis.kind == CURVE
    bent = is_curve & np.any([own.coef != 0 for own in prognoses], axis=0)
    steps = []
    for column in np.unique(basis.parents[0, bent]):
        wanted = np.flatnonzero((basis.parents == column).all(axis=0) | (basis.kind == INTERCEPT))
        by_study = [_bends(own, wanted, _ROWS // len(prognoses)) for own in prognoses]
        x, terms, rows = (np.hstack(part) for part in zip(*by_study, strict=True))
        smooth = terms[~is_curve[wanted]]
        if np.ptp(x[column]):
            condition, evidence, _ = place(x.T, int(column), True, rows, smooth)
            # It pays for the choice of column, and must beat the curves at Akaike's price.
            curves = (explained(terms, *rows) - explained(smooth, *rows)) / 2
            if evidence > max(np.log(len(basis.curved)), curves - is_curve[wanted].sum()):
                steps.append(Step((condition,), FOUND_ODDS))
    return steps


def _bends(prognosis: Prognosis, wanted: NDArray, limit: int) -> tuple[NDArray, NDArray, NDArray]:
    """By column: some rows, their terms, and the score and information of a fit without curves."""
    assert prognosis.coef is not None
    rows, basis = prognosis.rows, prognosis.basis
    kept = at_most(max(limit, 1), len(rows.x))
    terms, precision = basis(rows.x[kept], wanted), prognosis.precision[kept]
    curves = (prognosis.coef * (basis.kind == CURVE))[wanted] @ terms
    residual = prognosis.residual[kept] * np.sqrt(rows.weight[kept] / precision) + curves
    information = precision / worst_design_effect(prognosis)
    return rows.x[kept].T, terms, np.array([information * residual, information])


@dataclass(frozen=True, kw_only=True)
class RiskScore(Step):
    """The main effect, since an effect often grows with risk. Like a step, it has SD 1/2."""

    basis: Basis
    used: NDArray
    coef: NDArray
    intercept: float

    def __call__(self, x: NDArray) -> NDArray:
        return self.intercept + self.coef @ self.basis(x, self.used)


def propose_score(prognoses: Sequence[Prognosis], basis: Basis) -> list[Step]:
    """The studies' mean main effect, if that is well determined."""
    sizes = np.array([own.precision.sum() for own in prognoses])
    coef = np.average(np.array([own.coef for own in prognoses]), 0, sizes)
    used = np.flatnonzero(coef[1:]) + 1
    if not len(used):
        return []
    values = coef[used] @ basis(np.vstack([own.rows.x for own in prognoses]), used)
    noise = sum(own.freedom[0, 1:].sum() * own.design_effect for own in prognoses) / sizes.sum()
    if noise >= (1 - _MIN_RELIABILITY) * values.var():
        return []
    scale = 2 * values.std()
    middle = 0.5 - values.mean() / scale
    return [
        RiskScore(
            (), _SCORE_ODDS, basis=basis, used=used, coef=coef[used] / scale, intercept=middle
        )
    ]


@dataclass(frozen=True, kw_only=True)
class Chance(RiskScore):
    """A study's propensity, as far as the terms explain it."""

    def __call__(self, x: NDArray) -> NDArray:
        return expit(super().__call__(x))


def propose_chances(rows: Sequence[Rows], basis: Basis) -> list[Step]:
    """For the main effect, each propensity that has shapes which its model lacks.

    What the basis misses of those shapes is left unbalanced, and biases the effect as far as the
    main effect has it too.
    """
    steps: list[Step] = []
    for own in rows:
        if own.is_mismodelled:
            fit = fit_allocation(basis, own.x, own.arm == 1, own.trust, own.group)
            steps.append(
                Chance((), FOUND_ODDS, basis=basis, used=fit.active, coef=fit.coef, intercept=0.0)
            )
    return steps
