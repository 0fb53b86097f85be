"""A study's rows, weighted so that they are a simple trial of the population of interest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from itrmodels.nuisance.filling import Filler
from itrmodels.nuisance.weighting import identified
from itrmodels.regression.adaptive import ADAPTIVE_ROWS, AdaptiveFit, fit_adaptive
from itrmodels.regression.basis import LINE, Basis
from itrmodels.regression.least_squares import least_squares
from itrmodels.regression.likelihoods import Logistic
from itrmodels.regression.noise import Cells, Noise
from itrmodels.regression.prior import Prior
from itrmodels.trials.folds import at_most_by_arm
from itrmodels.trials.sample import counting_weights
from itrmodels.trials.strata import aligned, freedom_left
from itrmodels.trials.study import Pair, Study


@dataclass(frozen=True)
class StandIn:
    """Replaces the ``unmeasured`` terms of one study by what other studies lead one to expect."""

    unmeasured: NDArray
    filler: Filler

    def __call__(self, x: NDArray) -> NDArray:
        return self.filler(np.where(self.unmeasured, np.nan, x))


@dataclass(frozen=True)
class Rows:
    """The patients of some of one study's ``rules``.

    Under ``weight`` the arm is independent of everything known before treatment, so no error in
    the main effect can reach a contrast. A row's evidence is further discounted by its ``trust``,
    which is in ``weight`` already. ``arm`` is the rule whose minus arm the patient got, or one
    past the last for the plus arm, which the rules share. With ``has_even_chances``, every patient
    had the same propensities, and the rows of a group have one weight. Where rows are
    pooled from each ``source``, the outcome and the terms vary only within those. The propensity
    ``is_mismodelled`` if the arm depends on a curve or a product that its model lacks. The
    last three fields are the study's.
    """

    rules: tuple[int, ...]
    x: NDArray
    y: NDArray
    weight: NDArray
    trust: NDArray
    arm: NDArray
    group: NDArray | None
    unmeasured: NDArray
    has_even_chances: bool
    stand_in: StandIn | None = None
    source: NDArray | None = None
    is_mismodelled: bool = False
    auxiliary: NDArray | None = None
    foreign: NDArray | None = None
    row: NDArray | None = None

    @classmethod
    def of(
        cls, study: Study, pairs: Mapping[int, Pair], trust: NDArray, estimated: bool = False
    ) -> "Rows":
        """The trusted patients in these pairs' arms. The propensities may be ``estimated``."""
        arms = [*(pair.minus for pair in pairs.values()), next(iter(pairs.values())).plus]
        kept = np.flatnonzero(np.isin(study.arm, arms) & (trust > 0))
        # Keeping each arm's share makes the weights equal under simple randomization.
        share = np.bincount(study.arm, study.weight) / study.weight.sum()
        kept = kept[at_most_by_arm(ADAPTIVE_ROWS, study.arm[kept])]
        patients = study.take(kept).for_learning()
        arm = (patients.arm[:, None] == arms).argmax(axis=1)
        weight = patients.weight * patients.shift * share[patients.arm] / patients.probability
        is_mismodelled = False
        if np.count_nonzero(share) == 2:
            weight *= _overlap(patients, arm) * (
                identified(patients.probability, arm == 1) if estimated else 1
            )
            if estimated:
                factor, is_mismodelled = _rebalancing(patients, arm == 1, weight)
                weight *= factor
        weight = counting_weights(weight)
        discount = trust[kept] * freedom_left(patients.source, arm, patients.group)
        return cls(
            tuple(pairs),
            patients.x,
            aligned(patients.y, patients.source, arm, weight * discount),
            weight * discount,
            discount,
            arm,
            patients.group,
            patients.unmeasured,
            _is_constant(patients.probability, arm)
            and _is_constant(patients.weight * patients.shift * trust[kept], patients.group),
            source=patients.source,
            is_mismodelled=is_mismodelled,
            auxiliary=patients.auxiliary,
            foreign=patients.foreign,
            row=patients.row,
        )

    def aligned(self, values: NDArray, rows: NDArray | slice = slice(None)) -> NDArray:
        """These rows' ``values``, without their differences between pooled studies."""
        source = None if self.source is None else self.source[rows]
        return aligned(values, source, self.arm[rows], self.weight[rows])

    def of_outcome(self, y: NDArray) -> "Rows":
        """The rows that have this other outcome, with it."""
        seen = ~np.isnan(y)
        arrays = ("x", "weight", "trust", "arm", "group", "source", "row")
        kept = {name: own[seen] for name in arrays if (own := getattr(self, name)) is not None}
        rows = replace(self, auxiliary=None, foreign=None, **kept)
        return replace(rows, y=rows.aligned(y[seen]))

    def anchored(self, arm: int) -> "Rows":
        """With this arm in the place of the plus arm, and that in its."""
        order = np.arange(len(self.rules) + 1)
        order[[arm, -1]] = order[[-1, arm]]
        return replace(self, arm=order[self.arm])

    @property
    def shares(self) -> NDArray:
        """Each arm's share of the weight."""
        return np.bincount(self.arm, self.weight, len(self.rules) + 1) / self.weight.sum()

    @cached_property
    def codes(self) -> NDArray:
        """By layer and arm: 1 for the main effect, then each rule's centred treatment.

        They are not scaled by the allocation, so a coefficient is half a contrast in every study.
        """
        shares = self.shares
        return np.vstack([np.ones(len(shares)), 2 * (shares[:, None] - np.eye(len(shares)))[:-1]])

    def of_rule(self, rule: int, limit: int) -> tuple[NDArray, NDArray]:
        """At most ``limit`` rows in a rule's two arms, and which of those are in its plus arm."""
        plus = self.arm == len(self.rules)
        kept = np.flatnonzero(plus | (self.arm == self.rules.index(rule)))
        kept = kept[at_most_by_arm(limit, plus[kept])]
        return kept, plus[kept]

    def information(self, terms: NDArray, precision: NDArray, layers: slice) -> NDArray:
        """The information matrix of these layers of ``terms``, which are (term, row)."""
        codes, size = self.codes[layers], len(terms)
        grams = np.empty((codes.shape[1], size, size))
        for k, gram in enumerate(grams):
            rows = np.flatnonzero(self.arm == k)
            scaled = terms.take(rows, axis=1)
            scaled *= np.sqrt(precision[rows])
            np.matmul(scaled, scaled.T, out=gram)
        products = (codes[:, None] * codes).reshape(-1, len(grams))
        blocks = (products @ grams.reshape(len(grams), -1)).reshape(2 * (len(codes),) + 2 * (size,))
        return blocks.swapaxes(1, 2).reshape(len(codes) * size, -1)

    def noise(self, terms: NDArray, precision: NDArray) -> Noise:
        """The noise in every layer's estimates, each contrast's being a difference of means."""
        inverse = np.diag(
            1 / np.maximum(np.bincount(self.arm, precision, len(self.shares)), 1e-100)
        )
        codes = np.vstack([np.ones(len(inverse)), (inverse[-1] - inverse)[:-1] * precision.sum()])
        reach = np.sqrt(precision * self.weight / self.trust)
        cells = None if self.group is None else Cells(self.group, self.arm)
        return Noise(terms, codes, self.arm, cells, precision, reach)


