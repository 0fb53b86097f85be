"""Each comparison's average effect: by study, pooled, and through shared arms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.arms import comparison_name
from itrmodels.exceptions import DesignWarning, warn
from itrmodels.questions.filed import filed_averages
from itrmodels.questions.network import incidence, path_weights
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.events import Events
from itrmodels.scoring.holdout import HeldOut, has_outcomes
from itrmodels.scoring.labels import Label
from itrmodels.scoring.meta import Pooled, combined, moderated
from itrmodels.scoring.proportions import outcome_range
from itrmodels.scoring.scores import Cohort, Quantity
from itrmodels.scoring.variance import Precise, measure, modelled_variance
from itrmodels.trials.digest import Mean
from itrmodels.trials.folds import group_sums
from itrmodels.trials.sample import effective_size
from itrmodels.validation.analysis import Analysis, ordered_index
from itrmodels.validation.subgroups import Subgroups

POOLED, INDIRECT = "pooled", "indirect"
FILES_LEFT_OUT = "The evidence in external rules has no subgroups, so by= leaves it out."
_MIN_UNITS = 2  # in an arm of a study's subgroup, for it to have a variance

Edge = tuple[int, int]  # an estimate is the first arm's mean less the second's


@dataclass(frozen=True)
class Direct:
    """One study's estimate of an arm's mean or of a difference.

    ``size`` is that of a mean which would be as precise, ``units`` counts the patients or groups,
    and ``errors`` are theirs. ``target`` is the variance from the target population being a sample.
    """

    precise: Precise
    events: Events
    size: float
    units: int
    errors: NDArray
    target: float

    @classmethod
    def from_file(cls, mean: Mean, sign: int = 1, target: float = 0.0) -> "Direct":
        """One that came without its patients."""
        found = Precise(np.r_[sign * mean.estimate], np.r_[mean.variance], np.r_[mean.freedom])
        return cls(found, Events.none(1), mean.size, mean.units, np.empty(0), target)


@dataclass(frozen=True)
class Evidence:
    """For one subgroup: by study, the estimates of each arm's mean and of each comparison."""

    means: dict[int, dict[int, Direct]]
    effects: dict[Edge, dict[int, Direct]]
    _pooled: dict = field(default_factory=dict)

    def pooled(self, edge: Edge, without: frozenset[int] = frozenset()) -> Pooled:
        """A comparison's studies, other than these, taken together."""
        key = edge, tuple(k for k in self.effects[edge] if k not in without)
        if key not in self._pooled:
            self._pooled[key] = pool([self.effects[edge][k] for k in key[1]])
        return self._pooled[key]

    def indirect(self, edge: Edge, n_arms: int) -> tuple[Precise, Precise | None] | None:
        """From the studies that did not make the comparison; and the direct estimate less that."""
        direct = frozenset(self.effects.get(edge, ()))
        edges = [own for own, studies in self.effects.items() if studies.keys() - direct]
        parts = [self.pooled(own, direct) for own in edges]
        variance = np.array([part.between.variance[0] + part.within.variance[0] for part in parts])
        signs = path_weights(incidence(edges, n_arms), 1 / variance, *edge) if edges else None
        if signs is None:
            return None
        used = np.flatnonzero(np.abs(signs) > 1e-9)
        edges, parts, signs = [edges[k] for k in used], [parts[k] for k in used], signs[used]
        studies = [[k for k in self.effects[own] if k not in direct] for own in edges]
        correlation, sets = (
            self._correlation(edges, parts, studies),
            pd.factorize(pd.Series(map(tuple, studies)))[0],
        )
        found = combined(parts, signs, correlation, sets)
        if not direct:
            return found, None
        apart = np.pad(correlation, (0, 1))
        apart[-1, -1] = 1
        return found, combined(
            [*parts, self.pooled(edge)], np.r_[-signs, 1], apart, np.r_[sets, sets.max() + 1]
        )

    def _correlation(
        self, edges: Sequence[Edge], parts: Sequence[Pooled], studies: Sequence[list[int]]
    ) -> NDArray:
        """Between comparisons that share a study with more than two arms."""

        def variance(study: int, first: int, second: int) -> float:
            found = self.effects.get((first, second)) or self.effects.get((second, first))
            return found[study].precise.variance[0] if found else 0.0

        covariance = np.zeros((len(edges), len(edges)))
        weights = [
            dict(zip(own, part.weights, strict=True))
            for own, part in zip(studies, parts, strict=True)
        ]
        for e, f in np.ndindex(covariance.shape):
            (a, b), (c, d) = edges[e], edges[f]
            shared = ((a == c) + (b == d) - (a == d) - (b == c)) / 2
            between = shared * np.sqrt(parts[e].tau_squared * parts[f].tau_squared)
            for k in weights[e].keys() & weights[f].keys():
                within = (
                    variance(k, a, d) + variance(k, b, c) - variance(k, a, c) - variance(k, b, d)
                )
                covariance[e, f] += weights[e][k] * weights[f][k] * (within / 2 + between)
        scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        return covariance / scale / scale[:, None]


