"""The immutable arrays that every later stage works on. No pandas here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from itrmodels._arrays.family import Family
from itrmodels._arrays.study_summary import StudySummary

_ROUNDING = 1e-10


def means_by(label: NDArray, values: NDArray, weight: NDArray, count: int = 0) -> NDArray:
    """The weighted mean of the rows of ``values`` under each label; 0 for one without rows."""
    total = np.bincount(label, weight, count)
    share = weight / np.where(total > 0, total, 1)[label]
    return (
        sparse.csr_array((share, (label, np.arange(len(label)))), (len(total), len(label))) @ values
    )


def aligned(values: NDArray, source: NDArray | None, arm: NDArray, weight: NDArray) -> NDArray:
    """The rows of ``values``, with each arm's mean the same in every study.

    That mean is standardized to all the studies' patients, so the arms still differ as they do
    within studies. Regressing values so treated on each other gives the slopes within studies.
    """
    if source is None:
        return values
    study, arm = (np.unique(label, return_inverse=True)[1] for label in (source, arm))
    shape = study.max() + 1, arm.max() + 1
    cell, count = np.ravel_multi_index((study, arm), shape), int(np.prod(shape))
    means = means_by(cell, values, weight, count)
    totals = np.bincount(cell, weight, count).reshape(shape)
    size = totals.sum(axis=1) * (totals > 0).all(axis=1)
    if not size.any():
        return values
    by_arm = np.tensordot(size / size.sum(), means.reshape(*shape, *values.shape[1:]), 1)
    found = values - means[cell] + by_arm[arm]
    # What varies only between studies is left exactly constant.
    is_flat = np.ptp(found, axis=0) <= _ROUNDING * np.abs(values).max(axis=0)
    return np.where(is_flat, found[0], found)


def freedom_left(source: NDArray | None, arm: NDArray, group: NDArray | None) -> float:
    """The share of the independent units that ``aligned`` does not use up."""
    if source is None:
        return 1.0
    cell = source * (arm.max() + 1) + arm
    units = len(arm) if group is None else len(np.unique(group * (arm.max() + 1) + arm))
    return max(1 - (len(np.unique(cell)) - len(np.unique(arm))) / units, 1 / units)


def varies(x: NDArray) -> NDArray:
    """Mask of the columns that differ between rows by more than rounding."""
    return np.ptp(x, axis=0) > 1e-13 * np.abs(x[0])


def _mean(weight: NDArray) -> float:
    return weight.sum() / max(len(weight), 1)


@dataclass(frozen=True)
class Study:
    """One study's patients. Every field but ``family`` has one entry, or one row, for each.

    Attributes
    ----------
    row : position in the user's data
    arm : code of the arm received
    y : outcome, on the user's scale
    x : the rule's terms, without the intercept
    outcome_terms : terms of the outcome model's formula; no columns if it has none
    confounders : terms of the propensity model
    candidates : columns that a screen may add to ``x``
    external : decision values of the external rules
    weight : case weight
    fusion : local multiplier of kappa
    probability : of the arm received; NaN until known or estimated
    shift : weight that carries the study to the target population
    event : where ``y`` is a time that may be censored, whether the event was seen
    group : code of the independent unit, where that is not the row
    source : where studies are pooled, the number of each row's own
    unfilled : ``x`` as it was before its gaps were filled
    competing : whether the time ended in another event, which rules out ``event``
    subgroup : code of the subgroup that the rule must be fair to
    auxiliary : a second outcome to borrow from; NaN where it is missing
    foreign : the terms of each external rule's digest, side by side
    observed_y, observed_event, observed_competing : ``y``, ``event`` and ``competing`` as they
        were observed, where ``y`` now holds pseudo-outcomes
    stratum : code of the stratum within which the arm was randomized
    family : the outcome's, which is the same in every study and every resample

    Until ``nuisance.repair`` has dealt with them, ``y`` and the terms are NaN where missing.
    """

    row: NDArray
    arm: NDArray
    y: NDArray
    x: NDArray
    outcome_terms: NDArray
    confounders: NDArray
    candidates: NDArray
    external: NDArray
    weight: NDArray
    fusion: NDArray
    probability: NDArray
    shift: NDArray
    event: NDArray | None = None
    group: NDArray | None = None
    unfilled: NDArray | None = None
    competing: NDArray | None = None
    source: NDArray | None = None
    subgroup: NDArray | None = None
    auxiliary: NDArray | None = None
    foreign: NDArray | None = None
    observed_y: NDArray | None = None
    observed_event: NDArray | None = None
    observed_competing: NDArray | None = None
    stratum: NDArray | None = None
    family: Family = Family()

    def __post_init__(self) -> None:
        for array in self._arrays().values():
            array.flags.writeable = False

    def _arrays(self) -> dict[str, NDArray]:
        present = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: array for name, array in present if isinstance(array, np.ndarray)}

    def __len__(self) -> int:
        return len(self.y)

    @property
    def prognostic(self) -> NDArray:
        """What a linear or user's outcome model sees: its own terms, or else the rule's."""
        return self.outcome_terms if self.outcome_terms.shape[1] else self.x

    @property
    def baseline(self) -> NDArray:
        """What dropout and censoring may depend on: the rule's terms and the outcome model's."""
        return np.hstack([self.x, self.outcome_terms]) if self.outcome_terms.shape[1] else self.x

    @property
    def seen(self) -> NDArray:
        """Mask of the patients whose event was seen. Only a censored outcome has one."""
        assert self.event is not None
        return self.event

    @property
    def ended(self) -> NDArray:
        """Mask of the patients who had either event, and so whose outcome is known for good."""
        return self.seen if self.competing is None else self.seen | self.competing

    def ends_like(self, other: Self) -> bool:
        """Whether the same patients had the event, and the same ones a competing event."""
        if self.event is None or other.event is None:
            return self.event is other.event
        return np.array_equal(self.seen, other.seen) and np.array_equal(self.ended, other.ended)

    def with_pseudo_outcomes(self, y: NDArray) -> Self:
        """With a complete outcome in the place of a censored or partly missing one."""
        return replace(
            self,
            y=y,
            event=None,
            competing=None,
            observed_y=self.y,
            observed_event=self.event,
            observed_competing=self.competing,
        )

    def as_observed(self) -> Self:
        """With the outcomes that were observed, in the place of any pseudo-outcomes."""
        if self.observed_y is None:
            return self
        return replace(
            self,
            y=self.observed_y,
            event=self.observed_event,
            competing=self.observed_competing,
            observed_y=None,
            observed_event=None,
            observed_competing=None,
        )

    @property
    def measured(self) -> NDArray:
        """The rule's terms with their gaps, for another study's rule to fill in its own way."""
        return self.x if self.unfilled is None else self.unfilled

    @property
    def unmeasured(self) -> NDArray:
        """Mask of the terms that none of these patients has."""
        return np.isnan(self.measured).all(axis=0)

    def count_units(self, rows: NDArray) -> int:
        """The number of independent units, patients or groups, among the rows of this mask."""
        return int(rows.sum()) if self.group is None else len(np.unique(self.group[rows]))

    def take(self, rows: NDArray) -> Self:
        """The patients picked by an index array or a mask."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    @property
    def varies_within(self) -> NDArray:
        """Mask of the terms that differ between the patients of some one study, or have gaps."""
        within = aligned(self.x, self.source, 0 * self.arm, self.weight)
        return varies(within) | np.isnan(within).any(axis=0)

    def for_learning(self) -> Self:
        """With the terms made constant that can teach these patients' rule nothing.

        Some differ only between pooled studies. Others were never measured, and were filled in
        from the rest, which they only repeat.
        """
        if not len(self):
            return self
        kept = np.ones(self.x.shape[1], bool) if self.source is None else self.varies_within
        if self.unfilled is not None:
            kept &= ~self.unmeasured
        return self if kept.all() else replace(self, x=np.where(kept, self.x, self.x[0]))

    @classmethod
    def pooled(cls, studies: Mapping[int, "Study"]) -> "Study":
        """These studies' rows in turn. Weights and groups keep their meaning within each."""
        parts = [
            study._arrays()
            | {"source": np.full(len(study), k), "weight": study.weight / _mean(study.weight)}
            | ({} if study.group is None else {"group": study.group * (max(studies) + 1) + k})
            for k, study in studies.items()
        ]
        parts = [part for part in parts if len(part["row"])] or parts[:1]
        stacked = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return cls(**stacked, family=next(iter(studies.values())).family)

    def with_candidates(self, chosen: Sequence[int]) -> Self:
        """Append the chosen candidate columns to the rule's terms."""
        if not len(chosen):
            return self
        return replace(self, x=np.hstack([self.x, self.candidates[:, chosen]]))


