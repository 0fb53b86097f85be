"""Plain statements of how a fit and its evaluation were made."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from itrmodels.data.request import ONLY_STUDY
from itrmodels.learning.presets import PRESETS
from itrmodels.nuisance.estimators import unwrapped
from itrmodels.reporting.tables import confidence, decimals_for, fixed
from itrmodels.scoring.crossfit import N_FOLDS, N_REPEATS
from itrmodels.scoring.estimates import Estimates
from itrmodels.scoring.events import FEW_EVENTS
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.question import outcome_label

DEFINITIONS = (
    "Value is the mean outcome if patients follow the rule. Benefit compares the rule with "
    "giving each patient the other arm. Gain compares it with giving everyone one arm, and so "
    "shows whether tailoring helps. A positive benefit or gain favours the rule."
)


def outcome_line(label: str, direction: int) -> str:
    """The outcome and which way is good."""
    return f"{label} ({'larger' if direction > 0 else 'smaller'} is better)"


def where(preposition: str, name: object) -> str:
    """The study or rule that a sentence is about, unless it is the only one and has no name."""
    return "" if name == ONLY_STUDY else f" {preposition} {name}"


def amount(row: pd.Series, alpha: float) -> str:
    """An estimate and its interval."""
    decimals = max(decimals_for([row["se"]]) - 1, 0)
    estimate, lower, upper = (fixed(row[c], decimals) for c in ("estimate", "lower", "upper"))
    return f"{estimate} ({confidence(alpha)} CI {lower} to {upper})"


def model_outcome(analysis: Analysis) -> str:
    """The model's own outcome, and which way is good."""
    label, plan = analysis.recipe.request.outcome.label, analysis.plan
    return outcome_line(outcome_label(label, analysis.trials, plan), plan.direction)


def kernel_line(analysis: Analysis) -> str:
    """The class of rules and the penalty."""
    plan, kernel = analysis.plan, analysis.fit.kernel
    chosen = "; chosen from the data" * (plan.kernel == "auto")
    if kernel == "linear":
        penalties = {0.0: "ridge", 1.0: "lasso"}
        penalty = penalties.get(plan.l1_ratio, f"elastic net (l1_ratio {plan.l1_ratio:g})")
        return f"linear, {penalty} penalty{chosen}"
    terms = ", ".join(analysis.design.written_names)
    if kernel == "tree":
        return f"tree of depth at most {plan.max_depth} on {terms}"
    rank, trials = PRESETS[plan.preset].rank, analysis.trials
    sampled = rank.tolerance is None and max(p.size(trials) for p in trials.pairs) > rank.exact_rows
    approximate = f" ({rank.landmarks} Nystroem features)" * sampled
    if plan.l1_ratio:
        return f"Gaussian RBF kernel{approximate}, with terms selected (l1_ratio {plan.l1_ratio:g})"
    return f"Gaussian RBF kernel{approximate} on {terms}{chosen}"


def propensity_line(analysis: Analysis) -> str:
    """Where the propensities came from."""
    model, request = analysis.plan.propensity_model, analysis.recipe.request
    if model == "shares":
        return "each study's arm shares"
    if request.probability is not None:
        return f"known, from column {request.probability}"
    if isinstance(request.known_share, Mapping):
        shares = ", ".join(f"{p:g} in {study}" for study, p in request.known_share.items())
        return f"known, for the comparator: {shares}"
    if model == "known":
        return f"known, for the comparator: {request.known_share:g}"
    name = "logistic regression" if model == "logistic" else type(unwrapped(model)).__name__
    columns = ", ".join(analysis.recipe.propensity_design.columns)
    return f"cross-fitted {name} on {columns or 'no terms'}"


def outcome_model_line(analysis: Analysis) -> str:
    """The model behind the contrasts and the AIPW scores."""
    plan, terms = analysis.plan, analysis.recipe.outcome_design.columns
    two_valued = all(len(np.unique(study.y)) == 2 for study in analysis.complete.studies)
    is_linear = any(pair.others for pair in analysis.trials.pairs)
    is_linear |= any(d in analysis.trials.files for rule in analysis.fit.rules for d in rule.joined)
    kind = "logistic regression" if two_valued and not is_linear else "regression"
    if plan.outcome_model is None:
        joint = ", fitted jointly" * any(rule.joined for rule in analysis.fit.rules)
        adaptive = f"adaptive {kind}{joint}"
        return adaptive if plan.preset == "default" else f"linear; {adaptive} for evaluation"
    if plan.outcome_model == "mean":
        return "arm means"
    name = (
        f"linear {kind}"
        if plan.outcome_model == "linear"
        else type(unwrapped(plan.outcome_model)).__name__
    )
    return f"{name} on {', '.join(terms) or 'the terms of the rule'}"


def estimation_note(estimates: Estimates) -> str:
    """How value and benefit were estimated."""
    estimator = estimates.estimator.upper()
    errors = f"Standard errors bootstrap patients' scores ({estimates.n_boot} resamples)"
    if estimates.freedom is not None:
        errors = (
            "Standard errors are cluster-robust, with a small-sample correction and t intervals,"
        )
    if estimates.left_out:
        return (
            f"Estimated by {estimator}: each study is scored by rules fitted and tuned without it. "
            "Standard errors come from the variation between studies, with t intervals that are "
            "never narrower than if the studies did not differ."
        )
    if not estimates.cross_fitted:
        return (
            f"Estimated by {estimator}, for the fitted rules on new patients. {errors.rstrip(',')}."
        )
    return (
        f"Estimated by {estimator} with {N_FOLDS}-fold cross-fitting, repeated {N_REPEATS} times: "
        "each patient is scored by a rule fitted and tuned without them. "
        f"{errors} and add the variance between repeats."
    )


def probability_notes(estimates: Estimates) -> list[str]:
    """What the numbers are for a yes/no outcome, and where events are few."""
    if estimates.events is None:
        return []
    notes = ["A value is a probability, and a benefit or gain is a risk difference."] * bool(
        (estimates.events.bounded & ~estimates.events.is_time & ~estimates.events.is_value).any()
    )
    if estimates.events.few.any():
        caution = estimates.events.caution[estimates.events.few]
        where = dict.fromkeys(
            ", ".join(map(str, key[:-1])) for key in estimates.table.index[estimates.events.few]
        )
        notes.append(
            f"There are few events in {'; '.join(where)}: under {FEW_EVENTS} with the outcome, or "
            "without it, in an arm. Those intervals are exact or score intervals, not the estimate "
            "plus or minus two standard errors."
            + " Near that number, they lie between the two."
            * bool((caution < 1).any())
        )
    return notes
