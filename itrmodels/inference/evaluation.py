"""Value, benefit and their standard errors, on patients whom the rule did not see."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from itrmodels.data.extras import named_or_given
from itrmodels.data.newdata import new_trials
from itrmodels.exceptions import ConvergenceWarning, MissingDataWarning, listing, warn
from itrmodels.formulas.columns import Column, refuse_confusable
from itrmodels.inference import scores
from itrmodels.inference.analysis import Analysis, ordered_index
from itrmodels.inference.crossfit import (
    N_FOLDS,
    N_REPEATS,
    CrossFit,
    cross_fit,
    cross_fit_means,
    fold_splits,
)
from itrmodels.inference.holdout import (
    MIN_OBSERVED,
    apply_fit,
    has_outcomes,
    with_outcome,
)
from itrmodels.inference.overlap import check_overlap
from itrmodels.nuisance.weighting import with_weights
from itrmodels.trials.sample import Sample
from itrmodels.trials.study import Trials
from itrmodels.trials.threads import single_threaded

MISSING_GROUP = "(missing)"
_MAX_GROUPS = 30


@dataclass(frozen=True)
class Question:
    """What to evaluate, and how."""

    outcome: Any
    by: Any
    estimator: str
    direction: int
    n_boot: int
    seed: int


@dataclass(frozen=True)
class Estimates:
    """``table`` has ``estimate`` and ``se``; ``nobs`` counts observed outcomes."""

    table: pd.DataFrame
    nobs: pd.Series
    outcome: str
    direction: int
    estimator: str
    n_boot: int
    cross_fitted: bool
    notes: tuple[str, ...]

    def with_intervals(self, alpha: float) -> pd.DataFrame:
        """Add normal intervals and two-sided p-values against zero."""
        estimate, se = self.table["estimate"], self.table["se"]
        half = special.ndtri(1 - alpha / 2) * se
        z = (estimate / se).mask(estimate == 0, 0.0)
        pvalue = 2 * special.ndtr(-z.abs())
        return self.table.assign(lower=estimate - half, upper=estimate + half, pvalue=pvalue)


class Evaluator:
    """Evaluates one analysis, keeping the last cross-fit for further outcomes and subgroups."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._last: tuple[int, CrossFit] | None = None

    def cross_fitted(self, question: Question, n_jobs: int | None) -> Estimates:
        """Score rules refitted without each fold of the training data."""
        analysis = self.analysis
        trials, frame = analysis.trials, analysis.dataset.frame
        analysis.dataset.require_patients(trials, N_FOLDS, f"{N_FOLDS}-fold cross-fitting")
        outcome, groups = _read_columns(analysis, frame, trials, question)
        if self._last is None or self._last[0] != question.seed:
            self._last = question.seed, cross_fit(trials, analysis.plan, question.seed, n_jobs)
        done, notes = self._last[1], []
        if done.unconverged:
            notes.append(f"{done.unconverged} of {N_FOLDS * N_REPEATS} refits did not converge.")
            warn(notes[0], ConvergenceWarning)
        means = done.means
        if outcome is not None:
            trials = with_outcome(trials, outcome.numbers())
            means = cross_fit_means(trials, analysis.plan, done.splits, done.screened, n_jobs)
        return _tabulate(analysis, trials, done.plus, means, outcome, groups, question, notes)

    def on_new_patients(self, data: Any, question: Question) -> Estimates:
        """Score the fitted rules on other patients."""
        analysis, plan = self.analysis, self.analysis.plan
        frame, test, dropped = new_trials(analysis.dataset, data)
        outcome, groups = _read_columns(analysis, frame, test, question)
        test = with_weights(test, plan)
        notes = [dropped] * bool(dropped) + check_overlap(test, plan, analysis.recipe)
        if outcome is None:
            means = [h.means[None] for h in apply_fit(analysis.fit, analysis.trials, test, plan)]
        else:
            test = with_outcome(test, outcome.numbers())
            # The training data may lack this outcome, so its model is cross-fitted here.
            splits = fold_splits(test, question.seed, 1)
            means = cross_fit_means(test, plan, splits, [analysis.fit.screened] * N_FOLDS, 1)
        plus = [chosen[None] for chosen in analysis.fit.recommends_plus(test)]
        return _tabulate(analysis, test, plus, means, outcome, groups, question, notes)


def _read_columns(
    analysis: Analysis, frame: pd.DataFrame, trials: Trials, question: Question
) -> tuple[Column | None, dict[Any, NDArray] | None]:
    """The secondary outcome, and a mask of the frame's rows for each subgroup."""
    outcome = (
        None if question.outcome is None else named_or_given(frame, question.outcome, "outcome")
    )
    if question.by is None:
        return outcome, None
    by = named_or_given(frame, question.by, "by")
    if by.name in (analysis.recipe.request.treatment, analysis.recipe.request.outcome.label):
        raise ValueError(f"by={by.name!r} is not known before treatment. Use a baseline column.")
    levels = by.take(np.concatenate([study.row for study in trials.studies])).levels()
    if len(levels) > _MAX_GROUPS:
        raise ValueError(
            f"by={by.name!r} has {len(levels)} values ({listing(levels, 3)}), and the limit is "
            f"{_MAX_GROUPS}. Group it first, as with pandas.cut."
        )
    refuse_confusable(by.name, levels)
    codes = by.codes(levels)
    return outcome, {level: codes == k for k, level in enumerate(levels)} | {
        MISSING_GROUP: by.missing
    }