def pool(studies: Sequence[Direct]) -> Pooled:
    """Several studies' estimates of one quantity, taken together."""
    estimate, variance, freedom = vars(Precise.joined([s.precise for s in studies])).values()
    target = np.array([study.target for study in studies])
    size, units = np.array([(study.size, study.units) for study in studies]).T
    squares = np.concatenate([study.errors**2 * study.size * study.units for study in studies])
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2 if squares.any() else 3
    found = Pooled.of(
        estimate, moderated(variance - target, size, units, max(kurtosis, 3)), freedom
    )
    # Every study is standardized to the same sample, so its error does not average out.
    between, within = (
        replace(own, variance=own.variance + found.weights @ target)
        for own in (found.between, found.within)
    )
    return replace(found, between=between, within=within)


class Averages:
    """The average effects of one analysis, from its cross-fitted scores."""

    def __init__(self, analysis: Analysis, held: HeldOut, subgroups: Subgroups | None) -> None:
        self.analysis, self.is_grouped = analysis, subgroups is not None
        self.plan = replace(analysis.plan, direction=1, cost={})
        self._ruled = {pair.arms for pair in analysis.trials.pairs}
        files = [file.pair.arms for file in analysis.trials.files.values()]
        for own in files:
            self._ruled |= set() if own[::-1] in self._ruled else {own}
        self.arms = sorted({*range(analysis.trials.n_arms), *(arm for own in files for arm in own)})
        # A file's study is numbered after those at hand, by its place among the external rules.
        self.names = [
            *(f"{s} (study)" if s in (POOLED, INDIRECT) else s for s in analysis.recipe.studies),
            *analysis.recipe.donor_names[len(analysis.trials.pairs) :],
        ]
        bounds = outcome_range(analysis.trials.studies[0], self.plan)
        self.top = None if bounds is None else bounds[1] - bounds[0]
        self.groups: dict[Any, Evidence] = {}
        self.too_small: list[tuple[Any, int]] = []
        trials, arms = analysis.trials, analysis.recipe.arms
        for study in range(len(trials.studies)):
            cohort = Cohort.of_studies(trials, (study,), held, self.plan, arms)
            everyone = [(None, np.ones(cohort.policies.shape[:2], dtype=bool))]
            for label, members in everyone if subgroups is None else subgroups.of(cohort, arms):
                if members.any():
                    self._add(label, study, cohort, members)
        if not self.groups:
            raise ValueError(
                f"No subgroup of by= has {_MIN_UNITS} outcomes in two arms of a study. Use fewer."
            )
        if not self.is_grouped:
            self._add_files(self.groups[None])
        elif trials.files:
            warn(FILES_LEFT_OUT, DesignWarning)
        order = list((subgroups and subgroups.masks) or self.groups)
        self.groups = {label: self.groups[label] for label in order if label in self.groups}
        self.overall: Averages = Averages(analysis, held, None) if self.is_grouped else self
        self._indirect: dict[tuple[Any, Edge], tuple[Precise, Precise | None] | None] = {}

    def indirect(self, label: Any, edge: Edge) -> tuple[Precise, Precise | None] | None:
        """That of a subgroup's ``Evidence``. Many arms have too many to work them all out."""
        if (label, edge) not in self._indirect:
            n_arms = len(self.analysis.recipe.arms)
            self._indirect[label, edge] = self.groups[label].indirect(edge, n_arms)
        return self._indirect[label, edge]

    def oriented(self, first: int, second: int) -> Edge:
        """Two arms in the order of their rule, or else in sort order."""
        low, high = sorted((first, second))
        return (high, low) if (high, low) in self._ruled else (low, high)

    def name(self, edge: Edge) -> str:
        """The comparison's."""
        return comparison_name(*(self.analysis.recipe.arms[arm] for arm in edge))

    def _add(self, label: Any, study: int, whole: Cohort, members: NDArray) -> None:
        rows = members.sum(axis=0) > 0
        cohort, members = whole.take(rows), members[:, rows]
        arms = [
            arm
            for arm in cohort.arms
            if all(has_outcomes(cohort.patients.take(own), [arm], _MIN_UNITS) for own in members)
        ]
        if len(arms) < len(cohort.arms):
            self.too_small.append((label, study))
        if len(arms) < 2:
            return
        evidence = self.groups.setdefault(label, Evidence({}, {}))
        for arm in arms:
            found = self._direct(cohort, members, (arm,), len(whole.mass))
            evidence.means.setdefault(arm, {})[study] = found
        for edge in (self.oriented(*both) for both in combinations(arms, 2)):
            found = self._direct(cohort, members, edge, len(whole.mass))
            evidence.effects.setdefault(edge, {})[study] = found

    def _add_files(self, evidence: Evidence) -> None:
        for file, average, target in filed_averages(self.analysis):
            edge, study = self.oriented(*file.pair.arms), file.pair.study
            sign = 1 if edge[0] == file.pair.plus else -1
            evidence.effects.setdefault(edge, {})[study] = Direct.from_file(average, sign, target)
            for arm, mean in zip(file.pair.arms, file.digest.arms, strict=True):
                evidence.means.setdefault(arm, {})[study] = Direct.from_file(mean)

    def _direct(self, cohort: Cohort, members: NDArray, arms: tuple[int, ...], n: int) -> Direct:
        first, *others = (1 + cohort.arms.index(arm) for arm in arms)
        quantity = Quantity(Label("gain"), first, others[0] if others else None)
        cohort = replace(cohort, quantities=(quantity,))
        masses, patients, plan = cohort.mass * members, cohort.patients, self.plan
        found = measure(cohort, masses, True, None, 0)
        given = [members[0] & (patients.arm == arm) & ~np.isnan(patients.y) for arm in arms]
        sizes = np.array([effective_size((masses[0] / cohort.probability)[own]) for own in given])
        units = np.array([patients.count_units(own) for own in given])
        if patients.group is None:  # Welch's, for arms with equal noise
            found.freedom[:] = (1 / units).sum() ** 2 / (1 / units**2 / (units - 1)).sum()
        target = 0.0
        if plan.target is not None:
            target = (
                modelled_variance(cohort, masses[0])[0] * n / masses[0].sum() / len(plan.target)
            )
            found.variance[:] += target
        weight, scores = cohort.scores(0, masses[0], True)
        scores = scores @ cohort.combinations
        errors = (weight * (scores - np.mean(weight * scores)))[:, 0] / len(scores)
        errors = group_sums(
            errors[members[0]], None if patients.group is None else patients.group[members[0]]
        )
        events = Events.none(1)
        if self.top:
            events = Events.count(cohort, masses, plan, found.variance)
        return Direct(found, events, 1 / (1 / sizes).sum(), len(errors), errors, target)

    @property
    def edges(self) -> list[Edge]:
        """Every two arms. Those with a rule come first."""
        trials = self.analysis.trials
        every = (self.oriented(*both) for both in combinations(self.arms, 2))
        filed = (self.oriented(*file.pair.arms) for file in trials.files.values())
        return list(dict.fromkeys([*(pair.arms for pair in trials.pairs), *filed, *every]))

    @property
    def direct_edges(self) -> list[Edge]:
        """The comparisons that some study made."""
        return [e for e in self.edges if any(e in own.effects for own in self.groups.values())]

    def _keys(self, edges: Sequence[Edge]) -> Iterator[tuple[tuple, Edge, Any, Evidence]]:
        for edge in edges:
            for label, evidence in self.groups.items():
                yield (self.name(edge), *[label] * self.is_grouped), edge, label, evidence

    def _index(self, keys: Sequence[tuple], *last: str) -> pd.Index:
        return ordered_index(keys, ["comparison", *["group"] * self.is_grouped, *last])

    def table(self, alpha: float, edges: Sequence[Edge] | None = None) -> pd.DataFrame:
        """Estimates and intervals, by comparison and source; by default for every two arms."""
        rows: dict[tuple, tuple[Precise, Events]] = {}
        for key, edge, label, evidence in self._keys(edges or self.edges):
            studies = evidence.effects.get(edge, {})
            for k, own in studies.items():
                rows[*key, self.names[k]] = own.precise, own.events
            if len(studies) > 1:
                rows[*key, POOLED] = evidence.pooled(edge).precise, Events.none(1)
            if bridged := self.indirect(label, edge):
                rows[*key, INDIRECT] = bridged[0], Events.none(1)
        found, events = zip(*rows.values(), strict=True)
        table = limits(Precise.joined(found), alpha, Events.joined(list(events)))
        return self._within_range(table, "estimate", "lower", "upper").set_axis(
            self._index(list(rows), "source")
        )

    def _within_range(self, table: pd.DataFrame, *columns: str) -> pd.DataFrame:
        top = self.top or np.inf
        return table.assign(**{name: table[name].clip(-top, top) for name in columns})

    def between(self, alpha: float) -> pd.DataFrame:
        """The variation between studies, for each comparison that several made."""
        rows = {
            key: evidence.pooled(edge).variation(alpha)
            for key, edge, _, evidence in self._keys(self.direct_edges)
            if len(evidence.effects.get(edge, ())) > 1
        }
        columns = ["studies", "sd", "i2", "q", "pvalue", "prediction_lower", "prediction_upper"]
        table = pd.DataFrame(list(rows.values()), self._index(list(rows)), columns)
        return self._within_range(table, *columns[-2:])

    def consistency(self, alpha: float) -> pd.DataFrame:
        """The direct estimate less the indirect, for each comparison that has both."""
        rows = {
            key: gap
            for key, edge, label, _ in self._keys(self.direct_edges)
            if (gap := (self.indirect(label, edge) or (None, None))[1])
        }
        return limits(Precise.joined(list(rows.values())), alpha).set_axis(self._index(list(rows)))