@dataclass(frozen=True)
class Pair:
    """The two arms of one rule: ``f >= 0`` recommends ``plus``. A pooled one has ``others``."""

    study: int
    plus: int
    minus: int
    others: tuple[int, ...] = ()

    @property
    def studies(self) -> tuple[int, ...]:
        """The studies whose patients the rule is for."""
        return self.study, *self.others

    @property
    def arms(self) -> tuple[int, int]:
        """The minus arm and the plus arm."""
        return self.minus, self.plus

    def members(self, study: Study) -> NDArray:
        """Mask of the patients in either arm."""
        return (study.arm == self.plus) | (study.arm == self.minus)

    def size(self, trials: "Trials") -> int:
        """The number of patients in either arm."""
        return int(self.members(trials.of(self.studies)).sum())

    def precision(self, trials: "Trials") -> float:
        """The size of a mean that would be as precise as the difference between the arms."""
        arm = trials.of(self.studies).arm
        return float(1 / sum(1 / np.count_nonzero(arm == own) for own in self.arms))

    def patients(self, trials: "Trials") -> Study:
        """The patients in either arm."""
        study = trials.of(self.studies)
        return study.take(self.members(study))


@dataclass(frozen=True)
class ExternalPair:
    """The arms of a rule learned elsewhere, how well it was determined, and any evidence."""

    plus: int
    minus: int
    nobs: int
    reliability: float | None
    digest: StudySummary | None = None