def _is_constant(values: NDArray, label: NDArray | None) -> bool:
    """Whether the rows of each label have one value."""
    if label is None:
        return True
    _, first, which = np.unique(label, return_index=True, return_inverse=True)
    return bool(np.abs(values - values[first][which]).max() <= 1e-9 * values.max())


def _overlap(patients: Study, arm: NDArray) -> NDArray | float:
    """e(1 - e), for the part e of a two-arm propensity that the rule's terms explain.

    A factor that depends on those terms alone leaves the effect given them as it is, and this
    one undoes the spread of inverse propensities. The whole propensity would not do: it may
    depend on a moderator that the rule lacks.
    """
    odds = logit(patients.probability) * (2 * arm - 1)
    if np.ptp(odds) < 1e-9:
        return 1.0
    explained = np.clip(least_squares(patients.x, odds, patients.weight), odds.min(), odds.max())
    return expit(explained) * expit(-explained)


def _rebalancing(patients: Study, plus: NDArray, weight: NDArray) -> tuple[NDArray, bool]:
    """The chance of the other arm, as far as the terms still predict the arm under ``weight``.

    A model of the propensity may lack a curve or a product. If it is right, this is constant.
    The second value says whether any was clearly needed.
    """
    basis = Basis.learn(patients.x, 0.0 * plus, 1.0 * plus)
    fit = fit_allocation(basis, patients.x, plus, weight, patients.group)
    chance, share = (
        expit(fit.coef @ basis(patients.x, fit.active)),
        np.average(plus, weights=weight),
    )
    is_clear = np.abs(fit.coef) > 2 * np.linalg.norm(fit.root, axis=0)
    return (
        np.where(plus, (1 - chance) / (1 - share), chance / share),
        bool((is_clear & (basis.kind[fit.active] > LINE)).any()),
    )


def fit_allocation(
    basis: Basis, x: NDArray, plus: NDArray, weight: NDArray, group: NDArray | None
) -> AdaptiveFit:
    """The adaptive regression of the arm. Groups may have been given one, and so count once."""
    units = len(plus) if group is None else len(np.unique(group))
    prior = Prior.of(np.zeros(len(basis.kind), dtype=bool), basis.kind, basis.parents)
    likelihood = Logistic(1.0 * plus, counting_weights(weight) * units / len(plus))
    return fit_adaptive(basis(x), prior, likelihood)


def with_stand_ins(rows: Sequence[Rows]) -> list[Rows]:
    """Where a study did not measure a term, the others say what it would have been."""
    if len(rows) == 1 or not any(own.unmeasured.any() for own in rows):
        return list(rows)
    filler = Filler.learn(np.vstack([np.where(own.unmeasured, np.nan, own.x) for own in rows]))
    stand_ins = [StandIn(own.unmeasured, filler) for own in rows]
    return [replace(own, x=s(own.x), stand_in=s) for own, s in zip(rows, stand_ins, strict=True)]
