"""Evaluating a fit on patients whom it did not see."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.study import Trials
from itrmodels._data.dataset import Dataset
from itrmodels._data.newdata import NewPatients, refuse_patients_of, shares_patients
from itrmodels._diagnostics.extrapolation import check_follow_up
from itrmodels._diagnostics.weights import check_weights
from itrmodels._io.upgrades import keeps_early_scoring
from itrmodels._nuisance.imputation import impute_trials
from itrmodels._nuisance.propensity import with_weights
from itrmodels._scores.crossfit import (
    FEW_STUDIES,
    MAX_REFITS,
    N_FOLDS,
    N_REPEATS,
    CrossFit,
    HeldOut,
    apply_fit,
    cross_fit,
    cross_fit_outcomes,
    decisions_only,
    fold_splits,
    left_out,
    study_folds,
)
from itrmodels._scores.estimates import Estimates, Precise, limits, measure
from itrmodels._scores.parallel import single_threaded
from itrmodels._scores.recalibration import recalibrated
from itrmodels._scores.scores import REFERENCE, RULE, AIPWScores, Label, Quantity, once
from itrmodels._validation.analysis import Analysis
from itrmodels._validation.evaluation_options import Question, outcome_label
from itrmodels._validation.reference import Reference, read_reference
from itrmodels._validation.resampling import what_differs
from itrmodels._validation.subgroups import Subgroups
from itrmodels._validation.tabulation import Tabulation, missing_outcome_notes
from itrmodels.exceptions import ConvergenceWarning, DesignWarning, listing, warn
from itrmodels.version import __version__

_COMPETING_NOTE = (
    "Patients who have the competing event count as never having the event itself. So an arm can "
    "lower the incidence of this event by raising that of the competing one: judge the two "
    "together. To evaluate the competing event, exchange them in outcome=Surv(...)."
)


class Evaluator:
    """Evaluates one analysis. Cross-fits are kept, so that further questions need no refits."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._done: dict[tuple[int, str], CrossFit] = {}

    def cross_fit(
        self, seed: int, n_jobs: int | None, effects: bool = False
    ) -> tuple[CrossFit, list[str]]:
        """The cross-fit for this seed, and notes on it. Its ``effects`` are there if asked for."""
        analysis, notes = self.analysis, []
        trials, settings = analysis.trials, analysis.settings
        analysis.preprocessing.require_patients(trials, N_FOLDS, f"{N_FOLDS}-fold cross-fitting")
        stored = self._done.get((seed, settings.version))
        key = (
            seed,
            settings.version if stored and (stored.held.effect or not effects) else __version__,
        )
        if key not in self._done or (effects and not self._done[key].held.effect):
            # The first is usually the summary's. Of the others, only the latest is kept.
            self._done = dict(list(self._done.items())[: 1 + (settings.version != __version__)])
            splits = fold_splits(trials, seed, N_REPEATS)
            self._done[key] = cross_fit(trials, settings, splits, n_jobs, effects=effects)
        done = self._done[key]
        if key[1] != settings.version and settings.preset == "default":
            notes.append(
                f"The rules were fitted by itrmodels {settings.version}, and the refits that evaluate "
                f"them by {__version__}, whose default differs. Fit again to make them agree."
            )
        if done.unconverged:
            notes.append(f"{done.unconverged} of {N_FOLDS * N_REPEATS} refits did not converge.")
            warn(notes[-1], ConvergenceWarning)
        return done, notes

    def held_out(self, question: Question) -> tuple[Tabulation, HeldOut]:
        """The results for patients whom the rules did not see, and how to tabulate them."""
        analysis = self.analysis
        if question.data is not None:
            return self._on_new_patients(question)
        table = self.tabulation(analysis.dataset, analysis.trials, question)
        return table, self._by_study(table) if question.holdout else self._out_of_fold(table)

    def _by_study(self, table: Tabulation) -> HeldOut:
        """Each study's results, by rules fitted without it."""
        analysis = self.analysis
        table.notes += _notes_on_leaving_out(analysis, table.question.joint)
        analysis.preprocessing.require_patients(table.trials, N_FOLDS, "an evaluation")
        held, unconverged = left_out(analysis.trials, analysis.settings, table.question.n_jobs)
        if unconverged:
            table.notes.append(f"{unconverged} refits without a study did not converge.")
            warn(table.notes[-1], ConvergenceWarning)
        for fold, studies in enumerate(study_folds(analysis.trials)):
            table.folds[:, analysis.trials.patients_of(tuple(sorted(studies))).row] = fold
        return with_own_outcomes(held, table, ())

    def recommended_arms(self, seed: int) -> dict[Any, NDArray]:
        """By arm, a mask of the frame's rows to whom the first repeat's held-out rules give it."""
        analysis, held = self.analysis, self.cross_fit(seed, 1, effects=True)[0].held
        arms, given = analysis.preprocessing.arms, np.full(len(analysis.dataset.frame), -1)
        for study in range(len(analysis.trials.studies)):
            cohort = AIPWScores.of_studies(analysis.trials, (study,), held, analysis.settings, arms)
            given[cohort.patients.row] = np.take(cohort.arms, cohort.policies[0, :, RULE])
        return {label: given == code for code, label in enumerate(arms)}

    def competing_event(self, seed: int) -> Estimates:
        """Each study's chances of not having the competing event by the horizon."""
        analysis, question = self.analysis, Question(seed=seed, joint=True)
        studies = (
            replace(s, event=s.competing, competing=s.event) for s in analysis.trials.studies
        )
        trials = replace(analysis.trials, studies=tuple(studies))
        settings = replace(analysis.settings, direction=1, estimand="survival", cost={})
        table = self.tabulation(analysis.dataset, trials, question)
        table.settings, table.outcome, table.is_secondary = settings, "the competing event", True
        return table.estimates(self._out_of_fold(table))

    def _out_of_fold(self, table: Tabulation) -> HeldOut:
        question, n_jobs = table.question, table.question.n_jobs
        done, notes = self.cross_fit(question.seed, n_jobs, question.reads_effects)
        table.folds = np.zeros((N_REPEATS, len(table.frame)), dtype=int)
        table.folds[:, table.trials.all_patients.row] = done.folds(range(len(table.trials.studies)))
        table.notes += notes
        held = done.held
        if table.is_secondary and not self._is_primary(table):
            other = cross_fit_outcomes(
                table.trials, table.settings, done.splits, done.screened, n_jobs
            )
            held = replace(held, y=other.y, means=other.means)
        return held

    def _is_primary(self, table: Tabulation) -> bool:
        """Whether a secondary outcome is the model's own, which then gets the same numbers."""
        settings, pairs = (
            self.analysis.settings,
            zip(table.trials.studies, self.analysis.trials.studies, strict=True),
        )
        return (table.settings.horizon, table.settings.estimand) == (
            settings.horizon,
            settings.estimand,
        ) and all(np.array_equal(a.y, b.y, True) and a.has_same_events(b) for a, b in pairs)

    def _read(self, question: Question) -> NewPatients:
        analysis = self.analysis
        model = analysis.settings.propensity_model
        new = NewPatients.read(analysis.dataset, question.data, question.propensity, model)
        if question.joint:
            new.require_one_choice()
        return new

    def _on_new_patients(self, question: Question) -> tuple[Tabulation, HeldOut]:
        """The fitted rules in other patients, who may have a propensity of their own."""
        analysis, new = self.analysis, self._read(question)
        fit = analysis.fit_with_effects if question.reads_effects else analysis.fit
        preprocessing, settings = (
            new.preprocessing,
            replace(analysis.settings, propensity_model=new.propensity_model),
        )
        test = with_weights(new.trials.snapped_to_horizon(settings.horizon), settings)
        dataset = replace(
            analysis.dataset, frame=new.frame, preprocessing=preprocessing, trials=test
        )
        table = self.tabulation(dataset, test, question)
        table.notes += new.notes + check_weights(test, settings, preprocessing)
        if settings.horizon is not None and not table.is_secondary:
            label = preprocessing.roles.outcome.label
            table.notes += check_follow_up(
                test, settings, label, preprocessing.studies, preprocessing.arms
            )
        lost = any(s.event is not None or np.isnan(s.y).any() for s in table.trials.studies)
        if lost or new.unseen or settings.pool:
            purpose = "a model of the lost outcomes" if lost else "an evaluation in a new study"
            preprocessing.require_patients(test, N_FOLDS, purpose)
        with single_threaded():
            if lost or new.unseen or settings.pool or table.is_secondary:
                # The training data may lack this outcome, lose it in another way, or have
                # another level.
                held = once(decisions_only(fit, test))
                return table, with_own_outcomes(held, table, fit.screened)
            held = once(apply_fit(fit, analysis.trials, test, settings))
        if not keeps_early_scoring(settings):
            held, notes = self._recalibrated(test, held, question.seed)
            table.notes += notes
        return table, held

    def _recalibrated(self, test: Trials, held: HeldOut, seed: int) -> tuple[HeldOut, list[str]]:
        """Results for new patients with every outcome seen, freed of the training data's level."""
        analysis, fit = self.analysis, self.analysis.fit
        # The training patients' model of dropout would reweight these, of whom none dropped out.
        test = impute_trials(
            test.with_candidates(fit.screened),
            tuple(replace(r, outcome_model=None) for r in fit.imputations),
        )
        held = replace(held, y=[study.y[None] for study in test.studies])
        with single_threaded():
            held, corrected = recalibrated(
                analysis.complete, test, held, fold_splits(test, seed, 1)
            )
        studies = listing(analysis.preprocessing.studies[k] for k in corrected)
        note = (
            f"In {studies}, these patients' outcomes differ from the training patients', so the "
            "outcome model was recalibrated to them."
        )
        return held, [note] * bool(corrected)

    def tabulation(self, dataset: Dataset, trials: Trials, question: Question) -> Tabulation:
        """The question about these patients, read and checked before the rules are refitted."""
        analysis, frame, preprocessing = self.analysis, dataset.frame, dataset.preprocessing
        table = Tabulation(
            frame=frame,
            preprocessing=preprocessing,
            trials=trials,
            settings=analysis.settings,
            question=question,
            outcome=outcome_label(preprocessing.roles.outcome.label, trials, analysis.settings),
            is_secondary=question.endpoint is not None,
            folds=np.zeros((1, len(frame)), dtype=int),
        )
        if question.endpoint is not None:
            found = question.endpoint.applied(frame, trials, analysis.settings, preprocessing)
            table.trials, table.settings, label, table.notes = found
            table.outcome = outcome_label(label, table.trials, table.settings)
            table.notes += missing_outcome_notes(
                table.trials, table.settings, preprocessing.rule_names, table.outcome
            )
        table.notes += [_COMPETING_NOTE] * table.trials.has_competing
        if question.by is not None:
            table.subgroups = Subgroups.read(question.by, analysis, frame, trials)
            table.notes += table.subgroups.notes
        if question.reference is not None:
            table.reference, notes = self._reference(dataset, trials, question)
            table.notes += notes
        return table

    def _reference(
        self, dataset: Dataset, trials: Trials, question: Question
    ) -> tuple[Reference, list[str]]:
        """A fixed rule, or another fit, which is held out from these patients as ours is."""
        analysis, ours = self.analysis, dataset.preprocessing
        if REFERENCE in ours.arms:
            raise ValueError(
                f"An arm is named {REFERENCE!r}, as the reference's rows are. Rename it."
            )
        other: Evaluator | None = getattr(question.reference, "_evaluator", None)
        if other is None or _is_external(other.analysis, analysis, dataset, question):
            return read_reference(question.reference, analysis, dataset.frame, trials)
        theirs, name = other.analysis, f"The reference is a fit of {other.analysis.settings.method}"
        if question.data is not None:
            new = other._read(question)
            held = once(
                decisions_only(
                    theirs.fit_with_effects if question.joint else theirs.fit, new.trials
                )
            )
            return Reference.of_fit(ours, new.preprocessing, new.trials, held), [f"{name}."]
        if question.holdout:
            if not theirs.settings.pool:
                raise ValueError("holdout='study' needs pool=True in the reference fit too.")
            held = left_out(theirs.trials, theirs.settings, question.n_jobs)[0]
        elif theirs.settings.pool == analysis.settings.pool:  # then its own folds are ours
            held = other.cross_fit(question.seed, question.n_jobs, question.reads_effects)[0].held
        else:
            splits = fold_splits(trials, question.seed, N_REPEATS)
            held = cross_fit(
                theirs.trials,
                theirs.settings,
                splits,
                question.n_jobs,
                effects=question.reads_effects,
            ).held
        note = f"{name}. It was refitted on the same folds, and scored with the same outcome model."
        renumbered = replace(theirs.trials, studies=trials.studies)
        return Reference.of_fit(ours, theirs.preprocessing, renumbered, held), [note]


