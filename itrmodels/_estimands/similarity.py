"""How alike a rule's and a donor's treatment effects look, and where they differ."""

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
_LEVEL = 0.05  # of naming, in any pair, a line that does not differ; a fifth of it for other terms
_CLEAR = 0.8  # the probability from which a structure is named
_MIN_SIGNAL = 4.0  # the sum of squared z-values below which a study shows no pattern
_RELATED = 0.5  # a correlation from which effects that differ are still partly alike
_ROWS = 2000
_COLUMNS = ["study", "donor", "verdict", "probability", "correlation", "differs"]


def similarity(analysis: Analysis) -> pd.DataFrame:
    """A row for each rule and donor. Screened terms are left out, since these data chose them."""
    trials = analysis.complete
    if analysis.fit.screened:
        trials = impute_trials(analysis.trials, fit_imputations(analysis.trials, analysis.settings))
    model = EffectModel(trials, analysis.settings)

    @cache
    def around(arm: int) -> Similarity:
        with single_threaded():
            return model.similarity(arm)

    rules, names, rows = analysis.fit.rules, analysis.preprocessing.donor_names, []
    tested = {*range(len(rules)), *analysis.trials.evidence_files}
    n_pairs = len({frozenset((k, d)) for k, r in enumerate(rules) for d in r.kappa if d in tested})
    for k, rule in enumerate(rules):
        x = trials.pairs[k].patients(trials).x
        for link in analysis.trials.donor_links(k):
            if link.donor in rule.kappa:
                found = (
                    _local(analysis, (k, link.donor), x, around(link.arm), n_pairs)
                    if link.donor in tested
                    else _external(analysis, k, link)
                )
                rows.append((names[k], names[link.donor], *found))
    return pd.DataFrame(rows, columns=_COLUMNS).set_index(_COLUMNS[:2])


def _correlation(first: NDArray, second: NDArray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan


def _external(analysis: Analysis, index: int, link: DonorLink) -> tuple:
    """A rule without evidence has no effects to test, so only the scores are compared."""
    theirs = analysis.sample(index).patients.external_decisions[
        :, link.donor - len(analysis.fit.rules)
    ]
    return "not tested", np.nan, _correlation(analysis.decisions(index), link.sign * theirs), ()


def _local(
    analysis: Analysis, rules: tuple[int, int], x: NDArray, fit: Similarity, n_pairs: int
) -> tuple:
    both, basis = [fit.rules[rule] for rule in rules], fit.basis
    product = fit.loadings[:, both].prod(axis=1)
    alike, opposed = fit.probabilities[product > 0].sum(), fit.probabilities[product < 0].sum()
    correlation = _correlation(*(fit.alone[both] @ basis(x[subsample_rows(_ROWS, len(x))])))
    # A step was sought in these same data, so its z-value is no test.
    z = fit.difference(*rules) * (basis.kind != THRESHOLD)
    family = np.minimum(basis.kind, LINEAR + 1)
    level = np.where(family > LINEAR, _LEVEL / 5, _LEVEL) / np.bincount(family)[family] / n_pairs
    differing = np.flatnonzero(np.abs(z) > ndtri(1 - level / 2))
    differing = differing[np.argsort(-np.abs(z[differing]))]
    # The intercept's parent is one past the last term.
    terms = [*analysis.preprocessing.design.names, AVERAGE_EFFECT]
    differs = tuple(dict.fromkeys(terms[p] for p in basis.parents[:, differing].T.ravel()))
    in_pattern = (basis.kind[differing] != INTERCEPT).any()
    signal = (fit.alone[both] ** 2 / fit.variance[both])[:, 1:].sum(axis=1)
    return (
        _verdict(alike, opposed, correlation, in_pattern, signal),
        float(alike),
        correlation,
        differs,
    )


def _verdict(
    alike: float, opposed: float, correlation: float, differs: bool, signal: NDArray
) -> str:
    """No verdict goes against the probabilities. ``signal`` is each rule's, of having a pattern."""
    if alike <= 1 - _CLEAR:
        is_reversed = differs and correlation <= -_RELATED and signal.min() >= _MIN_SIGNAL
        return "opposed" if opposed >= _CLEAR or is_reversed else "different"
    if differs and alike >= 0.5:
        return "partly alike"
    return "alike" if alike >= _CLEAR else "unclear"
