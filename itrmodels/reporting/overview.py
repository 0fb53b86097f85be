"""Everything that a summary reports beyond the fit itself."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from itrmodels._meta.averages import Averages
from itrmodels.reporting.findings.shares import Mismatch
from itrmodels.scoring.estimates import Estimates
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.lottery import Lotteries
from itrmodels.validation.without import Without


@dataclass(frozen=True)
class Overview:
    """The default evaluation, the average effects, and what the options did.

    ``shares`` has the share of patients given each arm, by the name of each rule and of each
    choice among more arms. ``drivers`` has how much each covariate counts in those choices, and
    ``joint`` evaluates them. ``similarity`` is there if the rules were fitted with a joint model.
    ``mismatches`` has the shares that reweighting toward a target gets wrong.
    ``curved`` has the clear gains from a curved rule, by rule.
    ``competing`` has each study's chances of not having the competing event, if there is one.
    """

    estimates: Estimates
    averages: Averages
    shares: dict[Any, dict[Any, float]]
    drivers: pd.DataFrame
    mismatches: dict[Any, Mismatch]
    joint: Estimates | None
    similarity: pd.DataFrame | None
    curved: dict[int, float]
    competing: Estimates | None
    lotteries: Lotteries | None
    fair: Without | None
    auxiliary: Without | None


def multi_arm_studies(analysis: Analysis) -> list:
    """The names of the studies with more than two arms."""
    layouts = analysis.recipe.layouts.items()
    return [name for name, (k, *_) in layouts if len(analysis.trials.rules_of(k)) > 1]


def decision_names(analysis: Analysis) -> list:
    """What findings are about: each study, or else each pooled rule and choice among arms."""
    recipe = analysis.recipe
    pooled = [*recipe.rule_names, *multi_arm_studies(analysis)]
    return pooled if analysis.plan.pool else list(recipe.studies)
