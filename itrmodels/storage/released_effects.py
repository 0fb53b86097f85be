"""The effect models that releases 0.2.0 and 0.3.0 pickled, as today's objects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels._cate.effect import Residuals
from itrmodels._cate.prediction import GRID, ArmMeans, Identity, InverseLink, Tabulated
from itrmodels.nuisance.outcome import AdaptiveModel
from itrmodels.trials.folds import at_most


class Retired:
    """Holds the attributes of a class that no longer exists, until they have been converted."""


@dataclass(frozen=True)
class Averaged(AdaptiveModel):
    """0.3.0's mean of the models that took each of three or more arms as the comparator.

    Each of ``others`` has, for the minus and the plus arm, a model and that arm's side in it.
    """

    others: tuple[tuple[tuple[AdaptiveModel, int], ...], ...] = ()

    def _means(self, x: NDArray) -> NDArray:
        total = super()._means(x)
        for sides in self.others:
            total += np.column_stack([model._means(x)[:, side] for model, side in sides])
        return total / (1 + len(self.others))


@dataclass(frozen=True, kw_only=True)
class ReleasedMeans(ArmMeans):
    """Its contrasts are exactly those of the ``released`` model."""

    released: AdaptiveModel

    def contrast(self, x: NDArray) -> NDArray:
        return self.released.unit * (self.released._means(x) @ [-1, 1])


def converted_effect(state: dict[str, Any]) -> dict[str, Any]:
    """Today's attributes of an ``Effect``.

    0.2.0 multiplied the posterior SD by ``widening``, and kept any allowance for lack of fit.
    """
    if "doubt" not in state:
        return state
    model, widening, rule = state["model"], state.get("widening", 1.0), state.get("rule", 0)
    helped = getattr(state.get("joint"), "helped", None) or {}
    prognosis = state.get("prognosis")
    converted = {
        "model": _converted_model(model, widening),
        "adjustment_variance": widening**2 * state["doubt"] + state.get("_misfit", 0.0),
        "residuals": prognosis and _residuals(model, prognosis, rule),
        "second_outcome": helped.get(rule),
    }
    kept = ("direction", "adjustment", "filler", "price")
    return converted | {name: state[name] for name in kept if name in state}


def _converted_model(model: Any, widening: float) -> ReleasedMeans:
    terms, position = np.unique(model.term, return_inverse=True)
    by_term = model.by_arm[:, :, None] * np.eye(len(terms))[position]  # (arm, coefficient, term)
    mean_and_difference = np.tensordot([[0.5, 0.5], [-1, 1]], by_term, 1)
    root = widening * (model.posterior.root @ mean_and_difference).swapaxes(0, 1)
    link: InverseLink = Identity(model.origin, model.unit)
    if model.binary:
        link = Tabulated(GRID, np.tile(model.origin + model.unit * expit(GRID), (2, 1)))
    return ReleasedMeans(
        basis=model.basis,
        terms=terms,
        coef=model.posterior.coef @ by_term,
        link=link,
        roots={(id(model.posterior), None): root},  # the rules of one study had one posterior
        unused_variance=widening**2 * model.spare,
        released=model,
    )


def _residuals(model: AdaptiveModel, prognosis: Any, rule: int) -> Residuals:
    rows = prognosis.rows
    plus = rows.arm == len(rows.rules)
    kept = np.flatnonzero(plus | (rows.arm == rows.rules.index(rule)))
    kept = kept[at_most(10_000, len(kept))]
    plus, precision = plus[kept], prognosis.precision[kept]
    unblocked = np.average((rows.weight * prognosis.residual**2)[kept], weights=precision)
    precision = precision / max(prognosis.design_effect, unblocked, 1e-12)
    linear = (model.by_arm * model.posterior.coef) @ model.basis(rows.x[kept], model.term)
    residual = prognosis.working[kept] - np.where(plus, linear[1], linear[0])
    code = plus - np.average(plus, weights=precision)
    return Residuals(rows.x[kept], precision * code * residual, precision * code**2)