def _is_external(other: Analysis, analysis: Analysis, scored: Dataset, question: Question) -> bool:
    """Whether the other fit is one rule from other patients. Refuses one that cannot be paired."""
    is_one_rule = len(other.fit.rules) == 1
    if question.data is not None:
        if is_one_rule:
            refuse_patients_of(other.dataset, scored)
        return is_one_rule
    what = what_differs((analysis.dataset, analysis.settings), (other.dataset, other.settings))
    if not what:
        return False
    problem = (
        f"This fit and the reference, a fit of {other.settings.method}, differ in their {what}"
    )
    if is_one_rule and not shares_patients(other.dataset, scored):
        warn(
            f"{problem}, so the reference is scored as a fixed rule, without refitting. If that is "
            "meant, pass the one of its .rules.",
            DesignWarning,
        )
        return True
    raise ValueError(
        f"{problem}, so they cannot be paired. Fit both to the same rows and outcome, with "
        "missing='keep' or after dropping the rows that either lacks."
    )


def with_own_outcomes(held: HeldOut, table: Tabulation, screened: Sequence[int]) -> HeldOut:
    """``held``, with the outcomes modelled by cross-fitting in the patients who are scored."""
    splits = fold_splits(table.trials, table.question.seed, 1)
    own = cross_fit_outcomes(table.trials, table.settings, splits, [screened] * N_FOLDS, 1)
    return replace(held, y=own.y, means=own.means)


