"""From held-out results to the table of an evaluation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Trials
from itrmodels._data.preprocessing import Preprocessing
from itrmodels._scores.crossfit import MIN_OBSERVED, HeldOut, has_outcomes
from itrmodels._scores.estimates import Estimates, Precise, at_least, measure, modelled_variance
from itrmodels._scores.few_events import Events
from itrmodels._scores.parallel import single_threaded
from itrmodels._scores.scores import AIPWScores
from itrmodels._validation.analysis import ordered_index
from itrmodels._validation.evaluation_options import Question
from itrmodels._validation.reference import Reference
from itrmodels._validation.subgroups import Subgroups
from itrmodels.exceptions import DesignWarning, ITRWarning, MissingDataWarning, listing, warn


@dataclass
class Tabulation:
    """One evaluation. ``trials`` and ``settings`` carry the outcome that is evaluated.

    ``folds`` is (repeat, row of the ``frame``). One model predicted for all the patients of a fold.
    """

    frame: pd.DataFrame
    preprocessing: Preprocessing
    trials: Trials
    settings: Settings
    question: Question
    outcome: str
    is_secondary: bool
    subgroups: Subgroups | None = None
    reference: Reference | None = None
    folds: NDArray = field(default_factory=lambda: np.empty(0))
    notes: list[str] = field(default_factory=list)

    def estimates(self, held: HeldOut) -> Estimates:
        """The table."""
        keys, nobs, found, events, too_small = [], {}, [], [], []
        labels, single_studies = [], set()
        for key, cohort, members in self._parts(held):
            if cohort.patients.source_study is None or not np.ptp(cohort.patients.source_study):
                single_studies.add(key[0])
            observed = members & cohort.compared & ~np.isnan(cohort.patients.y)
            nobs[key], count = round(observed.sum(axis=1).mean()), len(cohort.quantities)
            labels += [quantity.label for quantity in cohort.quantities]
            keys += [(*key, str(quantity.label)) for quantity in cohort.quantities]
            if self.subgroups is None or all(
                has_outcomes(cohort.patients.take(own), cohort.arms, MIN_OBSERVED)
                for own in members
            ):
                precise, counted = self._estimate(cohort, members)
            else:
                precise, counted = Precise(*np.full((3, count), np.nan)), Events.none(count)
                too_small.append(f"{key[1]!r} in {key[0]!r}")
            found.append(
                np.column_stack([precise.estimate, np.sqrt(precise.variance), precise.freedom])
            )
            events.append(counted)
        if too_small:
            units = "outcomes" if self.preprocessing.roles.groups is None else "groups"
            self._warn(
                f"Not estimated, with fewer than {MIN_OBSERVED} {units} in an arm: "
                f"{', '.join(too_small)}.",
                MissingDataWarning,
            )
        if not keys:
            raise ValueError(
                f"No study has {MIN_OBSERVED} values of {self.outcome!r} in every arm."
            )
        if self.reference is not None and not any(label.is_reference for label in labels):
            raise ValueError(self.notes[-1])
        if self.subgroups and {key[0] for key in keys} != single_studies:
            self.notes.append(
                "A pooled rule's subgroups may come from different studies, so they get no test of "
                "interaction. For one within studies, use average_effects(by=...)."
            )
        levels = ["study", "group"] if self.subgroups else ["study"]
        values, joined = np.vstack(found), Events.joined(events)
        columns = {"estimate": joined.within_range(values[:, 0]), "se": values[:, 1]}
        return Estimates(
            pd.DataFrame(columns, ordered_index(keys, [*levels, "quantity"])),
            pd.Series(nobs.values(), ordered_index(list(nobs), levels), name="nobs"),
            self.outcome,
            self.settings.direction,
            self.question.estimator,
            self.question.n_boot,
            len(held.plus[0]) > 1,
            tuple(self.notes),
            values[:, 2]
            if self.preprocessing.roles.groups is not None or self.question.holdout
            else None,
            None if np.isnan(joined.share).all() else joined,
            self.question.joint,
            tuple(labels),
            self.question.holdout,
            variables=self.subgroups.variables if self.subgroups else None,
            single_studies=tuple(single_studies),
        )

    def _warn(self, note: str, category: type[ITRWarning]) -> None:
        self.notes.append(note)
        warn(note, category)

    def cohorts(self, held: HeldOut) -> Iterator[tuple[Any, AIPWScores]]:
        """The name and the patients of each rule, or joint choice, that can be scored."""
        preprocessing, trials, joint = self.preprocessing, self.trials, self.question.joint
        lacking = []
        rules = {
            name: pair.studies
            for name, pair in zip(preprocessing.rule_names, trials.pairs, strict=True)
        }
        for index, (name, studies) in enumerate(
            (preprocessing.layouts if joint else rules).items()
        ):
            if not len(trials.patients_of(studies)) or (
                self.question.holdout and len(studies) == 1
            ):
                continue
            if joint:
                cohort = AIPWScores.of_studies(
                    trials, studies, held, self.settings, preprocessing.arms
                )
            else:
                cohort = AIPWScores.of_rule(trials, index, held, self.settings, preprocessing.arms)
            if self.is_secondary and not has_outcomes(cohort.patients, cohort.arms, MIN_OBSERVED):
                continue
            if self.reference is not None:
                codes = self.reference.of(name, cohort)
                if (foreign := cohort.places(codes) < 0).any():
                    lacking.append(
                        f"{name!r} ({listing(preprocessing.arms[a] for a in np.unique(codes[foreign]))})"
                    )
                else:
                    cohort = cohort.beside(cohort.places(codes))
            yield name, cohort
        if lacking:
            self._warn(
                f"The reference cannot be scored where it recommends an arm that was not compared: "
                f"{', '.join(lacking)}. Give each study's patients one of its own arms, and use "
                "joint=True in a study with more than two.",
                DesignWarning,
            )

    def _parts(self, held: HeldOut) -> Iterator[tuple[tuple, AIPWScores, NDArray]]:
        for name, cohort in self.cohorts(held):
            if self.subgroups is None:
                yield (name,), cohort, np.ones(cohort.policies.shape[:2], dtype=bool)
                continue
            for label, members in self.subgroups.of(cohort, self.preprocessing.arms):
                if (members & cohort.compared).any():
                    yield (name, label), cohort, members

    def _estimate(self, whole: AIPWScores, members: NDArray) -> tuple[Precise, Events]:
        rows, question, settings = members.sum(axis=0) > 0, self.question, self.settings
        cohort = whole.take(rows)
        masses = cohort.mass * members[:, rows]
        augmented = question.estimator == "aipw"
        with single_threaded():
            precise = measure(cohort, masses, augmented, question.n_boot, question.seed)
        within = precise
        if question.holdout:
            by_study = replace(
                cohort.patients, group=cohort.patients.source_study, source_study=None
            )
            between = measure(replace(cohort, patients=by_study), masses, augmented, None, 0)
            precise = at_least(between, within)
        if settings.target is not None:  # the target frame is itself a sample
            size = len(settings.target) * (masses[0].sum() / len(whole.mass))
            precise.variance[:] += modelled_variance(cohort, masses[0]) / size
        return precise, Events.count(cohort, masses, settings, within.variance)


def missing_outcome_notes(
    trials: Trials, settings: Settings, names: Sequence[Any], outcome: Any
) -> list[str]:
    """Say how many secondary outcomes are missing by rule, and refuse if no rule has enough."""
    present = [(n, p, p.patients(trials)) for n, p in zip(names, trials.pairs, strict=True)]
    usable = [name for name, pair, own in present if has_outcomes(own, pair.arms, MIN_OBSERVED)]
    if not usable:
        raise ValueError(
            f"The outcome {outcome!r} has fewer than {MIN_OBSERVED} values in an arm of "
            "every study."
        )
    counts = [
        f"{gaps} of {len(own)} in {name!r}" + ("" if name in usable else " (not evaluated)")
        for name, _, own in present
        if (gaps := np.isnan(own.y).sum())
    ]
    if not counts:
        return []
    modelled = settings.keeps_missing or trials.studies[0].event is not None
    note = f"The outcome {outcome!r} is missing for {', '.join(counts)}. " + (
        "It is assumed to be missing at random, given the arm and the terms."
        if modelled
        else "Missing outcomes are assumed to be like the observed ones in the same arm. To allow "
        "for the covariates, build the model with missing='keep'."
    )
    if not settings.keeps_missing or len(usable) < sum(len(own) > 0 for _, _, own in present):
        warn(note, MissingDataWarning)
    return [note]
