"""Applying a fit to patients whom it has not seen: by folds, or by leaving out each study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import assign_folds
from itrmodels._arrays.sample import TwoArmSample
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials, means_by
from itrmodels._nuisance.imputation import fit_imputations, impute_trials
from itrmodels._nuisance.outcome import OutcomeModel, fit_outcome
from itrmodels._policy.pipeline import Fit, learn
from itrmodels._scores.parallel import run_all

MIN_OBSERVED = 5


@dataclass(frozen=True)
class HeldOut:
    """Results for held-out patients. Each rule's cover every arm of its studies, in turn.

    ``y`` is each study's outcome after repair. By rule, ``means`` has the minus and the plus
    arm's, ``plus`` marks who is recommended the plus arm, and ``effect`` is its expected advantage.
    Where the fit has a decision among more arms, ``chosen`` is ``plus`` as that would have it.
    """

    y: Sequence[NDArray]
    means: Sequence[NDArray]
    plus: Sequence[NDArray] = ()
    effect: Sequence[NDArray] = ()
    chosen: Sequence[NDArray] = ()


def has_outcomes(patients: Study, arms: Sequence[int], least: int) -> bool:
    """Whether each arm has at least ``least`` patients, or groups, with an observed outcome."""
    observed = ~np.isnan(patients.y)
    return all(patients.count_units(observed & (patients.arm == arm)) >= least for arm in arms)


def outcome_model(train: Trials, index: int, settings: Settings) -> OutcomeModel | None:
    """A model of one rule's observed outcomes in repaired trials; None if an arm has none."""
    pair = train.pairs[index]
    if not has_outcomes(train.population(index), pair.arms, 1):
        return None
    sample = TwoArmSample.from_pair(train, pair)
    return fit_outcome(
        sample.take(~np.isnan(sample.patients.y)).without_study_intercepts(), settings.outcome_model
    )


def study_levels(model: OutcomeModel, train: Trials, index: int) -> NDArray:
    """For each study, how far its outcomes lie above the model of a pooled rule."""
    sample = TwoArmSample.from_pair(train, train.pairs[index])
    sample = sample.take(~np.isnan(sample.patients.y))
    means, patients = model.predict(sample.patients), sample.patients
    residual = patients.y - np.where(sample.sign > 0, means[:, 1], means[:, 0])
    source = (
        np.full(len(sample), train.pairs[index].study)
        if patients.source_study is None
        else patients.source_study
    )
    return means_by(source, residual, sample.weight / sample.probability, len(train.studies))


def _means(
    train: Trials, test: Trials, settings: Settings, known: Sequence[OutcomeModel | None]
) -> list[NDArray]:
    means = []
    for index, model in enumerate(known):
        patients = test.population(index)
        if len(patients) and (model := model or outcome_model(train, index, settings)):
            means.append(model.predict(patients))
            if patients.source_study is not None:
                means[-1] += study_levels(model, train, index)[patients.source_study, None]
        else:
            means.append(np.full((len(patients), 2), np.nan))
    return means


def model_outcomes(train: Trials, test: Trials, settings: Settings) -> HeldOut:
    """The test patients' outcomes and arm means, from the training patients and no rule."""
    imputations = fit_imputations(train, settings)
    train, test = impute_trials(train, imputations), impute_trials(test, imputations)
    return HeldOut(
        [s.y for s in test.studies], _means(train, test, settings, [None] * len(test.pairs))
    )


def recommendations(fit: Fit, test: Trials) -> list[NDArray]:
    """For each rule, which patients of its studies it gives the plus arm."""
    test = test.with_candidates(fit.screened)
    return [rule.decision(test.population(k).x) >= 0 for k, rule in enumerate(fit.rules)]


def joint_recommendations(fit: Fit, test: Trials) -> list[NDArray]:
    """The same, under the fit's decisions among more arms; empty if it has none."""
    found = recommendations(fit, test) if fit.choices else []
    test, layouts = test.with_candidates(fit.screened), test.studies_by_rule_set
    for choice in fit.choices:
        for study in layouts.get(choice.numbers, ()):
            for k, plus in choice.as_rules(test.studies[study].x).items():
                source = test.population(k).source_study
                found[k][slice(None) if source is None else source == study] = plus
    return found


