"""Doubly robust scores: the values of policies, and each patient's part in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials, center_within_studies
from itrmodels._io.upgrades import keeps_early_scoring
from itrmodels._policy.multi_arm import best_arm
from itrmodels._scores.aipw import aipw_scores
from itrmodels._scores.crossfit import HeldOut

REFERENCE = "reference"


@dataclass(frozen=True)
class Label:
    """A value or benefit of the rule, or else the value of, or gain over, another ``policy``.

    That is an arm for everyone, unless it ``is_reference``.
    """

    kind: Literal["value", "benefit", "gain"]
    policy: str | None = None
    is_reference: bool = False

    def __str__(self) -> str:
        return self.kind if self.policy is None else f"{self.kind}[{self.policy}]"

    @classmethod
    def of_early_release(cls, name: str) -> "Label":
        """From the name, which is all that pickles of 0.1.0 and 0.2.0 hold."""
        kind: Literal["value", "benefit", "gain"]
        for kind in ("value", "gain"):
            if name.startswith(f"{kind}["):
                policy = name[len(kind) + 1 : -1]
                return cls(kind, policy, policy == REFERENCE)
        return cls("value" if name == "value" else "benefit")


RULE, OPPOSITE, MINUS, PLUS = range(4)  # the policies of a two-arm rule


@dataclass(frozen=True)
class Quantity:
    """The value of one policy, by its number, or its advantage over another.

    In place of that other, a ``lottery`` has each policy's chance.
    """

    label: Label
    policy: int
    versus: int | None = None
    lottery: tuple[float, ...] = ()


@dataclass(frozen=True)
class AIPWScores:
    """Patients on whom policies are scored, with their held-out results for each repeat.

    Arms are numbered by their place in ``arms``. ``y`` is (repeat, patient), ``means`` is
    (repeat, patient, arm), and ``policies`` is (repeat, patient, policy). ``charge`` is (patient,
    arm), of what costs take from the outcome. Patients who got none of ``arms`` count through
    ``means``.
    """

    patients: Study
    arms: tuple[int, ...]
    probability: NDArray
    mass: NDArray
    y: NDArray
    means: NDArray
    policies: NDArray
    quantities: tuple[Quantity, ...]
    direction: int
    charge: NDArray

    @classmethod
    def of_rule(
        cls, trials: Trials, index: int, held: HeldOut, settings: Settings, labels: Sequence[Any]
    ) -> "AIPWScores":
        """A study's patients, under a rule, its opposite, and each of its two arms for all."""
        pair, plus = trials.pairs[index], held.plus[index]
        policies = np.stack([plus, ~plus, np.zeros_like(plus), np.ones_like(plus)], axis=2)
        quantities = rule_quantities(*(labels[arm] for arm in pair.arms))
        means = arm_means(trials, trials.sibling_rules(index), pair.studies, held)
        means = {arm: means[arm] for arm in pair.arms}
        cohort = cls._of(trials, pair.studies, means, held, settings, policies, quantities)
        if not keeps_early_scoring(settings):
            return cohort
        sample, own = TwoArmSample.from_pair(trials, pair), replace(cohort, means=held.means[index])
        return replace(
            own.take(cohort.compared), probability=sample.probability, mass=sample.weight
        )

    @classmethod
    def of_studies(
        cls,
        trials: Trials,
        studies: tuple[int, ...],
        held: HeldOut,
        settings: Settings,
        labels: Sequence[Any],
    ) -> "AIPWScores":
        """Studies with the same arms, under the choice among all those, and each arm for all."""
        means = arm_means(trials, trials.rules_of(studies[0]), studies, held)
        choice = joint_choice(trials, studies, held)
        policies = np.stack([choice, *(np.full_like(choice, k) for k in range(len(means)))], axis=2)
        quantities = Quantity(Label("value"), RULE), *_against([labels[arm] for arm in means], 1)
        return cls._of(trials, studies, means, held, settings, policies, quantities)

    @classmethod
    def of_arms(
        cls, patients: Study, arms: Sequence[int], y: NDArray, means: NDArray
    ) -> "AIPWScores":
        """Under each of these arms for all, before any cost, from one repeat's predictions."""
        mass = patients.weight * patients.target_weight
        return cls(
            patients=patients,
            arms=tuple(arms),
            probability=patients.probability,
            mass=mass / mass.mean(),
            y=y[None],
            means=means[None],
            policies=np.broadcast_to(np.arange(len(arms)), (1, *means.shape)),
            quantities=(),
            direction=1,
            charge=np.zeros(means.shape),
        )

    @classmethod
    def _of(
        cls,
        trials: Trials,
        studies: tuple[int, ...],
        means: Mapping[int, NDArray],
        held: HeldOut,
        settings: Settings,
        policies: NDArray,
        quantities: tuple[Quantity, ...],
    ) -> "AIPWScores":
        """A study's cohorts differ only in their policies, so that an arm has one value."""
        patients, arms = trials.patients_of(studies), tuple(means)
        mass = patients.weight * patients.target_weight
        return cls(
            patients,
            arms,
            patients.probability,
            mass / mass.mean(),
            np.hstack([held.y[k] for k in studies]),
            np.stack(list(means.values()), axis=2),
            policies.astype(np.int16),
            quantities,
            settings.direction,
            settings.signed_costs(arms, patients.x),
        )

    @property
    def compared(self) -> NDArray:
        """Mask of the patients who got one of ``arms``."""
        return self.received >= 0

    @property
    def received(self) -> NDArray:
        """Each patient's arm."""
        return self.places(self.patients.arm)

    def places(self, codes: NDArray) -> NDArray:
        """The places of these arms in ``arms``; -1 for another."""
        match = codes[..., None] == np.array(self.arms)
        return np.where(match.any(axis=-1), match.argmax(axis=-1), -1)

    def beside(self, policy: NDArray) -> "AIPWScores":
        """With a reference policy's value, and the rule's gain over it."""
        added = np.broadcast_to(policy, self.policies.shape[:2])[..., None]
        return replace(
            self,
            policies=np.concatenate([self.policies, added], axis=2),
            quantities=(*self.quantities, *_against([REFERENCE], self.policies.shape[2], True)),
        )

    def take(self, rows: NDArray) -> "AIPWScores":
        """The patients of a mask."""
        by_repeat = {name: getattr(self, name)[:, rows] for name in ("y", "means", "policies")}
        own = {name: getattr(self, name)[rows] for name in ("probability", "mass", "charge")}
        return replace(self, patients=self.patients.take(rows), **own, **by_repeat)

    @property
    def combinations(self) -> NDArray:
        """From the policies' values to the quantities."""
        matrix = np.zeros((len(self.quantities), self.policies.shape[2]))
        for row, quantity in zip(matrix, self.quantities, strict=True):
            is_value = quantity.versus is None and not quantity.lottery
            row[quantity.policy] = 1 if is_value else self.direction
            row[: len(quantity.lottery)] -= self.direction * np.array(quantity.lottery)
            if quantity.versus is not None:
                row[quantity.versus] = -self.direction
        return matrix.T

    def following(self, repeat: int, mass: NDArray) -> NDArray:
        """Inverse-probability weights of those who got each policy's arm, as (patient, policy).

        Outcomes that are still missing are made up for within their arm.
        """
        observed, received = ~np.isnan(self.y[repeat]), self.received
        inverse = observed / self.probability
        for arm in (received == k for k in range(len(self.arms))):
            inverse[arm] /= np.average(observed[arm], weights=mass[arm])
        return (self.policies[repeat] == received[:, None]) * inverse[:, None]

    def predicted(self, repeat: int) -> NDArray:
        """Each policy's modelled outcome, net of cost, as (patient, policy)."""
        return np.take_along_axis(self.means[repeat] - self.charge, self.policies[repeat], axis=1)

    def scores(self, repeat: int, mass: NDArray, augmented: bool) -> tuple[NDArray, NDArray]:
        """Weights with mean 1, and scores, whose weighted means are the policies' values.

        That is AIPW if ``augmented``, and otherwise normalized IPW.
        """
        paid = self.charge[np.arange(len(mass)), self.received]
        y = np.nan_to_num(self.y[repeat] - paid)[:, None]
        followed = self.following(repeat, mass)
        if augmented:
            weight, scores = mass[:, None], aipw_scores(y, self.predicted(repeat), followed)
        else:
            weight, scores = mass[:, None] * followed, y
        total = weight.mean(axis=0)
        return weight / np.where(total > 0, total, np.nan), scores

    def estimate(self, repeat: int = 0) -> NDArray:
        """The quantities, by AIPW."""
        weight, scores = self.scores(repeat, self.mass, True)
        return (weight * scores).mean(axis=0) @ self.combinations

    def contrast(self, repeat: int) -> NDArray:
        """For a two-arm rule, each patient's score for the plus arm's advantage."""
        scores = self.scores(repeat, self.mass, True)[1]
        return self.within_studies(self.direction * (scores[:, PLUS] - scores[:, MINUS]))

    def within_studies(self, values: NDArray) -> NDArray:
        """``values``, by patient, with the same mean in all the studies that are pooled."""
        return center_within_studies(
            values, self.patients.source_study, np.zeros(len(values), dtype=int), self.mass
        )


