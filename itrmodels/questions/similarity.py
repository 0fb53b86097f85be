"""How alike a rule's and a donor's treatment effects look, and where they differ."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from itrmodels.effects.effect import Effect
from itrmodels.effects.joint import Joint, side_by_side
from itrmodels.effects.prognosis import Prognosis
from itrmodels.linking.model import EffectModel
from itrmodels.regression.basis import INTERCEPT, LINE, STEP
from itrmodels.trials.folds import at_most
from itrmodels.trials.study import Link
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis

AVERAGE_EFFECT = "average effect"
_LEVEL = 0.05  # of naming, in any pair, a line that does not differ; a fifth of it for other terms
_CLEAR = 0.8  # the probability from which a structure is named
_MIN_SIGNAL = 4.0  # the sum of squared z-values below which a study shows no pattern
_RELATED = 0.5  # a correlation from which effects that differ are still partly alike
_ROWS = 2000
_COLUMNS = ["study", "donor", "verdict", "probability", "correlation", "differs"]


def similarity(analysis: Analysis, effects: Sequence[Effect]) -> pd.DataFrame:
    """A row for each rule and donor."""
    rules, names, rows = analysis.fit.rules, analysis.recipe.donor_names, []
    joints = _Joints(analysis, effects)
    n_pairs = len(
        {frozenset((k, d)) for k, r in enumerate(rules) for d in r.kappa if d < len(rules)}
    )
    for k, rule in enumerate(rules):
        for link in analysis.trials.links(k):
            if link.donor in rule.kappa:
                found = (
                    _local(analysis, k, link, joints.of(k, link), n_pairs)
                    if link.donor < len(rules)
                    else _external(analysis, k, link)
                )
                rows.append((names[k], names[link.donor], *found))
    return pd.DataFrame(rows, columns=_COLUMNS).set_index(_COLUMNS[:2])


class _Joints:
    """The combinations of evidence in which rules and their donors stand together."""

    def __init__(self, analysis: Analysis, effects: Sequence[Effect]) -> None:
        self.analysis, self.effects = analysis, effects
        self.found = [effect.joint for effect in effects if effect.joint]

    def of(self, index: int, link: Link) -> Joint:
        """The fit's own or, where it kept the two apart, one of their studies' evidence."""
        for joint in [self.effects[index].joint, *self.found]:
            signs = dict(zip(joint.models, joint.signs, strict=True)) if joint else {}
            if joint and signs.get(index, 0) * signs.get(link.donor, 0) == link.sign:
                return joint
        analysis, local = self.analysis, len(self.effects)
        links = [own for own in analysis.trials.links(index) if own.donor < local]
        signs = {own.donor: own.sign for own in links} | {index: 1}
        with single_threaded():
            by_study = {analysis.trials.siblings(rule)[0]: rule for rule in sorted(signs)}
            prognoses = [self._prognosis(rule) for rule in by_study.values()]
            self.found.append(side_by_side(prognoses, signs, analysis.plan.flags))
        return self.found[-1]

    def _prognosis(self, rule: int) -> Prognosis:
        """That of the rule's study on its own, which the fit has unless it joined the study."""
        analysis, effect = self.analysis, self.effects[rule]
        if effect.prognosis and effect.joint and not effect.joint.signs.any():
            return effect.prognosis
        return EffectModel(analysis.complete, analysis.plan).alone(rule).prognosis


def _correlation(first: NDArray, second: NDArray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan


def _external(analysis: Analysis, index: int, link: Link) -> tuple:
    """A rule file holds no effects to test, so only the two rules' scores are compared."""
    theirs = analysis.sample(index).patients.external[:, link.donor - len(analysis.fit.rules)]
    return "not tested", np.nan, _correlation(analysis.decisions(index), link.sign * theirs), ()


def _local(analysis: Analysis, index: int, link: Link, joint: Joint, n_pairs: int) -> tuple:
    both = [list(joint.models).index(rule) for rule in (index, link.donor)]
    basis, x = joint.models[index].basis, analysis.sample(index).patients.x
    product = joint.loadings[:, both].prod(axis=1)
    alike, opposed = joint.weights[product > 0].sum(), joint.weights[product < 0].sum()
    correlation = _correlation(*(joint.alone[both] @ basis(x[at_most(_ROWS, len(x))])))
    # A step was sought in these same data, so its z-value is no test.
    z = joint.difference(index, link.donor) * (basis.kind != STEP)
    family = np.minimum(basis.kind, LINE + 1)
    level = np.where(family > LINE, _LEVEL / 5, _LEVEL) / np.bincount(family)[family] / n_pairs
    differing = np.flatnonzero(np.abs(z) > ndtri(1 - level / 2))
    differing = differing[np.argsort(-np.abs(z[differing]))]
    terms = [*analysis.design.names, AVERAGE_EFFECT]  # the intercept's parent is one past the last
    differs = tuple(dict.fromkeys(terms[p] for p in basis.parents[:, differing].T.ravel()))
    in_pattern = (basis.kind[differing] != INTERCEPT).any()
    signal = ((joint.alone[both] / joint.se[both])[:, 1:] ** 2).sum(axis=1)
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
