"""Everything that defines a fit, so that any resample can repeat it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.study import Pair, Trials
from itrmodels.version import __version__


@dataclass(frozen=True, eq=False)
class Category:
    """The design's ``factor``, whose labels have the rows of ``coding`` in these ``columns``."""

    factor: int
    columns: tuple[int, ...]
    coding: NDArray
    is_ordered: bool = False

    def __len__(self) -> int:
        return len(self.coding)

    def __call__(self, x: NDArray) -> NDArray:
        """The number of each row's label. A gap that was filled in gets the nearest."""
        return self.nearest(x[:, self.columns])

    def nearest(self, coded: NDArray) -> NDArray:
        """The same, from the category's own columns."""
        return (2 * coded @ self.coding.T - (self.coding**2).sum(axis=1)).argmax(axis=1)


@dataclass(frozen=True)
class CostTerm:
    """A cost that is in a ``column`` of the terms. One that was ``added`` is no covariate."""

    column: int
    added: bool


Cost = float | CostTerm


def amounts(cost: Cost, x: NDArray) -> NDArray:
    """Each patient's."""
    return x[:, cost.column] if isinstance(cost, CostTerm) else np.full(len(x), cost)


@dataclass(frozen=True)
class Price:
    """How much more one arm costs than another."""

    plus: Cost = 0.0
    minus: Cost = 0.0

    def __call__(self, x: NDArray) -> NDArray:
        return amounts(self.plus, x) - amounts(self.minus, x)


FREE = Price()


Grid = tuple[float, ...]


@dataclass(frozen=True)
class Settings:
    """Settings of one fit.

    ``lam`` is keyed by rule, and the kappas by (rule, donor); an absent key means
    the default grid. ``direction`` is -1 where smaller outcomes are better.
    ``outcome_model`` is None, "linear", "mean" or an estimator. ``propensity_model``
    is "shares", "known", "logistic" or a classifier. ``target`` holds the target population's
    terms, then its candidates. ``flags`` are the terms that mark a missing value. ``cost`` and
    ``budget`` are keyed by arm. ``apart`` holds each (rule, donor) whose patients must not be
    fitted together. A tree asks about ``categories`` by their labels. ``version`` is the release
    that made the plan. A ``fair`` rule looks to the studies' ``subgroup``, and with ``auxiliary``
    the effect model borrows from theirs.
    """

    method: str = "SepL"
    preset: str = "default"
    kernel: str = "linear"
    sigma: float | None = None
    direction: int = 1
    outcome_model: Any = None
    propensity_model: Any = "shares"
    target: NDArray | None = None
    lam: Mapping[int, Grid] = field(default_factory=dict)
    kappa: Mapping[tuple[int, int], Grid] = field(default_factory=dict)
    kappa_cross: Mapping[tuple[int, int], Grid] = field(default_factory=dict)
    l1_ratio: float = 0.0
    cv: int = 3
    standardize: bool = True
    screen: int = 0
    seed: int = 0
    keeps_missing: bool = False
    flags: tuple[int, ...] = ()
    horizon: float | None = None
    estimand: str = "rmst"
    cost: Mapping[int, Cost] = field(default_factory=dict)
    budget: Mapping[int, float] = field(default_factory=dict)
    max_depth: int = 2
    apart: frozenset[tuple[int, int]] = frozenset()
    version: str = __version__
    pool: bool = False
    categories: tuple[Category, ...] = ()
    min_leaf: int = 1
    patients: int = 0
    fair: bool = False
    auxiliary: bool = False

    @property
    def estimates_propensity(self) -> bool:
        """Whether a model of the covariates gives the propensities."""
        return self.propensity_model not in ("shares", "known")

    def for_resample(self, trials: Trials) -> "Settings":
        """``min_leaf`` is for a fit to so many ``patients``, and scales with their number."""
        size = sum(map(len, trials.studies))
        min_leaf = max(round(self.min_leaf * size / (self.patients or size)), 1)
        return replace(self, min_leaf=min_leaf, patients=size)

    def renumbered(self, numbers: Mapping[int, int]) -> "Settings":
        """For some of the rules and donors, under new ``numbers``."""

        def links(keys: Iterable[tuple[int, int]]) -> dict[tuple[int, int], tuple[int, int]]:
            return {(a, b): (numbers[a], numbers[b]) for a, b in keys if {a, b} <= set(numbers)}

        return replace(
            self,
            lam={numbers[k]: grid for k, grid in self.lam.items() if k in numbers},
            kappa={new: self.kappa[old] for old, new in links(self.kappa).items()},
            kappa_cross={
                new: self.kappa_cross[old] for old, new in links(self.kappa_cross).items()
            },
            apart=frozenset(links(self.apart).values()),
        )

    def price(self, pair: Pair) -> Price:
        """How much more the pair's plus arm costs than its minus arm."""
        return Price(self.cost.get(pair.plus, 0.0), self.cost.get(pair.minus, 0.0))

    def shares(self, pair: Pair) -> tuple[float, float]:
        """The largest shares of a rule's patients that may get its minus and its plus arm.

        Where those leave patients to a third arm, only the choice among all can keep to them.
        """
        shares = self.budget.get(pair.minus, 1.0), self.budget.get(pair.plus, 1.0)
        return shares if sum(shares) > 1 - 1e-9 else (1.0, 1.0)

    def charges(self, arms: Iterable[int], x: NDArray) -> NDArray:
        """What each arm's cost takes from the outcome, as (patient, arm)."""
        return self.direction * np.column_stack([amounts(self.cost.get(a, 0.0), x) for a in arms])

    @property
    def cost_only(self) -> list[int]:
        """The terms that are there only as costs."""
        return [own.column for own in self.cost.values() if isinstance(own, CostTerm) and own.added]