def missing_outcome_notes(trials: Trials, names: Sequence[Any], outcome: Any) -> list[str]:
    """Warn of missing outcomes by rule, and refuse if no rule has enough."""
    samples = {
        name: Sample.of(trials, pair)
        for name, pair in zip(names, trials.pairs, strict=True)
        if len(trials.studies[pair.study])
    }
    usable = [name for name, sample in samples.items() if has_outcomes(sample, MIN_OBSERVED)]
    if not usable:
        raise ValueError(
            f"The outcome {outcome!r} has fewer than {MIN_OBSERVED} values in an arm of "
            "every study."
        )
    counts = [
        f"{gaps} of {len(sample)} in {name!r}" + ("" if name in usable else " (not evaluated)")
        for name, sample in samples.items()
        if (gaps := np.isnan(sample.patients.y).sum())
    ]
    if not counts:
        return []
    note = (
        f"The outcome {outcome!r} is missing for {', '.join(counts)}. Missing outcomes are assumed "
        "to be like the observed ones in the same arm."
    )
    warn(note, MissingDataWarning)
    return [note]


def _tabulate(
    analysis: Analysis,
    trials: Trials,
    plus: list[NDArray],
    means: list[NDArray],
    outcome: Column | None,
    groups: dict[Any, NDArray] | None,
    question: Question,
    notes: list[str],
) -> Estimates:
    label = analysis.recipe.request.outcome.label if outcome is None else str(outcome.name)
    if outcome is not None:
        notes += missing_outcome_notes(trials, analysis.names, label)
    rows, nobs, too_small = {}, {}, []
    for index, (name, pair) in enumerate(zip(analysis.names, trials.pairs, strict=True)):
        if not len(trials.studies[pair.study]):
            continue
        sample = Sample.of(trials, pair)
        if outcome is not None and not has_outcomes(sample, MIN_OBSERVED):
            continue
        parts = {(name, g): mask[sample.patients.row] for g, mask in (groups or {}).items()}
        for key, mask in (parts or {(name,): np.ones(len(sample), dtype=bool)}).items():
            if not mask.any():
                continue
            part = sample.take(mask)
            nobs[key] = int((~np.isnan(part.patients.y)).sum())
            found = np.full((scores.N_QUANTITIES, 2), np.nan)
            if groups is None or has_outcomes(part, MIN_OBSERVED):
                held = plus[index][:, mask], means[index][:, mask]
                found = _estimate(part, *held, part.mass.sum() / len(sample), analysis, question)
            else:
                too_small.append(f"{key[1]!r} in {name!r}")
            for quantity, row in zip(
                scores.quantity_names(*analysis.arms(index)), found, strict=True
            ):
                rows[(*key, quantity)] = row
    if too_small:
        notes.append(
            f"Not estimated, with fewer than {MIN_OBSERVED} outcomes in an arm: "
            f"{', '.join(too_small)}."
        )
        warn(notes[-1], MissingDataWarning)
    levels = ["study", "group"] if groups else ["study"]
    table = pd.DataFrame(
        rows.values(), ordered_index(list(rows), [*levels, "quantity"]), ["estimate", "se"]
    )
    counts = pd.Series(nobs.values(), ordered_index(list(nobs), levels), name="nobs")
    options = question.direction, question.estimator, question.n_boot
    return Estimates(table, counts, label, *options, len(plus[0]) > 1, tuple(notes))


def _estimate(
    sample: Sample,
    plus: NDArray,
    means: NDArray,
    share: float,
    analysis: Analysis,
    question: Question,
) -> NDArray:
    """Estimates and standard errors as two columns, for this ``share`` of the population."""
    direction, target = question.direction, analysis.plan.target
    with single_threaded():
        repeats = [
            scores.estimate(sample, p, m if question.estimator == "aipw" else None, direction)
            for p, m in zip(plus, means, strict=True)
        ]
        estimates = np.array([estimate for estimate, _ in repeats])
        centered = np.hstack([patients for _, patients in repeats])
        rng = np.random.default_rng(question.seed)
        variance = scores.bootstrap_variance(centered, question.n_boot, rng)
    variance = variance.reshape(estimates.shape).mean(axis=0)
    if len(repeats) > 1:
        variance += estimates.var(axis=0, ddof=1)
    if target is not None:  # the target frame is itself a sample
        size = len(target) * share
        variance += scores.modelled_variance(sample, plus[0], means[0], direction) / size
    return np.column_stack([estimates.mean(axis=0), np.sqrt(variance)])
