"""Cross-validated search, one tuning parameter at a time."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.learning.folds import at_most
from itrmodels.learning.plan import Grid, Plan
from itrmodels.learning.problem import Problem
from itrmodels.learning.solver import TUNING_TOLERANCE

TUNING_ROWS = 20_000
_STACKED_CELLS = 4_000_000
# Multiples of the mean absolute weight.
_LAM = {
    ("paper", "linear"): np.logspace(-3, 1, 11),
    ("paper", "rbf"): np.logspace(-4.5, -0.5, 11),
    ("default", "linear"): np.logspace(-3, 0, 7),
    ("default", "rbf"): np.logspace(-5, -1, 5),
}
_KAPPA = np.array([0, 0.1, 0.2, 0.4, 0.7, 1.1, 2, 4])
_KAPPA_CROSS = np.array([0, 0.1, 0.3, 1, 3])


@dataclass(frozen=True)
class Curve:
    """Scores over one parameter's grid."""

    parameter: str
    donor: int | None
    grid: NDArray
    scores: NDArray
    chosen: int


def default_grid(parameter: str, problem: Problem, plan: Plan) -> Grid:
    """A grid in the units of the objective, so that rescaling the outcome changes nothing."""
    size = np.average(np.abs(problem.signed), weights=problem.mass) or 1.0
    if parameter != "lam":
        return tuple(size * (_KAPPA if parameter == "kappa" else _KAPPA_CROSS))
    if plan.kernel == "linear" and not plan.standardize and problem.geometry.variance.any():
        size *= problem.geometry.variance.mean()
    return tuple(size * _LAM[plan.preset, plan.kernel])


@dataclass
class Search:
    """The current setting of one rule, and the record of how it was reached."""

    plan: Plan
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
        slack = 1e-9 * np.abs(target).mean()
        if problem.contrasts.precision and (parameter != "lam" or self.plan.l1_ratio):
            slack += self._negligible(parameter, problem.contrasts.precision.reliability, scores)
        tied = np.flatnonzero(scores >= scores.max() - slack)
        # Grids ascend: ties go to more penalty and to less borrowing.
        chosen = 0 if barred else int(tied[-1] if parameter == "lam" else tied[0])
        self.setting[position] = grid[chosen]
        self.curves.append(Curve(parameter, donor, np.array(grid), scores, chosen))

    @staticmethod
    def _negligible(parameter: str, reliability: float, scores: NDArray) -> float:
        """A score gap that is small beside the contrasts' own error, and so counts as a tie."""
        return (0.1 if parameter == "lam" else 0.01) * (1 - reliability) * max(scores.max(), 0)

    def _cross_validate(self, problem: Problem, target: NDArray, candidates: NDArray) -> NDArray:
        if self.plan.preset == "default" and len(target) > TUNING_ROWS:
            problem, target = _thinned(problem, target)
        n, cv = len(target), self.plan.cv
        rows = n + sum(len(loan.mass) for loan in problem.loans)
        stacks = min(-(-rows * cv * len(candidates) // _STACKED_CELLS), len(candidates))
        scores = []
        for stack in np.array_split(candidates, stacks):
            held_out = np.tile(np.arange(cv), len(stack))
            solution = problem.solve(np.repeat(stack, cv, axis=0), held_out, TUNING_TOLERANCE)
            self.converged &= solution.converged
            decisions = problem.features @ solution.coef + solution.intercept
            decisions = decisions.reshape(n, len(stack), cv)[np.arange(n), :, problem.folds]
            scores.append(problem.contrasts.score(decisions, target, problem.mass))
        return np.concatenate(scores)


def _thinned(problem: Problem, target: NDArray) -> tuple[Problem, NDArray]:
    rows = at_most(TUNING_ROWS, len(target))
    loans = []
    for loan in problem.loans:
        theirs = at_most(TUNING_ROWS, len(loan.mass))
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
