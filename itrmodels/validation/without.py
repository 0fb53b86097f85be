"""What an option did for the rules: the same cross-fitting, with it and without it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.scoring.crossfit import CrossFit, cross_fit
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.labels import Label
from itrmodels.scoring.scores import RULE, Cohort, Quantity
from itrmodels.scoring.variance import Precise, measure
from itrmodels.validation.analysis import Analysis

EVERYONE = None


class Without:
    """The rules beside those that the plan would give with one ``option`` off.

    Both are scored with the same outcome model, in everyone and in each subgroup of ``fair``.
    """

    def __init__(self, analysis: Analysis, done: CrossFit, option: str) -> None:
        trials, plan = analysis.trials, analysis.plan
        off: dict[str, Any] = {option: False}
        other = cross_fit(trials, replace(plan, **off), done.splits, 1).held.plus
        self._found: dict[tuple[int, int | None], Precise] = {}
        for index in range(len(trials.pairs)):
            cohort = Cohort.of_rule(trials, index, done.held, plan, analysis.recipe.arms)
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
