"""One decision among three arms or more: a tree over all of them, or one within a budget."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import group_sums
from itrmodels._arrays.settings import Settings
from itrmodels._arrays.study import Study, Trials
from itrmodels._nuisance.imputation import ImputationModel, imputer_for
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._policy.constraints import ROUNDING, threshold
from itrmodels._policy.model_contrasts import ShrunkContrasts
from itrmodels._policy.presets import PRESETS
from itrmodels._policy.sepl import LearnedRule, Working
from itrmodels._solver.kernels import Decision
from itrmodels._solver.tree_search import Growth, Shape, Trimmer
from itrmodels._solver.trees import Tree, places

_MAX_RAISES, _TREE_PRICES = 200, 8  # the first is for each arm
# The model smooths over corners that a tree can follow, so the tree hears the outcomes too.
_CORRECTION = 1 / 3


def best_arm(plus: NDArray, effect: NDArray) -> NDArray:
    """Within a study, the rule whose minus arm is best, or one past the last for the comparator.

    The first axis is the study's rules. Of the arms that beat the comparator, the one with the
    largest expected advantage wins.
    """
    return np.where(plus.all(axis=0), len(plus), np.where(plus, np.inf, effect).argmin(axis=0))


@dataclass(frozen=True)
class Choice:
    """The decision for the patients of some ``studies``, among ``arms`` in order of their codes.

    The rules with these ``numbers`` set each of ``minus`` against the other arm, and ``free`` are
    those rules without any budget. They decide, unless there is a ``tree``, or the budget binds
    and gives each arm one of ``prices``. It does so for the ``scarce`` arms. Where several rules
    have one arm, ``weights``, which is (arm, rule), takes the mean of their effects. Studies that
    fill gaps each in their own way get one ``imputer``.
    """

    studies: tuple[int, ...]
    numbers: tuple[int, ...]
    arms: tuple[int, ...]
    minus: tuple[int, ...]
    weights: NDArray
    free: tuple[LearnedRule, ...]
    tree: Decision | None = None
    prices: NDArray | None = None
    scarce: tuple[int, ...] = ()
    imputer: CovariateImputer | None = None

    def __call__(self, x: NDArray) -> NDArray:
        """The code of each patient's arm."""
        if self.tree is not None:
            return np.take(self.arms, places(self.tree(x), len(self.arms)))
        levels = self.levels(x)
        if self.prices is None:
            votes = (self.weights @ [rule.decision(x) < 0 for rule in self.free]).T
            # An arm must beat the comparator by its rules or, where those differ, by its effect.
            wins = (votes > 1 - ROUNDING) | ((votes > 0) & (levels > 0))
            wins |= ~wins.any(axis=1, keepdims=True) & ~self.weights.any(axis=1)
            return np.take(self.arms, np.where(wins, levels, -np.inf).argmax(axis=1))
        return np.take(self.arms, (levels - self.prices).argmax(axis=1))

    def levels(self, x: NDArray) -> NDArray:
        """Each arm's expected advantage over the comparator, as (patient, arm)."""
        x = x if self.imputer is None else self.imputer(x)
        return -(self.weights @ np.array([rule.effect(x) for rule in self.free if rule.effect])).T

    def terms(self, patients: Study) -> NDArray:
        """These repaired patients' terms, with any gaps filled as the decision fills them."""
        return patients.x if self.imputer is None else self.imputer(patients.observed_x)

    def shares(self, patients: Study) -> NDArray:
        """Each arm's, of the population that these patients stand for."""
        given = np.searchsorted(
            self.arms, self(patients.observed_x if self.imputer else patients.x)
        )
        return np.bincount(given, _mass(patients), len(self.arms))

    def as_rules(self, x: NDArray) -> dict[int, NDArray]:
        """By rule, where it would have to pick its plus arm for the rules to make this decision."""
        if self.tree is None and self.prices is None:
            return {k: own.decision(x) >= 0 for k, own in zip(self.numbers, self.free, strict=True)}
        given = self(x)
        return {k: given != arm for k, arm in zip(self.numbers, self.minus, strict=True)}


def _mass(patients: Study) -> NDArray:
    return patients.weight * patients.target_weight / (patients.weight @ patients.target_weight)


def choose(
    trials: Trials,
    settings: Settings,
    imputations: Sequence[ImputationModel],
    free: Sequence[LearnedRule],
    modelled: Sequence[Working],
) -> Iterator[Choice]:
    """The choices that the rules do not make themselves.

    The ``free`` rules have no budget, and the ``modelled`` ones are the default preset's.
    """
    for numbers, studies in _with_repeats_together(trials).items():
        pairs = [trials.pairs[k] for k in numbers]
        arms, minus = _arms(trials, numbers), tuple(pair.minus for pair in pairs)
        limits = np.array([settings.budget.get(arm, 1.0) for arm in arms])
        is_tree = settings.kernel == "tree" and len(arms) > 2
        if len(numbers) > 1 and (is_tree or limits.min() < 1):
            weights = np.equal.outer(arms, minus) * [pair.precision(trials) for pair in pairs]
            weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
            choice = Choice(studies, numbers, arms, minus, weights, tuple(free[k] for k in numbers))
            patients = trials.patients_of(studies)
            if settings.keeps_missing and len(studies) > 1 and not settings.pool:
                choice = replace(
                    choice, imputer=CovariateImputer.fit(patients.observed_x, patients.weight)
                )
            if is_tree:
                imputer = choice.imputer or imputer_for(trials, imputations, studies)
                rules = [modelled[k] for k in numbers]
                yield _as_tree(choice, patients, limits, settings, rules, imputer)
            else:
                yield _priced(choice, patients, limits)