def expected_effects(fit: Fit, test: Trials) -> list[NDArray]:
    """For each rule, the plus arm's expected advantage in those patients."""
    test = test.with_candidates(fit.screened)
    return [rule.effect(test.population(k).x) for k, rule in enumerate(fit.rules) if rule.effect]


def decisions_only(fit: Fit, test: Trials) -> HeldOut:
    """What the rules say of the test patients, without any outcome model."""
    plus, effect = recommendations(fit, test), expected_effects(fit, test)
    return HeldOut([], [], plus, effect, joint_recommendations(fit, test))


def apply_fit(fit: Fit, train: Trials, test: Trials, settings: Settings) -> HeldOut:
    """Everything that the fit says of the test patients."""
    plus, known = recommendations(fit, test), [rule.outcome for rule in fit.rules]
    effect, chosen = expected_effects(fit, test), joint_recommendations(fit, test)
    test = impute_trials(test.with_candidates(fit.screened), fit.imputations)
    if settings.pool or not all(known):
        train = impute_trials(train.with_candidates(fit.screened), fit.imputations)
    return HeldOut(
        [study.y for study in test.studies],
        _means(train, test, settings, known),
        plus,
        effect,
        chosen,
    )


N_FOLDS, N_REPEATS = 5, 4

# One mask of held-out patients for each study.
Split = Sequence[NDArray]


@dataclass(frozen=True)
class CrossFit:
    """Every patient's out-of-fold results. The arrays in ``held`` have a row for each repeat."""

    splits: list[Split]
    screened: list[tuple[int, ...]]
    held: HeldOut
    unconverged: int

    def folds(self, studies: Sequence[int]) -> NDArray:
        """The fold of each patient of these studies, as (repeat, patient)."""
        masks = np.array([held_out(split, studies) for split in self.splits])
        return masks.reshape(-1, N_FOLDS, masks.shape[1]).argmax(axis=1)


def held_out(split: Split, studies: Sequence[int]) -> NDArray:
    """The split's mask for the patients of these studies."""
    return np.concatenate([split[k] for k in studies])


def divide(trials: Trials, split: Split) -> tuple[Trials, Trials]:
    """The training and the held-out patients."""
    return trials.take([~held for held in split]), trials.take(split)


def _fit_split(
    trials: Trials, settings: Settings, effects: bool, split: Split
) -> tuple[HeldOut, tuple[int, ...], bool]:
    train, test = divide(trials, split)
    fit = learn(train, settings, effects=effects)
    return apply_fit(fit, train, test, settings), fit.screened, fit.converged


def _model_split(trials: Trials, settings: Settings, item: tuple[Split, Sequence[int]]) -> HeldOut:
    return model_outcomes(*divide(trials.with_candidates(item[1]), item[0]), settings)


