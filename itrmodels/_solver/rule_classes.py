"""The classes of rules. Each maps patients to features, and solves weighted classifications.

A new kernel is another ``FeatureMap`` for ``KernelRules``: see ``kernels``. Only a class of rules
that is not linear in any features, such as trees, needs a class here, with ``features`` and
``solve``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._solver import solver
from itrmodels._solver.kernels import Decision, FeatureMap
from itrmodels._solver.solver import WeightedRows
from itrmodels._solver.tree_search import AllowedTrees, TreeSearch
from itrmodels._solver.trees import Tree


@dataclass(frozen=True)
class SolvedRules:
    """The solutions of several problems.

    ``decision(k)`` is the decision function of problem k, and ``values(features)`` has the decision
    values of all of them, as (row, problem).
    """

    decision: Callable[[int], Decision]
    values: Callable[[NDArray], NDArray]
    converged: bool


@dataclass(frozen=True)
class KernelRules:
    """Linear and RBF rules, which minimize the penalized Huberized hinge loss."""

    features: FeatureMap
    preconditioner: solver.Preconditioner
    l1_ratio: float

    def solve(self, rows: Sequence[WeightedRows], lam: NDArray, tolerance: float) -> SolvedRules:
        """Solve all the problems in one call of L-BFGS-B."""
        solution = solver.solve(rows, lam, self.l1_ratio, self.preconditioner, tolerance)
        return SolvedRules(
            lambda k: self.features.decision(solution.intercept[k], solution.coef[:, k]),
            lambda features: features @ solution.coef + solution.intercept,
            solution.converged,
        )


@dataclass(frozen=True)
class TreeRules:
    """Trees, which minimize the weighted misclassification loss plus ``lam`` for each split."""

    allowed: AllowedTrees
    imputer: CovariateImputer | None

    def features(self, x: NDArray) -> NDArray:
        """A tree's features are the terms themselves, with missing values imputed."""
        return x if self.imputer is None else self.imputer(x)

    def solve(self, rows: Sequence[WeightedRows], lam: NDArray, tolerance: float) -> SolvedRules:
        """Search for the best tree in each problem. ``tolerance`` does not apply."""
        x = np.vstack([r.features for r in rows])
        total = np.vstack([r.total for r in rows])
        signed = np.vstack(
            [r.signed if r.multiplier is None else r.signed * np.sign(r.multiplier) for r in rows]
        )

        def grow(signed: NDArray, total: NDArray, penalty: float) -> Tree:
            def leaf_value(members: NDArray) -> float:
                return float(signed[members].sum() / (total[members].sum() or 1.0))

            # A held-out fold's rows have no weight, so leaves are counted on all the patients.
            n_patients = len(rows[0].features)
            advantage = 2 * signed[:, None]
            return TreeSearch(self.allowed, x, n_patients, advantage, penalty, leaf_value).tree()

        trees = list(map(grow, signed.T, total.T, lam))
        return SolvedRules(
            decision=lambda k: Decision(0.0, np.empty(0), imputer=self.imputer, tree=trees[k]),
            values=lambda features: np.column_stack([tree(features) for tree in trees]),
            converged=True,
        )


# A class of rules, whose scaling or cut points were fixed on the patients of one rule.
RuleClass = KernelRules | TreeRules
