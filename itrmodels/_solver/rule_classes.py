"""Classes of rules. Each turns patients into features, and solves classifications in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._solver import solver
from itrmodels._solver.kernels import Decision, FeatureMap
from itrmodels._solver.tree_search import Growth, Shape
from itrmodels._solver.trees import Tree


@dataclass(frozen=True)
class Solved:
    """Several solved problems: each one's ``decision``, and all their ``values`` on features."""

    decision: Callable[[int], Decision]
    values: Callable[[NDArray], NDArray]
    converged: bool


class Space(Protocol):
    """A class of rules, fixed on one rule's patients."""

    def features(self, x: NDArray) -> NDArray:
        """The features of any patients."""

    def solve(self, rows: Sequence[solver.Rows], lam: NDArray, tolerance: float) -> Solved:
        """Solve one problem for each column of the rows' weights."""


@dataclass(frozen=True)
class Smooth:
    """Linear and RBF rules, on the Huberized loss."""

    features: FeatureMap
    geometry: solver.Geometry
    l1_ratio: float

    def solve(self, rows: Sequence[solver.Rows], lam: NDArray, tolerance: float) -> Solved:
        """One call of L-BFGS-B."""
        found = solver.solve(rows, lam, self.l1_ratio, self.geometry, tolerance)
        return Solved(
            lambda k: self.features.decision(found.intercept[k], found.coef[:, k]),
            lambda features: features @ found.coef + found.intercept,
            found.converged,
        )


@dataclass(frozen=True)
class Trees:
    """Trees, on the misclassification loss itself. ``lam`` is the price of a split."""

    shape: Shape
    imputer: CovariateImputer | None

    def features(self, x: NDArray) -> NDArray:
        """The terms themselves."""
        return x if self.imputer is None else self.imputer(x)

    def solve(self, rows: Sequence[solver.Rows], lam: NDArray, tolerance: float) -> Solved:
        """One search for each problem."""
        x, total = np.vstack([r.features for r in rows]), np.vstack([r.total for r in rows])
        signed = np.vstack(
            [r.signed if r.multiplier is None else r.signed * np.sign(r.multiplier) for r in rows]
        )

        def grow(signed: NDArray, total: NDArray, price: float) -> Tree:
            def value(own: NDArray) -> float:
                return float(signed[own].sum() / (total[own].sum() or 1.0))

            # A held-out fold's rows have no weight, so leaves are counted on all the patients.
            patients = len(rows[0].features)
            return Growth(self.shape, x, patients, 2 * signed[:, None], price, value).tree()

        trees = list(map(grow, signed.T, total.T, lam))
        return Solved(
            lambda k: Decision(0.0, np.empty(0), imputer=self.imputer, tree=trees[k]),
            lambda features: np.column_stack([tree(features) for tree in trees]),
            True,
        )
