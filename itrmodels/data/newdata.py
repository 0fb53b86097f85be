"""New patients on whom to evaluate a fitted rule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.data.arms import comparison_name
from itrmodels.data.dataset import Dataset
from itrmodels.data.frames import NamedColumns, as_frame, is_by_study
from itrmodels.data.recipe import Recipe
from itrmodels.data.request import read_propensity, study_keys
from itrmodels.data.reuse import refuse_training_patients
from itrmodels.data.rows import UsableRows, usable_rows
from itrmodels.exceptions import DesignWarning, MissingDataWarning, listing, warn
from itrmodels.formulas.columns import Column
from itrmodels.formulas.design import Design
from itrmodels.formulas.formula import FormulaReader
from itrmodels.formulas.labels import refuse_confusable
from itrmodels.formulas.names import find_column
from itrmodels.nuisance.estimators import Learner
from itrmodels.trials.study import Trials

_NEW_STUDY = "(new study)"
_NO_PROPENSITY: dict[str, Any] = dict.fromkeys(["probability", "known_share", "propensity_terms"])
_NO_PROPENSITY["strata"] = ()


@dataclass(frozen=True)
class NewPatients:
    """Their frame and arrays. Studies that are ``unseen`` follow the fit's own in ``recipe``."""

    frame: pd.DataFrame
    recipe: Recipe
    trials: Trials
    unseen: tuple[Any, ...]
    propensity_model: Any
    notes: list[str]

    @classmethod
    def read(cls, dataset: Dataset, data: Any, propensity: Any, model: Any) -> "NewPatients":
        """Through the training recipe. Without a ``propensity``, the fit's ``model`` stays."""
        frame, request = _labelled(dataset, data), dataset.recipe.request
        if propensity is not None:
            given, model = read_propensity(propensity, FormulaReader(frame, {}), request.terms)
            request = replace(request, **_NO_PROPENSITY | given)
        rows = usable_rows(frame, np.ones(len(frame), dtype=bool), request)
        if rows.note:
            warn(rows.note, MissingDataWarning)
        recipe, unseen = _with_studies(replace(dataset.recipe, request=request), rows)
        notes = [rows.note] * bool(rows.note)
        notes += [
            f"The fit never saw {listing(unseen)}, which each rule for its arms is scored on."
        ] * bool(unseen)
        if propensity is not None:
            recipe, model = _with_own_propensity(recipe, rows, model)
        elif unseen and request.known_share is not None:
            recipe, model = replace(recipe, request=replace(request, **_NO_PROPENSITY)), "shares"
            notes[-1] += (
                " The propensities are each study's arm shares; pass propensity= for others."
            )
        trials = replace(dataset.trials, studies=recipe.split(rows), pairs=recipe.pairs)
        if all(dataset.trials.family.admits(study.y) for study in trials.studies):
            trials = trials.with_family(dataset.trials.family)
        _refuse_foreign_arms(dataset, trials)
        recipe.require_patients(trials, 2, "an evaluation", in_each=True)
        refuse_training_patients(dataset, frame, trials)
        doubts = [doubt for doubt in rows.doubts if doubt not in dataset.notes]
        for doubt in doubts:
            warn(doubt, DesignWarning)
        return cls(frame, recipe, trials, unseen, model, notes + doubts)

    def require_one_choice(self) -> None:
        """Refuse an unseen study in which the rules do not make one choice among all the arms."""
        for label in self.unseen:
            k = self.recipe.studies.index(label)
            if len(self.trials.rules_of(k)) != len(np.unique(self.trials.studies[k].arm)) - 1:
                raise ValueError(
                    f"joint=True needs one rule for each arm of {label!r} against a shared one, "
                    "which this fit does not have. Fit with pool=True, or leave out joint."
                )