@dataclass(frozen=True)
class File:
    """An external rule's evidence, its arms, and where its terms are in ``Study.foreign``."""

    digest: StudySummary
    pair: Pair
    place: slice


@dataclass(frozen=True)
class Link:
    """A donor that shares ``arm`` with a rule; ``sign`` turns its values to the rule's side."""

    donor: int
    arm: int
    sign: int


@dataclass(frozen=True)
class Trials:
    """Studies and the rules to learn. Donors are numbered over ``pairs``, then ``externals``."""

    studies: tuple[Study, ...]
    pairs: tuple[Pair, ...]
    externals: tuple[ExternalPair, ...] = ()

    @property
    def n_arms(self) -> int:
        """One more than the largest code of a local arm."""
        return 1 + max(max(pair.arms) for pair in self.pairs)

    @property
    def files(self) -> dict[int, File]:
        """By their numbers as donors, the external rules that came with evidence."""
        found, start = {}, 0
        for k, own in enumerate(self.externals):
            if own.digest:
                place = slice(start, start := start + len(own.digest.terms.means))
                pair = Pair(len(self.studies) + k, own.plus, own.minus)
                found[len(self.pairs) + k] = File(own.digest, pair, place)
        return found

    @property
    def family(self) -> Family:
        """The outcome's."""
        return self.studies[0].family

    def with_family(self, family: Family) -> Self:
        """With the outcome taken to be of this family."""
        return replace(self, studies=tuple(replace(s, family=family) for s in self.studies))

    def tied_to(self, horizon: float | None) -> Self:
        """With the times that differ from the horizon only by rounding set to it.

        Otherwise single precision, or a change of unit, could put an event just after it.
        """
        if horizon is None:
            return self
        tolerance = 2 * float(np.finfo(np.float32).eps) * horizon
        studies = (
            replace(study, y=np.where(np.abs(study.y - horizon) <= tolerance, horizon, study.y))
            for study in self.studies
        )
        return replace(self, studies=tuple(studies))

    @property
    def has_competing(self) -> bool:
        """Whether the outcome is a time for which a competing event was declared."""
        return self.studies[0].competing is not None

    def of(self, studies: tuple[int, ...]) -> Study:
        """The patients of these studies, in every arm."""
        if len(studies) == 1:
            return self.studies[studies[0]]
        if studies not in self._pooled:
            self._pooled[studies] = Study.pooled({k: self.studies[k] for k in studies})
        return self._pooled[studies]

    @cached_property
    def _pooled(self) -> dict[tuple[int, ...], Study]:
        return {}

    def __getstate__(self) -> dict:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def everyone(self) -> Study:
        """The patients of all the studies."""
        return self.of(tuple(range(len(self.studies))))

    def population(self, rule: int) -> Study:
        """The patients of a rule's studies, in every arm."""
        return self.of(self.pairs[rule].studies)

    def rules_of(self, study: int) -> list[int]:
        """The rules that set each of a study's arms against its plus arm."""
        rules = [index for index, pair in enumerate(self.pairs) if study in pair.studies]
        pluses = [self.pairs[index].plus for index in rules]
        return [index for index in rules if self.pairs[index].plus == max(pluses, key=pluses.count)]

    @property
    def layouts(self) -> dict[tuple[int, ...], tuple[int, ...]]:
        """By ``rules_of`` them, the studies in which one choice among all arms is made."""
        found: dict[tuple[int, ...], tuple[int, ...]] = {}
        for study in sorted({k for pair in self.pairs for k in pair.studies}):
            rules = tuple(self.rules_of(study))
            found[rules] = *found.get(rules, ()), study
        return found

    def siblings(self, rule: int) -> list[int]:
        """The rules with this one's patients and plus arm, itself included."""
        own = self.pairs[rule]
        return [
            k for k, p in enumerate(self.pairs) if (p.plus, p.studies) == (own.plus, own.studies)
        ]

    def links(self, rule: int) -> list[Link]:
        """Every other rule that shares an arm with this one."""
        own = self.pairs[rule]
        donors: list[Pair | ExternalPair] = [*self.pairs, *self.externals]
        found = []
        for index, donor in enumerate(donors):
            shared = [arm for arm in (own.plus, own.minus) if arm in (donor.plus, donor.minus)]
            if index != rule and shared:
                same_side = (shared[0] == own.plus) == (shared[0] == donor.plus)
                found.append(Link(index, shared[0], 1 if same_side else -1))
        return found

    def take(self, rows: Sequence[NDArray]) -> Self:
        """A resample, given as one index array or mask for each study."""
        picked = tuple(study.take(r) for study, r in zip(self.studies, rows, strict=True))
        return replace(self, studies=picked)

    def with_candidates(self, chosen: Sequence[int]) -> Self:
        """Append the chosen candidate columns to every study's terms."""
        if not len(chosen):
            return self
        return replace(self, studies=tuple(s.with_candidates(chosen) for s in self.studies))
