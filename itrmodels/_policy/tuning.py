"""Tuning by cross-validation, one parameter at a time: lambda, then kappa, then kappa_cross."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import subsample_rows
from itrmodels._arrays.settings import Grid, Settings
from itrmodels._policy.presets import PRESETS
from itrmodels._policy.problem import FusionTerm, Problem
from itrmodels._solver.rule_classes import KernelRules
from itrmodels._solver.solver import TUNING_TOLERANCE

# Any kappa_cross above 0 admits a donor's patients to the effect model. This value stands for that
# alone, without a fusion term, so that a fit's ``tuning`` table can be passed back to ``fit``.
_JOINT_ONLY = 1e-12
# Both presets use these grids, in multiples of the mean absolute contrast. Kappa's is dense near 1,
# where the fusion term starts to decide the sign.
_KAPPA = np.array([0, 0.1, 0.2, 0.4, 0.7, 1.1, 2, 4])
_KAPPA_CROSS = np.array([0, 0.1, 0.3, 1, 3])
_STACKED_CELLS = 4_000_000  # rows times problems in one solve, which bounds its memory
_ROUNDING = 1e-9  # scores this close, relative to the contrasts, are equal


def reported_kappa_cross(kappa_cross: float, is_joint: bool) -> float:
    """A donor's ``kappa_cross`` as tables report it, which is above 0 if it was fitted jointly."""
    return _JOINT_ONLY if is_joint and not kappa_cross else kappa_cross


def cross_term_weight(kappa_cross: float) -> float:
    """The weight of the fusion term that a user's or a reported ``kappa_cross`` stands for."""
    return 0.0 if kappa_cross == _JOINT_ONLY else kappa_cross


def read_grids(grids: Mapping[tuple[int, int], Grid]) -> dict[str, Any]:
    """Convert the user's grids to the settings ``kappa_cross`` and ``separately_fitted``.

    A grid of only zeros keeps that donor's patients out of the rule's hierarchical model. The
    marker 1e-12 admits them without any fusion term, and so becomes a weight of 0.
    """
    return {
        "kappa_cross": {link: tuple(map(cross_term_weight, grid)) for link, grid in grids.items()},
        "separately_fitted": frozenset(link for link, grid in grids.items() if not any(grid)),
    }


@dataclass(frozen=True)
class TuningCurve:
    """The cross-validated scores over one parameter's grid, and the index of the chosen value."""

    parameter: str
    donor: int | None
    grid: NDArray
    scores: NDArray
    chosen: int


def default_grid(parameter: str, problem: Problem, settings: Settings) -> Grid:
    """The preset's grid in the objective's units, so that the outcome's unit changes nothing."""
    scale = np.average(np.abs(problem.advantage), weights=problem.weight) or 1.0
    if parameter != "lam":
        return tuple(scale * (_KAPPA if parameter == "kappa" else _KAPPA_CROSS))
    if not isinstance(problem.rule_class, KernelRules):
        scale = problem.contrasts.se
    elif settings.kernel == "linear" and not settings.standardize:
        variance = problem.rule_class.preconditioner.variance
        scale *= variance.mean() if variance.any() else 1.0
    return tuple(scale * PRESETS[settings.preset].lam[settings.kernel])


@dataclass
class TuningSearch:
    """One rule's current tuning parameters, as in ``Problem``, and the curves that chose them."""

    settings: Settings
    params: NDArray
    curves: list[TuningCurve] = field(default_factory=list)
    converged: bool = True

    def tune(
        self,
        problem: Problem,
        target: NDArray,
        parameter: str,
        grid: Grid,
        position: int,
        donor: int | None = None,
        is_excluded: bool = False,
    ) -> None:
        """Set ``params[position]`` to the grid's best value, with the other parameters fixed.

        Held-out decisions are scored against the contrasts in ``target``. If the donor
        ``is_excluded``, it gets the smallest value, and its scores are only recorded.
        """
        if len(grid) == 1:
            self.params[position] = grid[0]
            return
        candidates = np.tile(self.params, (len(grid), 1))
        candidates[:, position] = grid
        scores = self._cross_validate(problem, target, candidates)
        tolerance = _ROUNDING * np.abs(target).mean()
        sparse = self.settings.l1_ratio > 0 and self.settings.kernel == "linear"
        tolerance += problem.contrasts.tie_tolerance(scores, parameter, sparse)
        tied = np.flatnonzero(scores >= scores.max() - tolerance)
        # Grids ascend, so ties go to more penalty and to less borrowing.
        best = int(tied[-1] if parameter == "lam" else tied[0])
        chosen = 0 if is_excluded else best
        self.params[position] = grid[chosen]
        self.curves.append(TuningCurve(parameter, donor, np.array(grid), scores, chosen))

    def _cross_validate(self, problem: Problem, target: NDArray, candidates: NDArray) -> NDArray:
        """Score each row of ``candidates`` by every patient's decision value when held out."""
        limit = PRESETS[self.settings.preset].tuning_rows
        if len(target) > limit:
            problem, target = _subsample(problem, target, limit)
        n, cv = len(target), self.settings.cv
        n_rows = n + sum(len(term.weight) for term in problem.fusion_terms)
        n_batches = int(np.ceil(n_rows * cv * len(candidates) / _STACKED_CELLS))
        scores = []
        for batch in np.array_split(candidates, min(n_batches, len(candidates))):
            held_out = np.tile(np.arange(cv), len(batch))
            solution = problem.solve(np.repeat(batch, cv, axis=0), held_out, TUNING_TOLERANCE)
            self.converged &= solution.converged
            decisions = solution.values(problem.features)
            decisions = decisions.reshape(n, len(batch), cv)[np.arange(n), :, problem.folds]
            scores.append(problem.contrasts.score(decisions, target, problem.weight))
        return np.concatenate(scores)


def _subsample(problem: Problem, target: NDArray, limit: int) -> tuple[Problem, NDArray]:
    """Keep at most ``limit`` of the rule's patients, and as many of each donor's, reweighted."""
    rows = subsample_rows(limit, len(target))
    terms = []
    for term in problem.fusion_terms:
        donor_rows = subsample_rows(limit, len(term.weight))
        weight = term.weight[donor_rows] * len(term.weight) / max(len(term.weight[donor_rows]), 1)
        features, decisions = term.features[donor_rows], term.decisions[donor_rows]
        terms.append(FusionTerm(term.shift[rows], features, weight, decisions))
    names = ("features", "weight", "advantage", "folds")
    arrays = {name: getattr(problem, name)[rows] for name in names}
    return replace(problem, fusion_terms=terms, **arrays), target[rows]
