"""Checking ``fair``."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from itrmodels.data.dataset import Dataset
from itrmodels.data.extras import MISSING_GROUP, named_or_given, subgroup_labels
from itrmodels.trials.plan import Plan

_MIN_OUTCOMES = 10  # in an arm; two for each fold of the evaluation


def with_subgroups(dataset: Dataset, plan: Plan, fair: Any) -> tuple[Dataset, Plan]:
    """Both, for a rule that is fair to these subgroups. Those without a value are one too."""
    if fair is None:
        return dataset, plan
    _refuse_other_options(dataset, plan)
    column = named_or_given(dataset.frame, fair, "fair")
    dataset.refuse_later(column, "fair")
    labels = subgroup_labels(column, dataset.trials, "fair")
    codes = np.where(column.missing, len(labels), column.codes(labels))
    dataset = replace(dataset, fair=(column.name, (*labels, MISSING_GROUP)))
    dataset = dataset.with_field("subgroup", codes)
    _refuse_small(dataset)
    return dataset, replace(plan, fair=True)


def _refuse_other_options(dataset: Dataset, plan: Plan) -> None:
    trials = dataset.trials
    if plan.budget:
        raise ValueError(
            "fair cannot be combined with budget, which rules out the best treatment that regret "
            "is measured from. Give the scarce arm a cost instead."
        )
    if plan.kernel == "tree" and any(len(rules) > 1 for rules in trials.layouts):
        raise ValueError(
            "fair cannot be combined with kernel='tree' among three arms or more, since it "
            "reweights rules between two. Use another kernel, or two of the arms."
        )


def _refuse_small(dataset: Dataset) -> None:
    assert dataset.fair
    (name, labels), recipe, trials = dataset.fair, dataset.recipe, dataset.trials
    units, most = "outcomes" if recipe.request.groups is None else "groups with outcomes", 0
    for rule, pair in zip(recipe.rule_names, trials.pairs, strict=True):
        patients = pair.patients(trials)
        assert patients.subgroup is not None
        present, observed = np.unique(patients.subgroup), ~np.isnan(patients.y)
        most = max(most, len(present))
        for code, arm in product(present if len(present) > 1 else (), pair.arms):
            members = observed & (patients.subgroup == code) & (patients.arm == arm)
            if (count := patients.count_units(members)) < _MIN_OUTCOMES:
                raise ValueError(
                    f"The subgroup {labels[code]!r} of fair={name!r} is too small to estimate in "
                    f"{rule!r}: it has {count} {units} in arm {recipe.arms[arm]!r}, and "
                    f"{_MIN_OUTCOMES} are needed. Merge it with another subgroup."
                )
    if most < 2:
        raise ValueError(
            f"fair={name!r} has one value among each rule's patients, so there are no subgroups "
            "to be fair to. Name a column that varies within a study."
        )
