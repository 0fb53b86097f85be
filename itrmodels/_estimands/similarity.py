"""How alike a rule's and a donor's treatment effects look, and in which terms they differ."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from itrmodels._arrays.folds import subsample_rows
from itrmodels._arrays.study import DonorLink
from itrmodels._cate.model import EffectModel
from itrmodels._cate.similarity import Similarity
from itrmodels._nuisance.imputation import fit_imputations, impute_trials
from itrmodels._regression.basis import INTERCEPT, LINEAR, THRESHOLD
from itrmodels._scores.parallel import single_threaded
from itrmodels._validation.analysis import Analysis

AVERAGE_EFFECT = "average effect"
# This is the familywise error rate, over all pairs, of naming a linear term that does not differ.
# Nonlinear terms have a fifth of it.
_LEVEL = 0.05
_CLEAR = 0.8  # the posterior probability from which a verdict is given
_MIN_SIGNAL = 4.0  # the sum of squared z-values below which a study shows no effect modification
_RELATED = 0.5  # the size of a negative correlation from which effects count as opposed
_MAX_ROWS = 2000
_COLUMNS = ["study", "donor", "verdict", "probability", "correlation", "differs"]


def similarity(analysis: Analysis) -> pd.DataFrame:
    """Compare each rule with each donor. Screened terms are omitted, as these data chose them."""
    trials = analysis.complete
    if analysis.fit.screened:
        trials = impute_trials(analysis.trials, fit_imputations(analysis.trials, analysis.settings))
    model = EffectModel(trials, analysis.settings)

    @cache
    def fit_around(shared_arm: int) -> Similarity:
        with single_threaded():
            return model.similarity(shared_arm)

    rules, names = analysis.fit.rules, analysis.preprocessing.donor_names
    testable = {*range(len(rules)), *analysis.trials.evidence_files}
    pairs = {frozenset((k, d)) for k, rule in enumerate(rules) for d in rule.kappa if d in testable}
    rows = []
    for k, rule in enumerate(rules):
        x = trials.pairs[k].patients(trials).x
        for link in analysis.trials.donor_links(k):
            if link.donor not in rule.kappa:
                continue
            if link.donor in testable:
                row = _tested_row(analysis, (k, link.donor), x, fit_around(link.arm), len(pairs))
            else:
                row = _untested_row(analysis, k, link)
            rows.append((names[k], names[link.donor], *row))
    return pd.DataFrame(rows, columns=_COLUMNS).set_index(["study", "donor"])


def _correlation(first: NDArray, second: NDArray) -> float:
    """Return Pearson's correlation, or NaN if either variable is constant."""
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan


def _untested_row(analysis: Analysis, index: int, link: DonorLink) -> tuple:
    """Correlate the two rules' f(x). A donor without evidence has no effects to test."""
    column = link.donor - len(analysis.fit.rules)
    donor_f = analysis.sample(index).patients.external_decisions[:, column]
    return "not tested", np.nan, _correlation(analysis.decisions(index), link.sign * donor_f), ()


def _tested_row(
    analysis: Analysis, rules: tuple[int, int], x: NDArray, fit: Similarity, n_pairs: int
) -> tuple:
    """Return the verdict, the probability of being alike, the correlation and the differing terms.

    Two effects are alike where their loadings on the shared effect have the same sign.
    """
    basis = fit.basis
    both = [fit.rules[rule] for rule in rules]
    product = fit.loadings[:, both].prod(axis=1)
    alike, opposed = fit.probabilities[product > 0].sum(), fit.probabilities[product < 0].sum()
    correlation = _correlation(*(fit.alone[both] @ basis(x[subsample_rows(_MAX_ROWS, len(x))])))
    # A threshold was searched for in these same data, so its z-value is not a valid test.
    z = np.where(basis.kind == THRESHOLD, 0, fit.difference(*rules))
    # Bonferroni's correction is within three families: intercept, linear and nonlinear terms.
    family = np.minimum(basis.kind, LINEAR + 1)
    level = np.where(family > LINEAR, _LEVEL / 5, _LEVEL) / np.bincount(family)[family] / n_pairs
    differing = np.flatnonzero(np.abs(z) > ndtri(1 - level / 2))
    differing = differing[np.argsort(-np.abs(z[differing]))]
    # The intercept's parent is one past the last term.
    terms = [*analysis.preprocessing.design.names, AVERAGE_EFFECT]
    names = tuple(dict.fromkeys(terms[p] for p in basis.parents[:, differing].T.ravel()))
    modifiers_differ = (basis.kind[differing] != INTERCEPT).any()
    signal = (fit.alone[both] ** 2 / fit.variance[both])[:, 1:].sum(axis=1)
    verdict = _verdict(alike, opposed, correlation, modifiers_differ, signal)
    return verdict, float(alike), correlation, names


def _verdict(
    alike: float, opposed: float, correlation: float, differs: bool, signal: NDArray
) -> str:
    """Put the posterior probabilities ``alike`` and ``opposed`` in a word that agrees with them.

    ``differs`` says whether some effect modifier differs clearly, and ``signal`` is each rule's sum
    of squared z-values for effect modification.
    """
    if alike <= 1 - _CLEAR:
        is_reversed = differs and correlation <= -_RELATED and signal.min() >= _MIN_SIGNAL
        return "opposed" if opposed >= _CLEAR or is_reversed else "different"
    if differs and alike >= 0.5:
        return "partly alike"
    return "alike" if alike >= _CLEAR else "unclear"
