"""What the release that made a fit decides about the questions asked of it."""

from itrmodels.trials.plan import Plan


def keeps_early_scoring(plan: Plan) -> bool:
    """Whether the fit is from a release whose stored results a fresh evaluation must still match.

    Those scored a rule on its two arms' patients alone, and 0.1.0 stored no results for the others.
    They counted no censored patient toward the events, changed intervals at one step, and scored
    new patients by the training patients' models as they stood.
    """
    return plan.version in ("0.1.0", "0.2.0")


def lacks_study_levels(plan: Plan) -> bool:
    """Whether the fit is from a release whose effect model may not know the outcome's level.

    Those fitted the outcome less each pooled study's mean, and less the user's outcome model.
    """
    is_early = plan.version in ("0.1.0", "0.2.0", "0.3.0")
    return is_early and (plan.pool or plan.outcome_model is not None)
