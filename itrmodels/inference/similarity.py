"""How alike a rule's and a donor's treatment effects look, and where they differ."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from itrmodels.inference.analysis import Analysis
from itrmodels.learning.linking import link_rules
from itrmodels.nuisance.basis import INTERCEPT, LINE
from itrmodels.nuisance.joint import Joint
from itrmodels.trials.folds import at_most
from itrmodels.trials.study import Link
from itrmodels.trials.threads import single_threaded

AVERAGE_EFFECT = "average effect"
_LEVEL = 0.05  # of naming a line that does not differ; a fifth of it for all other terms
_CLEAR = 0.8  # the probability from which a structure is named
_MIN_SIGNAL = 4.0  # the sum of squared z-values below which a study shows no pattern
_RELATED = 0.5  # a correlation from which effects that differ are still partly alike
_ROWS = 2000
_COLUMNS = ["study", "donor", "verdict", "probability", "correlation", "differs"]


def similarity(analysis: Analysis) -> pd.DataFrame:
    """A row for each rule and donor."""
    trials, rules, names = analysis.complete, analysis.fit.rules, analysis.recipe.donor_names
    links = [
        (k, link)
        for k, rule in enumerate(rules)
        for link in trials.links(k)
        if link.donor in rule.kappa
    ]
    joints = {k: rule.joint for k, rule in enumerate(rules) if rule.joint}
    if any(
        link.donor not in getattr(joints.get(k), "models", ())
        for k, link in links
        if link.donor < len(rules)
    ):
        # Only to describe the studies: these rules did not use each other's patients.
        everyone = tuple(replace(study, fusion=np.ones(len(study))) for study in trials.studies)
        with single_threaded():
            linked = link_rules(
                replace(trials, studies=everyone), replace(analysis.plan, kappa_cross={})
            )
        joints = {k: link.joint for k, link in linked.items()}
    rows = [
        (
            names[k],
            names[link.donor],
            *(
                _local(analysis, k, link, joints[k])
                if link.donor < len(rules)
                else _external(analysis, k, link)
            ),
        )
        for k, link in links
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).set_index(_COLUMNS[:2])


def _correlation(first: NDArray, second: NDArray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan


def _external(analysis: Analysis, index: int, link: Link) -> tuple:
    """A rule file holds no effects to test, so only the two rules' scores are compared."""
    theirs = analysis.sample(index).patients.external[:, link.donor - len(analysis.fit.rules)]
    return "not tested", np.nan, _correlation(analysis.decisions(index), link.sign * theirs), ()


def _local(analysis: Analysis, index: int, link: Link, joint: Joint) -> tuple:
    both = [list(joint.models).index(rule) for rule in (index, link.donor)]
    basis, x = joint.models[index].basis, analysis.sample(index).patients.x
    product = joint.loadings[:, both].prod(axis=1)
    alike, opposed = joint.weights[product > 0].sum(), joint.weights[product < 0].sum()
    correlation = _correlation(*(joint.alone[both] @ basis(x[at_most(_ROWS, len(x))])))
    z = np.diff(joint.estimate[both], axis=0)[0] / np.hypot(*joint.se[both])
    family = np.minimum(basis.kind, LINE + 1)
    level = np.where(family > LINE, _LEVEL / 5, _LEVEL) / np.bincount(family)[family]
    differing = np.flatnonzero(np.abs(z) > ndtri(1 - level / 2))
    differing = differing[np.argsort(-np.abs(z[differing]))]
    terms = [*analysis.design.names, AVERAGE_EFFECT]  # the intercept's parent is one past the last
    differs = tuple(dict.fromkeys(terms[p] for p in basis.parents[:, differing].T.ravel()))
    in_pattern = (basis.kind[differing] != INTERCEPT).any()
    signal = ((joint.alone[both] / joint.se[both])[:, 1:] ** 2).sum(axis=1)
    if opposed >= _CLEAR or (
        in_pattern and correlation <= -_RELATED and signal.min() >= _MIN_SIGNAL
    ):
        verdict = "opposed"
    elif in_pattern:
        verdict = "partly alike" if correlation >= _RELATED else "different"
    elif alike >= _CLEAR and signal.max() >= _MIN_SIGNAL:
        verdict = "alike"
    else:
        verdict = "different" if alike <= 1 - _CLEAR else "unclear"
    return verdict, float(alike), correlation, differs