def _notes_on_leaving_out(analysis: Analysis, joint: bool) -> list[str]:
    """Refuse where no study can be left out, and say what is not scored or is little known."""
    preprocessing = analysis.preprocessing
    rules = dict(
        zip(preprocessing.rule_names, (pair.studies for pair in preprocessing.pairs), strict=True)
    )
    counts = {name: len(own) for name, own in (preprocessing.layouts if joint else rules).items()}
    if len(preprocessing.studies) == 1:
        raise ValueError(
            f"holdout='study' needs several studies, and the data have only {preprocessing.studies[0]!r}. "
            "Name the column of studies in study=, or call evaluate() without holdout."
        )
    if not analysis.settings.pool:
        raise ValueError(
            f"holdout='study' needs pool=True: each of {listing(preprocessing.rule_names)} is one study's "
            "rule, and cannot be fitted without it. Build the model with pool=True, or call "
            "evaluate() without holdout."
        )
    single = [name for name, count in counts.items() if count == 1]
    if len(single) == len(counts):
        raise ValueError(
            f"holdout='study' needs a comparison that several studies made, and each of "
            f"{listing(single)} has one. Call evaluate() without holdout."
        )
    few = [name for name, count in counts.items() if 1 < count <= FEW_STUDIES]
    notes = [f"Not scored, having only one study: {listing(single)}."] * bool(single)
    if few:
        notes.append(
            f"With two or three studies of {listing(few)}, little is known of the variation "
            "between studies. An interval is wide unless they agree closely, and such agreement "
            "may be chance."
        )
    many = f"The studies were left out in {MAX_REFITS} batches, not one at a time."
    return notes + [many] * (sum(len(own) for own in preprocessing.layouts.values()) > MAX_REFITS)