def _labelled(dataset: Dataset, data: Any) -> pd.DataFrame:
    """Our own frame, with the column of studies and those that they never measured."""
    recipe, frame = dataset.recipe, as_frame(data).copy()
    request = recipe.request
    if is_by_study(data) and request.study is not None:
        frame[request.study] = study_keys(frame)
    elif request.study and find_column(frame, request.study) is None:
        if len(recipe.studies) == 1:
            frame[str(request.study)] = recipe.studies[0]
        elif request.pool:
            frame[str(request.study)] = _NEW_STUDY
    return _with_unmeasured(frame, dataset) if request.missing == "keep" else frame


def _with_studies(recipe: Recipe, rows: UsableRows) -> tuple[Recipe, tuple[Any, ...]]:
    """The recipe with each unseen study under the rules for its arms, and those studies."""
    unseen = tuple(rows.study.take(rows.study.codes(recipe.studies) < 0).levels())
    refuse_confusable(recipe.request.study, [*recipe.studies, *unseen])
    arm, pairs = rows.columns[recipe.request.treatment].known_codes(recipe.arms), list(recipe.pairs)
    study = rows.study.codes(unseen)
    seen = [
        {a for p in pairs if k in p.studies for a in p.arms} for k in range(len(recipe.studies))
    ]
    for k, label in enumerate(unseen):
        own = set(np.unique(arm[study == k]))
        rules = [index for index, pair in enumerate(pairs) if set(pair.arms) <= own]
        if label == _NEW_STUDY and not any(own <= arms for arms in seen):
            raise ValueError(
                f"data has the arms {listing(recipe.arms[a] for a in own)}, which no study had "
                f"together, and no column {recipe.request.study!r}. Add it, so that arms are "
                "compared only within a study."
            )
        if not rules:
            known = dict.fromkeys(comparison_name(*(recipe.arms[a] for a in p.arms)) for p in pairs)
            raise ValueError(
                f"Study {label!r}, which the fit never saw, has "
                f"{listing(recipe.arms[a] for a in own)} in column {recipe.request.treatment!r}. "
                f"To be scored it needs both arms of a rule: {listing(known)}. "
                "Check the study and arm labels."
            )
        for index in rules:
            pairs[index] = replace(
                pairs[index], others=(*pairs[index].others, len(recipe.studies) + k)
            )
    return replace(recipe, studies=(*recipe.studies, *unseen), pairs=tuple(pairs)), unseen


def _with_own_propensity(recipe: Recipe, rows: UsableRows, model: Any) -> tuple[Recipe, Any]:
    """The recipe and the plan's model, for a propensity that was given with these patients."""
    request, design = recipe.request, Design()
    if isinstance(request.known_share, Mapping):  # a study without rows needs none
        absent = set(recipe.studies) - set(rows.study.levels())
        shares = dict.fromkeys(absent, 0.5) | dict(request.known_share)
        request = replace(request, known_share=shares)
    if request.propensity_terms and request.propensity_terms.factors:
        design = Design.learn(request.propensity_terms, rows.columns, len(rows))
    if not isinstance(model, str):
        model = Learner.of(model, NamedColumns(design.names))
    return replace(recipe, request=request, propensity_design=design), model


def _refuse_foreign_arms(dataset: Dataset, trials: Trials) -> None:
    recipe = dataset.recipe
    for label, old, new in zip(
        recipe.studies, dataset.trials.studies, trials.studies, strict=False
    ):
        if foreign := [recipe.arms[arm] for arm in np.setdiff1d(new.arm, old.arm)]:
            raise ValueError(
                f"Column {recipe.request.treatment!r} has the arm {listing(foreign)} in study "
                f"{label!r}, which had no such arm in the fit. Check the study and arm labels."
            )


def _with_unmeasured(frame: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """The frame with an empty column for each absent one that these studies never measured."""
    recipe, request = dataset.recipe, dataset.recipe.request
    present = (
        [0] if request.study is None else Column.read(frame, request.study).codes(recipe.studies)
    )
    unmeasured = [set(dataset.unmeasured(k)) for k in np.unique(present) if k >= 0]
    absent = [name for name in request.covariates if find_column(frame, name) is None]
    return frame.assign(**{name: np.nan for name in absent if all(name in u for u in unmeasured)})
