"""The combinations of evidence in which rules and their donors stand together."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from itrmodels.effects.effect import Effect
from itrmodels.effects.joint import Joint, side_by_side
from itrmodels.effects.prognosis import Prognosis
from itrmodels.linking.files import with_files
from itrmodels.linking.model import EffectModel
from itrmodels.solving.kernels import Decision
from itrmodels.trials.study import Link
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis


class Joints:
    """The fit's own combinations and, where it kept two apart, others of their evidence."""

    def __init__(self, analysis: Analysis, effects: Sequence[Effect]) -> None:
        self.analysis, self.effects = analysis, effects
        self.found = [effect.joint for effect in effects if effect.joint]

    def of(self, index: int, link: Link) -> Joint:
        """One in which a rule and this donor are linked."""
        for joint in [self.effects[index].joint, *self.found]:
            signs = dict(zip(joint.models, joint.signs, strict=True)) if joint else {}
            if joint and signs.get(index, 0) * signs.get(link.donor, 0) == link.sign:
                return joint
        trials = self.analysis.trials
        known = {*range(len(self.effects)), *trials.files}
        signs = {own.donor: own.sign for own in trials.links(index) if own.donor in known}
        self.found.append(self._side_by_side(signs | {index: 1}))
        return self.found[-1]

    def effect_in_file(self, number: int) -> Effect:
        """The effect in the study of a file. It has borrowed as far as the fit joined that."""
        trials, plan = self.analysis.trials, self.analysis.plan
        file = trials.files[number]
        joints = (own.joint for own in self.effects if own.joint and number in own.joint.models)
        rule = next(k for k, own in enumerate(trials.pairs) if set(own.arms) & set(file.pair.arms))
        joint = next(joints, None) or self._side_by_side({rule: 0, number: 0})
        nothing = Decision(0.0, np.zeros(len(self.analysis.design.names)))
        filler, price, doubt = self.effects[rule].filler, plan.price(file.pair), file.digest.between
        return Effect(joint.models[number], plan.direction, nothing, filler, doubt, price=price)

    def _side_by_side(self, signs: Mapping[int, int]) -> Joint:
        trials = self.analysis.trials
        files = {number: file for number, file in trials.files.items() if number in signs}
        by_study = {trials.siblings(rule)[0]: rule for rule in sorted(signs) if rule not in files}
        with single_threaded():
            prognoses = [self._prognosis(rule, bool(files)) for rule in by_study.values()]
            supplement = partial(with_files, files=files, pooled={})
            return side_by_side(prognoses, signs, self.analysis.plan.flags, supplement)

    def _prognosis(self, rule: int, linear: bool) -> Prognosis:
        """That of the rule's study on its own, which the fit has unless it joined the study."""
        analysis, effect = self.analysis, self.effects[rule]
        if linear:
            return EffectModel(analysis.complete, analysis.plan).linear(rule)
        if effect.prognosis and effect.joint and not effect.joint.signs.any():
            return effect.prognosis
        return EffectModel(analysis.complete, analysis.plan).alone(rule).prognosis
