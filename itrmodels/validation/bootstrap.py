"""The refit bootstrap."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from itrmodels.exceptions import ResamplingWarning, warn
from itrmodels.learning.pipeline import learn
from itrmodels.nuisance.weighting import with_weights
from itrmodels.scoring.events import Events
from itrmodels.scoring.holdout import HeldOut, apply_fit, recommendations
from itrmodels.scoring.parallel import run_all
from itrmodels.scoring.scores import Cohort, once
from itrmodels.solving.kernels import Decision
from itrmodels.trials.folds import shuffled_strata, units
from itrmodels.trials.plan import Plan
from itrmodels.trials.study import Study, Trials
from itrmodels.validation.analysis import Analysis


@dataclass(frozen=True)
class Replicate:
    """One refit. ``sizes`` is each rule's root mean square f(x) over all its patients."""

    decisions: list[Decision]
    screened: tuple[int, ...]
    sizes: NDArray
    estimates: NDArray


@dataclass(frozen=True)
class Replicates:
    """The refits that worked, by number, and the cause for each that did not."""

    done: dict[int, Replicate]
    failures: dict[int, str]
    retuned: bool

    @property
    def failure_note(self) -> str:
        """The count and causes of failures, or an empty text."""
        if not self.failures:
            return ""
        causes = Counter(self.failures.values()).most_common(3)
        return (
            f"{len(self.failures)} of {len(self.done) + len(self.failures)} bootstrap replicates "
            f"failed and are left out: {'; '.join(f'{cause} ({n})' for cause, n in causes)}."
        )


def resample_counts(study: Study, rng: np.random.Generator) -> NDArray:
    """How often each patient is drawn. Each arm keeps its number of patients, or of groups."""
    unit, strata = units(study.arm, study.group)
    drawn = [rng.choice(rows, len(rows)) for rows in shuffled_strata(strata, rng)]
    return np.bincount(np.concatenate(drawn), minlength=len(strata))[unit]


def rule_sizes(decisions: list[Decision], trials: Trials) -> NDArray:
    """Each rule's root mean square f(x) over its patients."""
    pairs = zip(decisions, trials.pairs, strict=True)
    return np.sqrt([np.mean(f(pair.patients(trials).x) ** 2) for f, pair in pairs])


def _refit(trials: Trials, plan: Plan, seed: tuple[int, int]) -> Replicate:
    rng = np.random.default_rng(seed)
    counts = [resample_counts(study, rng) for study in trials.studies]
    # A patient's copies are one row with a weight, so no fold can separate them.
    repeated = [
        replace(s, weight=s.weight * c) for s, c in zip(trials.studies, counts, strict=True)
    ]
    in_bag = replace(trials, studies=tuple(repeated)).take([c > 0 for c in counts])
    in_bag, out_of_bag = with_weights(in_bag, plan), trials.take([c == 0 for c in counts])
    fit = learn(in_bag, plan)
    if not fit.converged:
        raise ValueError("the optimizer did not converge")
    if any(len(np.unique(pair.patients(out_of_bag).arm)) < 2 for pair in trials.pairs):
        raise ValueError("an arm had no out-of-bag patients")
    held, labels = once(apply_fit(fit, in_bag, out_of_bag, plan)), range(trials.n_arms)
    estimates = [
        Cohort.of_rule(out_of_bag, k, held, plan, labels).estimate() for k in range(len(fit.rules))
    ]
    decisions = [rule.decision for rule in fit.rules]
    sizes = rule_sizes(decisions, trials.with_candidates(fit.screened))
    return Replicate(decisions, fit.screened, sizes, np.array(estimates))


def _refit_or_cause(trials: Trials, plan: Plan, seed: tuple[int, int]) -> Replicate | str:
    try:
        return _refit(trials, plan, seed)
    except Exception as error:  # a user's estimator may raise anything; the caller reports it
        return f"{type(error).__name__}: {error}"


def refit_bootstrap(
    analysis: Analysis, n_boot: int, retune: bool, seed: int, n_jobs: int | None
) -> Replicates:
    """Refit on resamples drawn within study and arm, and score on the patients left out."""
    plan = analysis.plan if retune else analysis.fit.freeze(analysis.plan)
    task = partial(_refit_or_cause, analysis.trials, plan)
    results = dict(
        enumerate(run_all(task, [(seed, b) for b in range(n_boot)], n_jobs, "Bootstrap"))
    )
    replicates = Replicates(
        {b: result for b, result in results.items() if isinstance(result, Replicate)},
        {b: result for b, result in results.items() if isinstance(result, str)},
        retune,
    )
    if len(replicates.done) < 2:
        raise ValueError(f"{replicates.failure_note} Too few remain for a standard error.")
    if replicates.failures:
        warn(replicates.failure_note, ResamplingWarning)
    return replicates


def scaled_coefficients(analysis: Analysis, replicates: Replicates) -> NDArray:
    """(replicate, rule, term) coefficients, each refit scaled to the fitted rule's size.

    The terms are the fitted rule's; one that a refit's screen passed over is 0.
    """
    fit, fixed = analysis.fit, len(analysis.recipe.design.names)
    decisions = [rule.decision for rule in fit.rules]
    sizes = rule_sizes(decisions, analysis.trials.with_candidates(fit.screened))
    shape = (
        len(replicates.done),
        len(decisions),
        1 + fixed + len(analysis.recipe.request.candidates),
    )
    draws = np.zeros(shape)
    for draw, replicate in zip(draws, replicates.done.values(), strict=True):
        columns = [*range(1 + fixed), *(1 + fixed + k for k in replicate.screened)]
        draw[:, columns] = [np.r_[f.intercept, f.coef] for f in replicate.decisions]
        draw *= (sizes / np.where(replicate.sizes > 0, replicate.sizes, 1))[:, None]
    fitted = [*range(1 + fixed), *(1 + fixed + k for k in fit.screened)]
    return analysis.folding.coefficients(draws[:, :, fitted])


def count_events(analysis: Analysis, variance: NDArray) -> Events:
    """The events behind the fitted rules' quantities, which have this (rule, quantity) variance."""
    trials, plan, parts = analysis.trials, analysis.plan, []
    means = [np.zeros((len(trials.of(pair.studies)), 2)) for pair in trials.pairs]
    y = [study.y for study in analysis.complete.studies]
    held = once(HeldOut(y, means, recommendations(analysis.fit, trials)))
    for index, own in enumerate(variance):
        cohort = Cohort.of_rule(trials, index, held, plan, analysis.recipe.arms)
        parts.append(Events.count(cohort, cohort.mass[None], plan, own))
    return Events.joined(parts)
