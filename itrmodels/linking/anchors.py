"""Among three arms or more, the mean of the models that take each in turn as the comparator.

The priors are on contrasts with the comparator, so any one model depends on which arm that is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from itrmodels.effects.joint import Joint
from itrmodels.effects.rows import Rows
from itrmodels.nuisance.outcome import AdaptiveModel

MAX_ARMS = 5  # each arm costs a fit


@dataclass(frozen=True)
class Averaged(AdaptiveModel):
    """A model whose means are averaged with those of ``others``. Its errors stay its own.

    Each of those has, for the minus and for the plus arm, a model and the side that the arm is on.
    """

    others: tuple[tuple[tuple[AdaptiveModel, int], ...], ...] = ()

    def _means(self, x: NDArray) -> NDArray:
        total = super()._means(x)
        for sides in self.others:
            means = {id(model): model for model, _ in sides}
            found = {key: model._means(x) for key, model in means.items()}
            for place, (model, side) in enumerate(sides):
                total[:, place] += found[id(model)][:, side]
        return total / (1 + len(self.others))


def over_anchors(joint: Joint, rows: Sequence[Rows], fit: Callable[[list[Rows]], Joint]) -> Joint:
    """``joint``, which is the ``fit`` of these studies of the same arms, with averaged models."""
    count = len(rows[0].rules)
    if not 2 < count + 1 <= MAX_ARMS:
        return joint
    turned = [fit([own.anchored(arm) for own in rows]).models for arm in range(count)]
    models: dict[int, AdaptiveModel] = {}
    for own in rows:
        for place, rule in enumerate(own.rules):
            # The rule of the arm that is the anchor has the plus arm as its minus arm.
            others = tuple(
                ((fitted[rule], int(anchor == place)), (fitted[own.rules[anchor]], 0))
                for anchor, fitted in enumerate(turned)
            )
            models[rule] = Averaged(**vars(joint.models[rule]), others=others)
    return replace(joint, models=models)
