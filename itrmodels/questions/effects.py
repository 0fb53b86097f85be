"""Each patient's expected treatment effect, and what drives each rule."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from itrmodels.effects.effect import Effect
from itrmodels.effects.linking import EffectModel
from itrmodels.formulas.design import spread
from itrmodels.learning.pipeline import fit_effects
from itrmodels.questions.recommendation import recommend
from itrmodels.scoring.proportions import ceiling
from itrmodels.trials.folds import at_most
from itrmodels.trials.threads import single_threaded
from itrmodels.validation.analysis import Analysis, ordered_index

_IMPORTANCE_ROWS, _SHUFFLES = 1000, 3


class Effects:
    """The questions that one analysis's effect model answers."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis

    @cached_property
    def models(self) -> list[Effect]:
        """Each rule's. Results that an earlier release saved without them get today's."""
        analysis, fit = self.analysis, self.analysis.fit
        if own := [rule.effect for rule in fit.rules if rule.effect]:
            return own
        with single_threaded():
            plan = replace(analysis.plan, kernel=fit.kernel)
            return fit_effects(EffectModel(analysis.complete, plan), plan, fit.repairs)

    def table(self, data: Any, study: Any, alpha: float) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper``, under a level for the rule if several."""
        analysis = self.analysis
        chosen = analysis.chosen(study)
        index, x, usable = analysis.terms_of(data, analysis.design_for(chosen))
        columns: dict[tuple, NDArray] = {}
        for k in chosen:
            plan, pair = analysis.plan, analysis.trials.pairs[k]
            estimate, se = (spread(f(x), usable) for f in (self.models[k], self.models[k].se))
            lower, upper = (estimate + ndtri(level) * se for level in (alpha / 2, 1 - alpha / 2))
            if top := ceiling(analysis.trials.studies[pair.study], plan):
                estimate, lower, upper = np.clip(
                    [estimate, lower, upper], *(np.array([-top, top]) - plan.price(pair))
                )
            found = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
            columns |= {(analysis.names[k], name): values for name, values in found.items()}
        names = ordered_index(list(columns), ["study", "quantity"])
        table = pd.DataFrame(np.transpose(list(columns.values())), index, names)
        return table if len(chosen) > 1 else table.droplevel(0, axis=1).rename_axis(columns=None)

    def recommend(self, decisions: pd.DataFrame, data: Any, indirect: bool) -> pd.DataFrame:
        """One arm for each patient, from every rule's ``decisions`` on ``data``."""
        analysis = self.analysis

        @cache  # most recommendations need no effects
        def terms() -> NDArray:
            return analysis.terms_of(data, analysis.design_for(analysis.chosen(None)))[1]

        def effects(rules: Sequence[int], patients: NDArray) -> NDArray:
            return np.array([self.models[k](terms()[patients]) for k in rules])

        return recommend(decisions, analysis.trials, analysis.recipe.arms, effects, indirect)


def importance(analysis: Analysis) -> pd.DataFrame:
    """Terms by rule: the share of each term in how much f(x) moves when one is shuffled."""
    columns, folding = [], analysis.folding
    for index, rule in enumerate(analysis.fit.rules):
        sample = analysis.sample(index)
        rows = at_most(_IMPORTANCE_ROWS, len(sample))
        x, mass = sample.patients.x[rows][:, folding.written], sample.mass[rows]
        rng = np.random.default_rng(0)
        orders = [rng.choice(len(x), len(x), p=mass / mass.sum()) for _ in range(_SHUFFLES)]
        fitted, change = rule.decision(folding.columns(x)), np.zeros(x.shape[1])
        for k, column in enumerate(np.eye(x.shape[1], dtype=bool)):
            shuffled = (folding.columns(np.where(column, x[order], x)) for order in orders)
            moved = [rule.decision(terms) - fitted for terms in shuffled]
            change[k] = np.sqrt(np.mean(np.square(moved) @ mass))
        columns.append(change / (change.sum() or 1.0))
    return pd.DataFrame(
        np.transpose(columns), pd.Index(analysis.design.written_names, name="term"), analysis.names
    )
