"""Cross-validated search, one tuning parameter at a time.

Any ``kappa_cross`` above 0 admits a donor's patients to the effect model. Programs may pass a
fit's ``tuning`` back to ``fit``, so the tables show this one, and ``fit`` reads it back.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import subsample_rows
from itrmodels._arrays.settings import Grid, Settings
from itrmodels._policy.presets import PRESETS
from itrmodels._policy.problem import Problem
from itrmodels._solver.rule_classes import Smooth
from itrmodels._solver.solver import TUNING_TOLERANCE

_JOINT_ONLY = 1e-12


def shown(kappa_cross: float, joined: bool) -> float:
    """A donor's ``kappa_cross`` as the tables give it."""
    return kappa_cross or _JOINT_ONLY * joined


def pull(kappa_cross: float) -> float:
    """The pull that a public ``kappa_cross`` asks for."""
    return 0.0 if kappa_cross == _JOINT_ONLY else kappa_cross


def read_grids(given: Mapping[tuple[int, int], Grid]) -> dict[str, Any]:
    """``kappa_cross`` and ``separately_fitted``, from the public grids by rule and donor."""
    return {
        "kappa_cross": {link: tuple(map(pull, grid)) for link, grid in given.items()},
        "separately_fitted": frozenset(link for link, grid in given.items() if not any(grid)),
    }


_STACKED_CELLS = 4_000_000  # rows times problems in one solve, which bounds its memory
_ROUNDING = 1e-9  # scores this close, relative to the contrasts, are equal


@dataclass(frozen=True)
class Curve:
    """Scores over one parameter's grid."""

    parameter: str
    donor: int | None
    grid: NDArray
    scores: NDArray
    chosen: int


def default_grid(parameter: str, problem: Problem, settings: Settings) -> Grid:
    """A grid in the units of the objective, so that rescaling the outcome changes nothing."""
    size = np.average(np.abs(problem.signed), weights=problem.mass) or 1.0
    preset = PRESETS[settings.preset]
    if parameter != "lam":
        return tuple(size * preset.kappas[parameter])
    if not isinstance(problem.space, Smooth):
        size = problem.contrasts.se
    elif settings.kernel == "linear" and not settings.standardize:
        variance = problem.space.geometry.variance
        size *= variance.mean() if variance.any() else 1.0
    return tuple(size * preset.lam[settings.kernel])


@dataclass
class Search:
    """The current setting of one rule, and the record of how it was reached."""

    settings: Settings
    setting: NDArray
    curves: list[Curve] = field(default_factory=list)
    converged: bool = True

    def tune(
        self,
        problem: Problem,
        target: NDArray,
        position: int,
        grid: Grid,
        parameter: str,
        donor: int | None = None,
        barred: bool = False,
    ) -> None:
        """Set one entry of the setting to the grid's best value, holding the others.

        A ``barred`` donor gets the smallest value, and its scores are only recorded.
        """
        if len(grid) == 1:
            self.setting[position] = grid[0]
            return
        candidates = np.tile(self.setting, (len(grid), 1))
        candidates[:, position] = grid
        scores = self._cross_validate(problem, target, candidates)
        slack = _ROUNDING * np.abs(target).mean()
        sparse = self.settings.l1_ratio > 0 and self.settings.kernel == "linear"
        slack += problem.contrasts.tie(scores, parameter, sparse)
        tied = np.flatnonzero(scores >= scores.max() - slack)
        # Grids ascend: ties go to more penalty and to less borrowing.
        chosen = 0 if barred else int(tied[-1] if parameter == "lam" else tied[0])
        self.setting[position] = grid[chosen]
        self.curves.append(Curve(parameter, donor, np.array(grid), scores, chosen))

    def _cross_validate(self, problem: Problem, target: NDArray, candidates: NDArray) -> NDArray:
        if len(target) > (limit := PRESETS[self.settings.preset].tuning_rows):
            problem, target = _thinned(problem, target, limit)
        n, cv = len(target), self.settings.cv
        rows = n + sum(len(loan.mass) for loan in problem.loans)
        stacks = min(-(-rows * cv * len(candidates) // _STACKED_CELLS), len(candidates))
        scores = []
        for stack in np.array_split(candidates, stacks):
            held_out = np.tile(np.arange(cv), len(stack))
            solution = problem.solve(np.repeat(stack, cv, axis=0), held_out, TUNING_TOLERANCE)
            self.converged &= solution.converged
            decisions = solution.values(problem.features)
            decisions = decisions.reshape(n, len(stack), cv)[np.arange(n), :, problem.folds]
            scores.append(problem.contrasts.score(decisions, target, problem.mass))
        return np.concatenate(scores)


def _thinned(problem: Problem, target: NDArray, limit: int) -> tuple[Problem, NDArray]:
    rows = subsample_rows(limit, len(target))
    loans = []
    for loan in problem.loans:
        theirs = subsample_rows(limit, len(loan.mass))
        mass = loan.mass[theirs] * len(loan.mass) / max(len(loan.mass[theirs]), 1)
        loans.append(
            replace(
                loan,
                shift=loan.shift[rows],
                features=loan.features[theirs],
                mass=mass,
                decisions=loan.decisions[theirs],
            )
        )
    own = {name: getattr(problem, name)[rows] for name in ("features", "mass", "signed", "folds")}
    return replace(problem, loans=loans, **own), target[rows]
