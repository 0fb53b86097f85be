"""Completing the data: imputed covariates, and pseudo-outcomes for censored or missing outcomes.

Everything after this step sees complete data. The models, which are in ``missing_data`` and
``censoring``, are fitted on training patients and applied unchanged to those held out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials
from itrmodels._nuisance.censoring import CensoredOutcomeModel
from itrmodels._nuisance.missing_data import CovariateImputer, MissingOutcomeModel


@dataclass(frozen=True)
class ImputationModel:
    """The models that complete one study's data. A model that the study does not need is None."""

    x_imputer: CovariateImputer | None = None
    outcome_terms_imputer: CovariateImputer | None = None
    outcome_model: CensoredOutcomeModel | MissingOutcomeModel | None = None

    @classmethod
    def fit(
        cls, study: Study, settings: Settings, covariate_models: "ImputationModel | None" = None
    ) -> "ImputationModel":
        """Fit the models on the study's patients, except for any given ``covariate_models``."""
        model = covariate_models or cls.fit_covariates(study, settings)
        if np.isnan(study.y).all():  # it is a secondary outcome that this study did not measure
            return model
        if study.event is not None:
            assert settings.horizon is not None
            study = model.impute_covariates(study)
            censored = CensoredOutcomeModel.fit(study, settings.horizon, settings.estimand)
            return replace(model, outcome_model=censored)
        if settings.keeps_missing:
            study = model.impute_covariates(study)
            return replace(model, outcome_model=MissingOutcomeModel.fit(study))
        return model

    @classmethod
    def fit_covariates(cls, study: Study, settings: Settings) -> "ImputationModel":
        """Fit only the models that impute missing covariates."""
        if not (settings.keeps_missing and len(study)):
            return cls()
        return cls(
            x_imputer=CovariateImputer.fit(study.x, study.weight),
            outcome_terms_imputer=CovariateImputer.fit(study.outcome_terms, study.weight),
        )

    def impute_covariates(self, study: Study) -> Study:
        """Impute the missing values of the rule's terms and of the outcome model's."""
        if self.x_imputer is None or self.outcome_terms_imputer is None:
            return study
        return replace(
            study,
            x=self.x_imputer(study.x),
            x_before_imputation=study.x,
            outcome_terms=self.outcome_terms_imputer(study.outcome_terms),
        )

    def __call__(self, study: Study) -> Study:
        """Impute the covariates, and replace an incomplete outcome by its pseudo-outcomes."""
        study = self.impute_covariates(study)
        if self.outcome_model is None or not len(study):
            return study
        return study.with_pseudo_outcomes(self.outcome_model.pseudo_outcomes(study))


def fit_imputations(trials: Trials, settings: Settings) -> tuple[ImputationModel, ...]:
    """Fit each study's models. A pooled rule is for any study, so all impute covariates alike."""
    shared = None
    if settings.pool and settings.keeps_missing:
        shared = ImputationModel.fit_covariates(trials.all_patients, settings)
    return tuple(ImputationModel.fit(study, settings, shared) for study in trials.studies)


def impute_trials(trials: Trials, imputations: tuple[ImputationModel, ...]) -> Trials:
    """Complete each study with its own models. Without models, the trials are unchanged."""
    if not imputations:
        return trials
    studies = (impute(study) for impute, study in zip(imputations, trials.studies, strict=True))
    return replace(trials, studies=tuple(studies))


def imputer_for(
    trials: Trials, imputations: Sequence[ImputationModel], studies: tuple[int, ...]
) -> CovariateImputer | None:
    """The imputer of a rule for these completed studies. It ignores terms that none measured."""
    imputer = imputations[studies[0]].x_imputer if imputations else None
    if imputer is None:
        return None
    return imputer.without(trials.patients_of(studies).unmeasured)