def _against(names: Sequence[Any], first: int, is_reference: bool = False) -> list[Quantity]:
    numbered = [(k, f"{name}") for k, name in enumerate(names, first)]
    values = [Quantity(Label("value", name, is_reference), k) for k, name in numbered]
    return values + [Quantity(Label("gain", name, is_reference), RULE, k) for k, name in numbered]


def rule_quantities(minus: Any, plus: Any) -> tuple[Quantity, ...]:
    """The quantities of a rule between the arms with these names."""
    own = Quantity(Label("value"), RULE), Quantity(Label("benefit"), RULE, OPPOSITE)
    return *own, *_against([minus, plus], MINUS)


def _by_rule(
    trials: Trials, rules: Sequence[int], studies: tuple[int, ...], held: Sequence[NDArray]
) -> NDArray:
    """These rules' results for the patients of these studies, which each must cover."""
    found = []
    for index in rules:
        own = trials.pairs[index].studies
        if own == studies:
            found.append(held[index])
        else:
            source = trials.patients_of(own).source_study
            assert source is not None
            starts, ends = (source.searchsorted(studies, side) for side in ("left", "right"))
            found.append(
                np.hstack([held[index][:, a:b] for a, b in zip(starts, ends, strict=True)])
            )
    return np.array(found)


def joint_choice(trials: Trials, studies: tuple[int, ...], held: HeldOut) -> NDArray:
    """As (repeat, patient), the best arm's place among the rules' minus arms and their plus arm."""
    rules = trials.rules_of(studies[0])
    plus = _by_rule(trials, rules, studies, held.chosen or held.plus)
    return best_arm(plus, _by_rule(trials, rules, studies, held.effect or held.plus))


def arm_means(
    trials: Trials, rules: Sequence[int], studies: tuple[int, ...], held: HeldOut
) -> dict[int, NDArray]:
    """One outcome model for each rule's minus arm, and last the mean of theirs for the plus arm."""
    means = _by_rule(trials, rules, studies, held.means)
    # A rule has no model where its own arm lacks a secondary outcome.
    models = (~np.isnan(means[..., 1])).sum(axis=0)
    shared = np.nansum(means[..., 1], axis=0) / np.where(models, models, np.nan)
    arms = *(trials.pairs[k].minus for k in rules), trials.pairs[rules[0]].plus
    return dict(zip(arms, [*means[..., 0], shared], strict=True))


def scored_rows(trials: Trials, index: int, settings: Settings) -> NDArray:
    """Mask of the rule's population who are in its cohort."""
    return trials.pairs[index].members(trials.population(index)) | (
        not keeps_early_scoring(settings)
    )


def once(held: HeldOut) -> HeldOut:
    """Results of a single split, as one repeat."""
    return HeldOut(**{name: [array[None] for array in part] for name, part in vars(held).items()})