def _assemble(trials: Trials, splits: list[Split], pieces: Sequence[HeldOut]) -> HeldOut:
    """Put each split's results back in the patients' order."""

    def whole(name: str, index: int) -> NDArray:
        studies = (index,) if name == "y" else trials.pairs[index].studies
        first, size = getattr(pieces[0], name)[index], len(trials.patients_of(studies))
        array = np.empty((len(splits) // N_FOLDS, size, *first.shape[1:]), dtype=first.dtype)
        for k, (split, piece) in enumerate(zip(splits, pieces, strict=True)):
            array[k // N_FOLDS, held_out(split, studies)] = getattr(piece, name)[index]
        return array

    parts = vars(pieces[0]).items()
    return HeldOut(**{name: [whole(name, k) for k in range(len(part))] for name, part in parts})


def fold_splits(trials: Trials, seed: int, repeats: int) -> list[Split]:
    """The folds of each repeat, stratified by study and arm."""
    splits: list[Split] = []
    for repeat in range(repeats):
        folds = [
            assign_folds(study.arm, N_FOLDS, np.random.default_rng([seed, repeat + 1]), study.group)
            for study in trials.studies
        ]
        if any(
            pair.other_studies for pair in trials.pairs
        ):  # or small studies would all fill the first
            folds = [(own + k) % N_FOLDS for k, own in enumerate(folds)]
        splits += [[f == fold for f in folds] for fold in range(N_FOLDS)]
    return splits


def cross_fit(
    trials: Trials,
    settings: Settings,
    splits: list[Split],
    n_jobs: int | None,
    *,
    effects: bool = False,
) -> CrossFit:
    """Refit everything without each fold, and apply it to that fold."""
    results = run_all(
        partial(_fit_split, trials, settings, effects), splits, n_jobs, "Cross-fitting"
    )
    held, screened, converged = zip(*results, strict=True)
    return CrossFit(splits, list(screened), _assemble(trials, splits, held), converged.count(False))


def cross_fit_outcomes(
    trials: Trials,
    settings: Settings,
    splits: list[Split],
    screened: Sequence[Sequence[int]],
    n_jobs: int | None,
) -> HeldOut:
    """Out-of-fold outcomes and arm means alone, with the candidates screened in each split."""
    items = list(zip(splits, screened, strict=True))
    pieces = run_all(partial(_model_split, trials, settings), items, n_jobs, "Outcome models")
    return _assemble(trials, splits, pieces)


FEW_STUDIES = 3  # up to this many say little of the variation between studies
MAX_REFITS = 20  # more studies are left out a few at a time, so that the cost stays linear


def study_folds(trials: Trials) -> list[list[int]]:
    """The studies to leave out together. None takes all those of a pooled rule."""
    pooled = [pair.studies for pair in trials.pairs if pair.other_studies]
    studies = list(dict.fromkeys(k for own in pooled for k in own))
    folds = [studies[start::MAX_REFITS] for start in range(min(len(studies), MAX_REFITS))]
    for own in pooled:
        for fold in [fold for fold in folds if set(own) <= set(fold)]:
            fold.remove(own[0])
            folds.append([own[0]])
    return folds


def _without(trials: Trials, settings: Settings, fold: list[int]) -> tuple[dict[int, tuple], bool]:
    """By rule that is left, its choices and effects for the fold's patients; and convergence."""
    held = [np.full(len(study), k in fold) for k, study in enumerate(trials.studies)]
    kept = [k for k, pair in enumerate(trials.pairs) if not set(pair.studies) <= set(fold)]
    externals = range(len(trials.pairs), len(trials.pairs) + len(trials.externals))
    trials = replace(trials, pairs=tuple(trials.pairs[k] for k in kept))
    settings = settings.renumbered({old: new for new, old in enumerate([*kept, *externals])})
    fit = learn(trials.take([~mask for mask in held]), settings, effects=True)
    test = trials.take(held)
    plus = recommendations(fit, test)
    found = zip(
        plus, expected_effects(fit, test), joint_recommendations(fit, test) or plus, strict=True
    )
    return dict(zip(kept, found, strict=True)), fit.converged


def left_out(trials: Trials, settings: Settings, n_jobs: int | None) -> tuple[HeldOut, int]:
    """The pooled rules' results, as one repeat, and the number of refits that did not converge."""
    folds = study_folds(trials)
    results = run_all(partial(_without, trials, settings), folds, n_jobs, "Leaving studies out")
    sizes = [len(trials.patients_of(pair.studies)) for pair in trials.pairs]
    plus, effect, chosen = ([np.zeros((1, n), kind) for n in sizes] for kind in (bool, float, bool))
    for index in range(len(trials.pairs)):
        source = trials.population(index).source_study
        for fold, (found, _) in zip(folds, results, strict=True) if source is not None else ():
            for part, values in zip((plus, effect, chosen), found[index], strict=True):
                part[index][0, np.isin(np.asarray(source), fold)] = values
    return HeldOut([], [], plus, effect, chosen), sum(not converged for _, converged in results)
