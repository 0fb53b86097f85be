"""Each subgroup's own effects, from the effect model with the subgroups as linked studies."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.joint import first_stage, second_stage
from itrmodels.effects.rows import Rows
from itrmodels.linking.model import EffectModel
from itrmodels.trials.sample import Sample

_MIN_UNITS = 3  # in each arm; a resample may leave a subgroup with fewer than the data had


def subgroup_contrasts(model: EffectModel, index: int, sample: Sample) -> tuple[NDArray, ...]:
    """For each of a rule's patients, the contrast in their subgroup, its SD, and the study's.

    Neither has borrowed, so their difference can be added to a contrast that has.
    """
    if model.plan.auxiliary:
        model = EffectModel(model.trials, replace(model.plan, auxiliary=False))
    pair, plan, x = model.trials.pairs[index], model.plan, sample.patients.x
    study, whole = model.patients(pair.studies), model.alone(index).model.contrast(x)
    assert study.subgroup is not None
    parts = {int(code): study.take(study.subgroup == code) for code in np.unique(study.subgroup)}
    rows = [
        Rows.of(own, {code: pair}, np.ones(len(own)), plan.estimates_propensity)
        for code, own in parts.items()
        if min(own.count_units(own.arm == arm) for arm in pair.arms) >= _MIN_UNITS
    ]
    contrast, error = whole.copy(), np.zeros(len(x))
    if len(rows) > 1:
        alike = {own.rules[0]: 1 for own in rows}
        for code, own in second_stage(first_stage(rows, plan.flags), alike).models.items():
            members = sample.patients.subgroup == code
            contrast[members] = own.contrast(x[members])
            error[members] = np.sqrt(own.contrast_variance(x[members]))
    return contrast, error, whole
