"""Which release's scoring a fit gets."""

from itrmodels.trials.plan import Plan


def keeps_early_scoring(plan: Plan) -> bool:
    """Whether the fit is from a release whose stored results a fresh evaluation must still match.

    Those scored a rule on its two arms' patients alone, and 0.1.0 stored no results for the others.
    They counted no censored patient toward the events, changed intervals at one step, and scored
    new patients by the training patients' models as they stood.
    """
    return plan.version in ("0.1.0", "0.2.0")