EVERYONE = None


class Without:
    """The rules beside those that the plan would give with one ``option`` off.

    Both are scored with the same outcome model, in everyone and in each subgroup of ``fair``.
    """

    def __init__(self, analysis: Analysis, done: CrossFit, option: str) -> None:
        trials, settings = analysis.trials, analysis.settings
        off: dict[str, Any] = {option: False}
        other = cross_fit(trials, replace(settings, **off), done.splits, 1).held.plus
        self._found: dict[tuple[int, int | None], Precise] = {}
        for index in range(len(trials.pairs)):
            cohort = AIPWScores.of_rule(
                trials, index, done.held, settings, analysis.preprocessing.arms
            )
            last, value = cohort.policies.shape[2], Label("value")
            quantities = Quantity(value, RULE), Quantity(value, last), Quantity(value, RULE, last)
            cohort = replace(cohort.beside(other[index]), quantities=quantities)
            subgroup = cohort.patients.subgroup
            codes = []
            if option == "fair" and subgroup is not None:
                codes = np.unique(subgroup[cohort.compared]).tolist()
            for code in [*codes, EVERYONE]:
                own = cohort if code is EVERYONE else cohort.take(subgroup == code)
                masses = np.broadcast_to(own.mass, own.policies.shape[:2])
                self._found[index, code] = measure(own, masses, True, None, 0)

    def rows(self, alpha: float) -> dict[tuple[int, int | None], pd.DataFrame]:
        """By rule and subgroup: the value ``with`` and ``without`` the option, and its ``gain``."""
        names = ["with", "without", "gain"]
        return {key: limits(found, alpha).set_axis(names) for key, found in self._found.items()}
