"""A fit's effect model: which studies are fitted together, and each rule's part in that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.evidence import StudyEvidence, Summary
from itrmodels.effects.joint import Joint, first_stage, second_stage
from itrmodels.effects.prognosis import Prognosis
from itrmodels.effects.rows import Rows
from itrmodels.linking.anchors import over_anchors
from itrmodels.linking.auxiliary import with_auxiliary
from itrmodels.linking.files import main_effects, with_files
from itrmodels.nuisance.outcome import AdaptiveModel, training_means
from itrmodels.trials.plan import Plan
from itrmodels.trials.strata import means_by
from itrmodels.trials.study import File, Pair, Study, Trials


@dataclass(frozen=True)
class Part:
    """One rule's part in the effect model, with the patients of its ``donors``.

    The model was fitted to the outcome less ``offset``, which is given for the rule's patients.
    ``pooled`` has the average contrast, and its variance, of each file that is pooled with them.
    """

    rule: int
    model: AdaptiveModel
    offset: NDArray
    prognosis: Prognosis
    joint: Joint
    donors: tuple[int, ...]
    pooled: tuple[tuple[float, float], ...] = ()


class EffectModel:
    """The effect model of repaired trials. Each set of linked studies is fitted once, on demand."""

    def __init__(self, trials: Trials, plan: Plan) -> None:
        self.trials, self.plan = trials, plan
        populations = dict.fromkeys(pair.studies for pair in trials.pairs)
        self._offsets = {own: _offset(trials.of(own), plan) for own in populations}
        self._fits: dict[tuple, tuple[list[Prognosis], Joint]] = {}

    def alone(self, index: int) -> Part:
        """A rule's part, from its own study's patients."""
        signs = dict.fromkeys(self.trials.siblings(index), 0)
        return self._part(index, signs, ())

    def linear(self, index: int) -> Prognosis:
        """The first stage of a rule's study, on the scale of a file's evidence."""
        rows = self._rows(index, dict.fromkeys(self.trials.siblings(index), 0), True)
        return first_stage(rows, self.plan.flags, linear=True)[0]

    def joined(self, index: int) -> Part | None:
        """A rule's part, with its donors' patients or evidence; None if it may use none."""
        trials = self.trials
        signs = {
            link.donor: link.sign
            for link in trials.links(index)
            if (index, link.donor) not in self.plan.apart and _lends(trials, link.donor)
        }
        if not signs or not trials.pairs[index].patients(trials).fusion.any():
            return None
        return self._part(index, dict(sorted((signs | {index: 1}).items())), tuple(signs))

    def _part(self, index: int, signs: Mapping[int, int], donors: tuple[int, ...]) -> Part:
        trials, first = self.trials, next(iter(signs.values()))
        is_even = not donors or all((study.fusion >= 1).all() for study in trials.studies)
        key = *((rule, sign * first) for rule, sign in signs.items()), None if is_even else index
        files = {number: file for number, file in trials.files.items() if number in signs}
        local = {rule: sign for rule, sign in signs.items() if rule not in files}
        pooled = pooled_files(trials, local, files) if self.plan.pool else {}
        if key not in self._fits:
            shares = len(signs) - len(pooled) > 1
            turned = {rule: sign * first * shares for rule, sign in signs.items()}
            self._fits[key] = self._fit(self._rows(index, local, is_even), turned, files, pooled)
        (prognoses, joint), pair = self._fits[key], trials.pairs[index]
        own = next(prognosis for prognosis in prognoses if index in prognosis.rows.rules)
        offset = self._offsets[pair.studies][pair.members(trials.population(index))]
        averages = tuple(
            (sign * files[n].digest.average.estimate, files[n].digest.average.variance)
            for n, (into, sign) in pooled.items()
            if into == index
        )
        return Part(index, joint.models[index], offset, own, joint, donors, averages)

    def _fit(
        self,
        rows: list[Rows],
        signs: Mapping[int, int],
        files: Mapping[int, File],
        pooled: Mapping[int, tuple[int, int]],
    ) -> tuple[list[Prognosis], Joint]:
        # A user's outcome model has taken prognosis out already.
        shares_prognosis = files and self.plan.outcome_model is None
        reports = partial(main_effects, files.values()) if shares_prognosis else None

        def supplement(studies: list[StudyEvidence]) -> Sequence[Summary]:
            own = list(map(with_auxiliary, studies)) if self.plan.auxiliary else studies
            return with_files(own, files, pooled)

        def fit(rows: list[Rows]) -> tuple[list[Prognosis], Joint]:
            prognoses = first_stage(rows, self.plan.flags, bool(files), reports)
            return prognoses, second_stage(prognoses, signs, supplement)

        prognoses, joint = fit(rows)
        # Where the comparator links these studies to others, the data have settled which it is.
        arms = {tuple(self.trials.pairs[k].arms for k in own.rules) for own in rows}
        if len(arms) == 1 and not files:
            joint = over_anchors(joint, rows, lambda own: fit(own)[1])
        return prognoses, joint

    def patients(self, studies: tuple[int, ...]) -> Study:
        """Those of these studies, with the outcome and the terms that the model is fitted to."""
        study = self.trials.of(studies)
        study = replace(study, y=study.y - self._offsets[studies])
        if unused := self.plan.cost_only:
            study = replace(study, x=study.x * ~np.isin(np.arange(study.x.shape[1]), unused))
        return study

    def _rows(self, index: int, rules: Mapping[int, int], is_even: bool) -> list[Rows]:
        """Each study's rows. A donor's count as far as their fusion weights allow."""
        trials, rows = self.trials, []
        together: dict[tuple, dict[int, Pair]] = {}
        for rule in rules:
            pair = trials.pairs[rule]
            together.setdefault((pair.studies, pair.plus), {})[rule] = pair
        for (studies, _), pairs in together.items():
            study = self.patients(studies)
            trust = np.ones(len(study)) if is_even else np.minimum(study.fusion, 1)
            if index in pairs:
                trust[pairs[index].members(study)] = 1
            rows.append(Rows.of(study, pairs, trust, self.plan.estimates_propensity))
        return rows


def pooled_files(
    trials: Trials, rules: Iterable[int], files: Mapping[int, File]
) -> dict[int, tuple[int, int]]:
    """For each file with the arms of one of these rules: that rule, and the sign between them."""
    return {
        number: (rule, 1 if file.pair.arms == trials.pairs[rule].arms else -1)
        for rule in rules
        for number, file in files.items()
        if set(file.pair.arms) == set(trials.pairs[rule].arms)
    }


def _lends(trials: Trials, donor: int) -> bool:
    """Whether patients in both of a donor's arms have a fusion weight, or its file has evidence."""
    if donor >= len(trials.pairs):
        return donor in trials.files
    study, pair = trials.population(donor), trials.pairs[donor]
    return all(np.count_nonzero(study.fusion[study.arm == a]) > 1 for a in (pair.minus, pair.plus))


def _offset(study: Study, plan: Plan) -> NDArray:
    """The main effect according to the user's outcome model, if there is one."""
    if plan.outcome_model is None:
        return np.zeros(len(study))
    arms = np.unique(study.arm)
    share = np.bincount(study.arm, study.weight)[arms] / study.weight.sum()
    if study.source is not None:
        study = replace(
            study, y=study.y - means_by(study.source, study.y, study.weight)[study.source]
        )
    return training_means(study, arms, plan.outcome_model, plan.seed) @ share
