"""Plain statements of how a fit and its evaluation were made."""

from collections.abc import Mapping

import numpy as np

from itrmodels.inference.analysis import Analysis
from itrmodels.inference.crossfit import N_FOLDS, N_REPEATS
from itrmodels.inference.evaluation import Estimates
from itrmodels.learning.kernels import EXACT_KERNEL_ROWS, NYSTROEM_LANDMARKS

DEFINITIONS = (
    "Value is the mean outcome if patients follow the rule. Benefit compares the rule with "
    "giving each patient the other arm. Gain compares it with giving everyone one arm, and so "
    "shows whether tailoring helps. A positive benefit or gain favours the rule."
)


def outcome_line(label: str, direction: int) -> str:
    """The outcome and which way is good."""
    return f"{label} ({'larger' if direction > 0 else 'smaller'} is better)"


def is_binary(analysis: Analysis) -> bool:
    """Whether the outcome is coded 0 and 1."""
    return all(np.isin(study.y, (0, 1)).all() for study in analysis.trials.studies)


def kernel_line(analysis: Analysis) -> str:
    """The class of rules and the penalty."""
    plan = analysis.plan
    if plan.kernel == "linear":
        penalty = {0.0: "ridge", 1.0: "lasso"}.get(
            plan.l1_ratio, f"elastic net (l1_ratio {plan.l1_ratio:g})"
        )
        return f"linear, {penalty} penalty"
    trials = analysis.trials
    largest = max(pair.size(trials) for pair in trials.pairs)
    approximate = (
        f" ({NYSTROEM_LANDMARKS} Nystroem features)" if largest > EXACT_KERNEL_ROWS else ""
    )
    return f"Gaussian RBF kernel{approximate} on {', '.join(analysis.design.names)}"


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
    name = "logistic regression" if model == "logistic" else type(model).__name__
    columns = ", ".join(analysis.recipe.propensity_design.columns)
    return f"cross-fitted {name} on {columns or 'no terms'}"


def outcome_model_line(analysis: Analysis) -> str:
    """The model behind the contrasts and the AIPW scores."""
    plan, terms = analysis.plan, analysis.recipe.outcome_design.columns
    two_valued = all(len(np.unique(study.y)) == 2 for study in analysis.trials.studies)
    kind = "logistic regression" if two_valued else "regression"
    if plan.outcome_model is None:
        adaptive = f"adaptive {kind}"
        return adaptive if plan.preset == "default" else f"linear; {adaptive} for evaluation"
    if plan.outcome_model == "mean":
        return "arm means"
    name = f"linear {kind}" if plan.outcome_model == "linear" else type(plan.outcome_model).__name__
    return f"{name} on {', '.join(terms) or 'the terms of the rule'}"


def estimation_note(estimates: Estimates) -> str:
    """How value and benefit were estimated."""
    estimator = estimates.estimator.upper()
    errors = f"Standard errors bootstrap patients' scores ({estimates.n_boot} resamples)"
    if not estimates.cross_fitted:
        return f"Estimated by {estimator}, for the fitted rules on new patients. {errors}."
    return (
        f"Estimated by {estimator} with {N_FOLDS}-fold cross-fitting, repeated {N_REPEATS} times: "
        "each patient is scored by a rule fitted and tuned without them. "
        f"{errors} and add the variance between repeats."
    )


def verdicts(analysis: Analysis, estimates: Estimates, alpha: float) -> list[tuple[bool, str]]:
    """For each rule, whether it clearly beats both single arms, and a sentence that says so."""
    table, found = estimates.with_intervals(alpha), []
    for index, name in enumerate(analysis.names):
        gains = {arm: table.loc[(name, f"gain[{arm}]")] for arm in analysis.arms(index)}
        doubtful = [arm for arm, gain in gains.items() if not gain["lower"] > 0]
        best = min(doubtful or gains, key=lambda arm: gains[arm]["estimate"])
        if not doubtful:
            sentence = (
                "is better than giving everyone either arm: both gains' intervals are above 0"
            )
        else:
            where = "is below" if gains[best]["upper"] < 0 else "includes"
            sentence = (
                f"is not clearly better than the best single arm: the interval for its gain over "
                f"giving everyone {best} {where} 0"
            )
        found.append((not doubtful, f"The rule for {name} {sentence}."))
    return found
