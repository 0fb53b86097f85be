"""Where to look for threshold terms: in each rule's contrast, and in all of them together."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.prognosis import Prognosis
from itrmodels.regression.basis import Basis
from itrmodels.regression.cuts import Cuts
from itrmodels.regression.steps import N_CUTS, Step, StepSearch
from itrmodels.trials.folds import at_most

_ROWS = 5000  # enough to place a threshold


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
    return [step for x, *rows in thinned for step in StepSearch(x, cuts, *rows).run()]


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