def _arms(trials: Trials, rules: Sequence[int]) -> tuple[int, ...]:
    return tuple(sorted({arm for k in rules for arm in trials.pairs[k].arms}))


def _with_repeats_together(trials: Trials) -> dict[tuple[int, ...], tuple[int, ...]]:
    """The layouts, and then the rules and studies of all those that are within one's arms."""
    found = trials.studies_by_rule_set
    sets = {rules: {trials.pairs[k].arms for k in rules} for rules in found}
    for whole in sorted(map(set, dict.fromkeys(map(frozenset, sets.values()))), key=len):
        inside = [rules for rules, own in sets.items() if own <= whole]
        numbers = tuple(sorted({k for rules in inside for k in rules}))
        if len(numbers) > len(whole) and not any(whole < own for own in sets.values()):
            found[numbers] = tuple(sorted(k for rules in inside for k in found[rules]))
    return found


def _priced(choice: Choice, patients: Study, limits: NDArray) -> Choice:
    if limits.min() > 0 and (choice.shares(patients) <= limits + ROUNDING).all():
        return choice
    prices = clearing_prices(choice.levels(choice.terms(patients)), _mass(patients), limits)
    return replace(choice, prices=prices, scarce=tuple(np.compress(prices > 0, choice.arms)))


def clearing_prices(levels: NDArray, mass: NDArray, limits: NDArray) -> NDArray:
    """The least prices at which no arm is the best for more than its limit of the ``mass``.

    An arm's price rises until it keeps only those who gain most over their next best. That sends
    patients to the others, whose prices may then have to rise too.
    """
    prices, tried = np.where(limits > 0, 0.0, np.inf), []
    for _ in range(_MAX_RAISES * len(limits)):
        net = levels - prices
        excess = np.bincount(net.argmax(axis=1), mass, len(limits)) - limits
        tried.append((excess.max(), prices.copy()))
        if excess[arm := excess.argmax()] <= ROUNDING:
            break
        margin = net[:, arm] - np.delete(net, arm, axis=1).max(axis=1)
        prices[arm] += max(threshold(margin, mass, limits[arm]), 0)
    return min(tried, key=lambda own: own[0])[1]


def _corrections(choice: Choice, patients: Study, rules: Sequence[Working]) -> NDArray:
    """What AIPW adds to the modelled outcomes, as (patient, arm)."""
    residual = np.zeros(1 + max(own.sample.patients.row.max() for own in rules))
    for own in rules:
        contrasts = own.problem.contrasts
        assert isinstance(contrasts, ShrunkContrasts)
        residual[own.sample.patients.row] = contrasts.residual
    received = patients.arm[:, None] == choice.arms
    return received * (residual[patients.row] / patients.probability)[:, None]


def _split_price(
    choice: Choice, settings: Settings, corrections: NDArray, patients: Study
) -> float:
    """As in a rule between two of these arms, and more for the noise that the corrections bring."""
    if any(k in settings.lam for k in choice.numbers):
        return float(np.mean([rule.lam for rule in choice.free])) / 2
    errors = group_sums(_mass(patients)[:, None] * corrections, patients.group)
    se = np.sqrt(2 * (errors**2).sum(axis=0).mean())
    return float(se * (PRESETS["default"].lam["tree"][0] + _CORRECTION) / 2)


def _as_tree(
    choice: Choice,
    patients: Study,
    limits: NDArray,
    settings: Settings,
    rules: Sequence[Working],
    imputer: CovariateImputer | None,
) -> Choice:
    x, mass = choice.terms(patients), _mass(patients)
    levels = choice.levels(x)
    corrections = _corrections(choice, patients, rules)
    gains = mass[:, None] * (levels + _CORRECTION * corrections)
    price = _split_price(choice, settings, corrections, patients)
    asked, advantage = (
        patients.without_uninformative_terms().x if settings.pool else x,
        gains[:, 1:] - gains[:, :1],
    )
    shape = Shape.of(asked, advantage, settings.categories, settings.max_depth, settings.min_leaf)

    def grow(prices: NDArray) -> Tree:
        net = gains - np.outer(mass, prices)

        def value(rows: NDArray) -> float:
            return Tree.giving(int(net[rows].sum(axis=0).argmax())).value

        return Growth(shape, x, len(x), net[:, 1:] - net[:, :1], price, value).tree()

    trimmer = Trimmer(shape, x, mass, gains, limits + ROUNDING, price)
    tree = grow(0 * limits)
    if (is_scarce := trimmer.shares(tree) > trimmer.limits).any():
        # No prices need make a tree spend the budget, so those near the patients' own are tried.
        spread = np.ptp(levels, axis=1)
        prices = np.minimum(clearing_prices(levels, mass, limits), 2 * spread.max())
        is_scarce |= prices > 0
        step, found = mass @ spread, [tree]
        for _ in range(_TREE_PRICES):
            found.append(grow(prices))
            is_over, step = trimmer.shares(found[-1]) > trimmer.limits, step / 2
            prices = np.maximum(prices + np.where(is_over, step, -step) * (limits > 0), 0)
        passing = [own for own in found if (trimmer.shares(own) > trimmer.limits).any()]
        found += map(Tree.giving, range(len(limits)))
        for starts in (tree, passing[-1], trimmer.best(found)), found:  # the likeliest first
            distinct = {places(own(x), len(limits)).tobytes(): own for own in starts}
            tree = trimmer.best([tree, *map(trimmer.trimmed, distinct.values())])
            if (trimmer.shares(tree) <= trimmer.limits).all():
                break
    decision = replace(choice.free[0].decision, tree=tree, imputer=imputer)
    return replace(choice, tree=decision, scarce=tuple(np.compress(is_scarce, choice.arms)))
