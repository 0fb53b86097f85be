"""What a rule within a budget is judged against: the same budget, spent by drawing lots."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.scoring.estimates import limits
from itrmodels.scoring.holdout import HeldOut
from itrmodels.scoring.labels import Label
from itrmodels.scoring.scores import RULE, Cohort, Quantity
from itrmodels.scoring.variance import Precise, measure
from itrmodels.validation.analysis import Analysis


class Lotteries:
    """By the name of each rule or choice that a budget limits, its gains over some lotteries."""

    def __init__(self, analysis: Analysis, held: HeldOut) -> None:
        trials, plan, recipe = analysis.trials, analysis.plan, analysis.recipe
        self._gains: dict[Any, tuple[list[str], Precise]] = {}
        for k, (name, pair) in enumerate(zip(recipe.rule_names, trials.pairs, strict=True)):
            cohort = Cohort.of_rule(trials, k, held, plan, recipe.arms)
            self._add(name, cohort, plan.shares(pair), recipe.arms)
        for name, studies in recipe.layouts.items():
            if len(trials.rules_of(studies[0])) > 1:
                cohort = Cohort.of_studies(trials, studies, held, plan, recipe.arms)
                self._add(name, cohort, [plan.budget.get(a, 1.0) for a in cohort.arms], recipe.arms)

    def _add(self, name: Any, cohort: Cohort, most: Sequence[float], labels: Sequence[Any]) -> None:
        if min(most) == 1:
            return
        masses = np.broadcast_to(cohort.mass, cohort.policies.shape[:2])
        others = np.zeros(cohort.policies.shape[2] - len(most))  # the arms' policies come last

        def gains(lotteries: NDArray) -> Precise:
            own = (Quantity(Label("gain"), RULE, lottery=(*others, *row)) for row in lotteries)
            return measure(replace(cohort, quantities=tuple(own)), masses, True, None, 0)

        lotteries = _lotteries(np.array(most), np.argsort(gains(np.eye(len(most))).estimate))
        arms = [labels[arm] for arm in cohort.arms]
        self._gains[name] = [_described(row, arms) for row in lotteries], gains(lotteries)

    def table(self, name: Any, alpha: float) -> pd.DataFrame | None:
        """The gains, indexed by what each lottery gives; None where no budget applies."""
        if name not in self._gains:
            return None
        return limits(self._gains[name][1], alpha).set_axis(self._gains[name][0])


def _lotteries(most: NDArray, best_first: NDArray) -> NDArray:
    """The arms' shares if one is given as far as it may be, and then the best of the others."""
    found = np.zeros((len(most), len(most)))
    for first, shares in enumerate(found):
        for arm in dict.fromkeys([first, *best_first]):
            shares[arm] = min(most[arm], 1 - shares.sum())
    return np.unique(found.round(9), axis=0)


def _described(shares: NDArray, arms: Sequence[Any]) -> str:
    if shares.max() == 1:
        return f"everyone {arms[int(shares.argmax())]}"
    *parts, last = (f"{arms[k]} to {100 * shares[k]:.3g}%" for k in np.argsort(shares) if shares[k])
    return f"{', '.join(parts)} and {last} at random"
