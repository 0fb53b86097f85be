"""Making trials complete: gaps in covariates filled, and lost outcomes given stand-ins.

Everything after this step sees complete data. A repair is learned on training patients, and
applied unchanged to those held out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials
from itrmodels._nuisance.censoring import Censoring
from itrmodels._nuisance.missing_data import Dropout, Filler


@dataclass(frozen=True)
class Repair:
    """One study's repair. A part that the study does not need is None."""

    terms: Filler | None = None
    outcome_terms: Filler | None = None
    outcome: Censoring | Dropout | None = None

    @classmethod
    def fit(cls, study: Study, settings: Settings, fillers: "Repair | None" = None) -> "Repair":
        """Learn from the study's own patients, apart from any ``fillers`` that are given."""
        repair = fillers or cls.of_terms(study, settings)
        if np.isnan(study.y).all():  # a secondary outcome that this study did not measure
            return repair
        if study.event is not None:
            assert settings.horizon is not None
            return replace(
                repair,
                outcome=Censoring.fit(repair.fill(study), settings.horizon, settings.estimand),
            )
        return (
            replace(repair, outcome=Dropout.fit(repair.fill(study)))
            if settings.keeps_missing
            else repair
        )

    @classmethod
    def of_terms(cls, study: Study, settings: Settings) -> "Repair":
        """The part that fills gaps in the terms."""
        if not (settings.keeps_missing and len(study)):
            return cls()
        return cls(
            Filler.learn(study.x, study.weight), Filler.learn(study.outcome_terms, study.weight)
        )

    def fill(self, study: Study) -> Study:
        """The study without gaps in its terms."""
        if self.terms is None or self.outcome_terms is None:
            return study
        outcome_terms = self.outcome_terms(study.outcome_terms)
        return replace(study, x=self.terms(study.x), unfilled=study.x, outcome_terms=outcome_terms)

    def __call__(self, study: Study) -> Study:
        study = self.fill(study)
        if self.outcome is None or not len(study):
            return study
        return study.with_pseudo_outcomes(self.outcome(study))


def fit_repairs(trials: Trials, settings: Settings) -> tuple[Repair, ...]:
    """A repair for each study. Pooled rules are for any study, so all fill gaps in one way."""
    fillers = None
    if settings.pool and settings.keeps_missing:
        fillers = Repair.of_terms(trials.everyone, settings)
    return tuple(Repair.fit(study, settings, fillers) for study in trials.studies)


def filler_of(trials: Trials, repairs: Sequence[Repair], studies: tuple[int, ...]) -> Filler | None:
    """That of a rule for these repaired studies, which reads no term that none of them measured."""
    filler = repairs[studies[0]].terms if repairs else None
    return filler and filler.without(trials.of(studies).unmeasured)


def repaired(trials: Trials, repairs: tuple[Repair, ...]) -> Trials:
    """The trials after their studies' repairs. With no repairs, they are as they were."""
    if not repairs:
        return trials
    studies = tuple(repair(study) for repair, study in zip(repairs, trials.studies, strict=True))
    return replace(trials, studies=studies)
