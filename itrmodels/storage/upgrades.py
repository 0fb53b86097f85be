"""From the attributes that earlier releases pickled to today's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from itrmodels.data.frames import NamedColumns
from itrmodels.learning import joining
from itrmodels.regression.steps import Step
from itrmodels.regression.thresholds import Condition
from itrmodels.storage.released_averages import converted_averages
from itrmodels.storage.released_effects import converted_effect
from itrmodels.trials.family import Family

State = dict[str, Any]


def find(path: str) -> Any:
    """A class of this package, which may be in a stage that this one cannot import."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"itrmodels.{module}"), name)


def _without(state: State, *names: str) -> State:
    return {name: value for name, value in state.items() if name not in names}


def _plan(state: State) -> State:
    if "apart" in state:
        return state
    state = {"version": "0.1.0", "cost": {}, "budget": {}} | _without(state, "wants_effects")
    return state | joining.read_grids(state["kappa_cross"])


def _study(state: State) -> State:
    """Until 0.4.0, the outcome's family was read from each study's own values."""
    if "family" in state:
        return state
    return state | {"family": Family.of(state["y"], state.get("event"))}


def _trials(state: State) -> State:
    studies = state["studies"]
    if len({study.family for study in studies}) < 2:
        return state
    family = Family.of(np.concatenate([study.y for study in studies]), studies[0].event)
    return state | {"studies": tuple(replace(study, family=family) for study in studies)}


def _learner(state: State) -> State:
    """Until 0.4.0, the columns' names were the argument of a function."""
    if not isinstance(state["named"], partial):
        return state
    return state | {"named": NamedColumns(*state["named"].args)}


def _events(state: State) -> State:
    """Until 0.4.0, every bounded outcome started at 0."""
    return {"floor": np.zeros_like(state["ceiling"])} | state


def _basis(state: State) -> State:
    """Each box, of two sharp conditions, becomes a step."""
    if state.get("boxes") is None:
        return _without(state, "boxes")

    def condition(column: int, cut: float, above: bool) -> Condition:
        knots = [cut, np.nextafter(cut, np.inf)] if np.isfinite(cut) else [0.0, 1.0]
        return Condition(int(column), np.array(knots), 1.0 * (np.greater(knots, cut) == above))

    boxes = zip(*(part.T for part in state["boxes"]), strict=True)
    steps = tuple(Step(tuple(map(condition, *box)), 1.0) for box in boxes)
    return _without(state, "boxes") | {"steps": steps}


def _rule(state: State) -> State:
    """0.2.0 kept the joint model on the rule, and marked its donors by their ``kappa_cross``."""
    if (joint := state.get("joint")) is None:
        return _without(state, "joint")
    crosses = state["kappa_cross"]
    return _without(state, "joint") | {
        "joined": tuple(
            donor for donor, value in crosses.items() if value and donor in joint.models
        ),
        "kappa_cross": {donor: joining.pull(value) for donor, value in crosses.items()},
    }


def _evaluator(state: State) -> State:
    """0.1.0 kept one cross-fit, with results only for the patients of each rule's two arms."""
    if "_last" not in state:
        return state
    done, trials = {}, state["analysis"].trials
    if state["_last"] is not None:
        seed, old = state["_last"]

        def padded(array: np.ndarray, pair: Any) -> np.ndarray:
            members = pair.members(trials.studies[pair.study])
            whole = np.zeros((len(array), len(members), *array.shape[2:]), dtype=array.dtype)
            whole[:, members] = array
            return whole

        y = [np.tile(study.y, (len(old.plus[0]), 1)) for study in trials.studies]
        means, plus = (list(map(padded, arrays, trials.pairs)) for arrays in (old.means, old.plus))
        held = find("scoring.holdout.HeldOut")(y, means, plus)
        done[seed, "0.1.0"] = type(old)(old.splits, old.screened, held, old.unconverged)
    return {"analysis": state["analysis"], "_done": done}


# By class, a function from the attributes of any release to today's.
UPGRADES: dict[str, Callable[[State], State]] = {
    "trials.plan.Plan": _plan,
    "trials.study.Study": _study,
    "trials.study.Trials": _trials,
    "nuisance.estimators.Learner": _learner,
    "scoring.events.Events": _events,
    "regression.basis.Basis": _basis,
    "_cate.effect.Effect": converted_effect,
    "_meta.averages.Averages": converted_averages,
    "learning.separate.LearnedRule": _rule,
    "validation.evaluation.Evaluator": _evaluator,
}
