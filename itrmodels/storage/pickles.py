"""Opening what earlier releases pickled.

A pickle names each class by its module and stores its attributes. So a module that moves
is listed in ``MOVED``, and an attribute that is added either has a default on its class,
or gets its value from ``UPGRADES``.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from itrmodels.version import __version__

VERSION = 2  # 0.1.0 wrote no number, and counts as 1
_STAMP = "_pickle_version"

State = dict[str, Any]
Class = TypeVar("Class", bound=type)


def _moved(old: str, new: str, modules: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in modules.split()}


MOVED = {
    **_moved("data.", "trials.", "study"),
    **_moved("learning.", "trials.", "sample plan folds threads"),
    **_moved("learning.", "nuisance.", "outcome adaptive basis boxes estimators weighting"),
    **_moved("data.", "formulas.", "columns formula expressions factors design freezing"),
    **_moved("data.", "formulas.", "allowlist limits"),
    **_moved("", "storage.", "rulefile"),
}


def _plan(state: State) -> State:
    return {"version": "0.1.0", "cost": {}, "budget": {}} | state


def _class(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"itrmodels.{module}"), name)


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
        held = _class("inference.holdout.HeldOut")(y, means, plus)
        done[seed, "0.1.0"] = type(old)(old.splits, old.screened, held, old.unconverged)
    return {"analysis": state["analysis"], "_done": done}


# By class, a function from the attributes of any release to today's.
UPGRADES: dict[str, Callable[[State], State]] = {
    "trials.plan.Plan": _plan,
    "inference.evaluation.Evaluator": _evaluator,
}


def versioned(cls: Class) -> Class:
    """Make a public class's pickles carry ``VERSION``, and refuse those of a later one."""

    def stamped(self: Any) -> State:
        return vars(self) | {_STAMP: VERSION}

    def checked(state: State) -> State:
        if (found := state.get(_STAMP, 1)) > VERSION:
            raise ValueError(
                f"This {cls.__name__} was pickled in format {found}, and itrmodels {__version__} "
                f"reads up to {VERSION}. Upgrade itrmodels to open it."
            )
        return {name: value for name, value in state.items() if name != _STAMP}

    cls.__getstate__ = stamped  # type: ignore[method-assign, assignment]
    _restore_through(cls, checked)
    return cls


def _restore_through(cls: Any, change: Callable[[State], State]) -> None:
    cls.__setstate__ = lambda self, state: self.__dict__.update(change(state))


def install() -> None:
    """Let ``pickle.load`` find moved classes and upgrade old attributes."""
    for old, new in MOVED.items():
        sys.modules[f"itrmodels.{old}"] = import_module(f"itrmodels.{new}")
    for path, upgrade in UPGRADES.items():
        _restore_through(_class(path), upgrade)
