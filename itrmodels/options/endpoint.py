"""Checking the options that describe a secondary outcome."""

from typing import Any

from itrmodels import arguments
from itrmodels.options.model import ESTIMANDS
from itrmodels.trials.plan import Plan
from itrmodels.validation.question import Endpoint


def specify_endpoint(
    plan: Plan, outcome: Any, *, larger_is_better: Any, horizon: Any, estimand: Any
) -> Endpoint | None:
    """The secondary outcome, if there is one. Only that may differ from the model's settings."""
    direction = plan.direction
    if larger_is_better is not None:
        direction = 1 if arguments.flag("larger_is_better", larger_is_better) else -1
    horizon = arguments.positive_or_none("horizon", horizon)
    estimand = None if estimand is None else arguments.one_of("estimand", estimand, ESTIMANDS)
    if outcome is not None:
        return Endpoint(given=outcome, direction=direction, horizon=horizon, estimand=estimand)
    for name, value, own in (
        ("larger_is_better", direction, plan.direction),
        ("horizon", horizon, plan.horizon),
        ("estimand", estimand, plan.estimand),
    ):
        if value not in (None, own):
            raise ValueError(f"{name} is for a secondary outcome=; the model sets its own.")
    return None
