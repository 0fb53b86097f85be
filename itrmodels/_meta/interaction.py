"""Differences between subgroups within each study, pooled (Fisher et al., 2017).

The subgroups take the place of the arms in a network, so no difference between studies counts.
"""

from collections.abc import Mapping

import numpy as np

from itrmodels._meta.averages import Averages
from itrmodels._meta.estimates import PATIENTS, ArmEstimates, Comparison, StudyEstimates
from itrmodels._meta.network import Network


def subgroup_networks(averages: Averages, comparison: Comparison) -> list[Network]:
    """Those whose arms are the positions of one variable's subgroups, with effects as levels."""
    return averages.meta_analyse(lambda own: _by_study_and_variable(own, comparison))


def _by_study_and_variable(averages: Averages, comparison: Comparison) -> list[StudyEstimates]:
    by_study: dict[tuple[str | None, int], dict[int, ArmEstimates]] = {}
    for position, subgroup in enumerate(averages.subgroups):
        for study in averages.studies_of(comparison, subgroup):
            if study.has(comparison):
                key = averages.variable_of(subgroup), study.study
                by_study.setdefault(key, {})[position] = study.effects
    return [
        StudyEstimates(study=number, source=PATIENTS, effects=_side_by_side(subgroups, comparison))
        for (_, number), subgroups in by_study.items()
    ]


def _side_by_side(subgroups: Mapping[int, ArmEstimates], comparison: Comparison) -> ArmEstimates:
    """One study's effect in each subgroup. Those that share clusters are correlated."""
    estimate, variance, df = np.transpose(
        [own.difference(comparison) for own in subgroups.values()]
    )
    errors = {
        k: own.cluster_errors[:, list(map(own.arms.index, comparison))] @ [1, -1]
        for k, own in enumerate(subgroups.values())
        if own.cluster_errors is not None
    }
    covariance = np.diag(variance)
    for j in errors:
        for k in errors.keys() - {j}:
            covariance[j, k] = errors[j] @ errors[k]
    return ArmEstimates(
        arms=tuple(subgroups),
        estimate=estimate,
        covariance=covariance,
        df=np.minimum.outer(df, df),
    )
