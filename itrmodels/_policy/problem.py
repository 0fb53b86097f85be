"""One rule's weighted classification, which every method and extension shares.

This is where the presets differ. A preset's contrasts also say how borrowing
shifts them and how held-out decisions are scored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.settings import Settings
from itrmodels._cate.effect import Effect
from itrmodels._nuisance.missing_data import CovariateImputer
from itrmodels._nuisance.outcome import OutcomeModel
from itrmodels._solver.rule_classes import Solved, Space
from itrmodels._solver.solver import Rows

# Prior for the correlation between two studies' true contrasts: half on "alike", which is
# why a user would borrow, and a lump at "unrelated".
_CORRELATION = np.array([1.0, 0.99, 0.96, 0.9, 0.7, 0.4, 0.0, -0.5, -0.95])
_PRIOR = np.array([0.12, 0.1, 0.1, 0.1, 0.08, 0.05, 0.25, 0.08, 0.12])
_MIN_POSTERIOR = 0.5  # a donor lends when a positive correlation is likelier than not


@dataclass(frozen=True)
class Precision:
    """How well a contrast's variation between patients is determined.

    ``reliability`` is its expected squared correlation with the truth,
    ``dimensions`` the number of directions over which its error is spread, and
    ``spread`` the SD that the true contrast is expected to have.
    """

    reliability: float
    dimensions: float
    spread: float

    @classmethod
    def of(cls, estimate: NDArray, error: NDArray, mass: NDArray) -> "Precision":
        """Summarize a posterior with mean ``estimate`` and covariance ``error @ error.T``."""
        estimate, error = estimate - mass @ estimate, error - mass @ error
        covariance = (error.T * mass) @ error
        signal, noise = mass @ estimate**2, np.trace(covariance)
        if noise == 0:
            return cls(1e-3, 1.0, 0.0)
        reliability = np.clip(signal / (signal + noise), 1e-3, 1 - 1e-6)
        dimensions = 1 / ((covariance / noise) ** 2).sum()
        return cls(float(reliability), float(dimensions), float(np.sqrt(signal + noise)))

    def at_size(self, ratio: float) -> float:
        """The reliability that ``ratio`` times as many patients would give."""
        odds = ratio * self.reliability / (1 - self.reliability)
        return odds / (1 + odds)


@dataclass(frozen=True)
class Support:
    """The change in the tuning target that donors earn, and the share of its own that stays."""

    shift: NDArray
    own_share: float

    def __add__(self, other: "Support") -> "Support":
        """Pool two donors as independent evidence, which adds their precisions."""
        share = 1 / (1 / self.own_share + 1 / other.own_share - 1)
        return Support(share * (self.shift / self.own_share + other.shift / other.own_share), share)


def blend_weights(
    agreement: float, own: Precision, donor: float, overlap: float
) -> tuple[float, float] | None:
    """Weights of the two standardized rules in the best guess at the true contrast.

    ``agreement`` is the observed correlation between the rules, ``donor`` the donor's
    reliability, and ``overlap`` the correlation of their errors through shared
    patients. None unless the true contrasts are likely to be positively correlated.
    """
    mine, theirs = np.sqrt(own.reliability), np.sqrt(donor)
    expected = _CORRELATION * mine * theirs + overlap * np.sqrt((1 - own.reliability) * (1 - donor))
    unexplained = np.maximum(1 - expected**2, 1e-12)
    log_likelihood = -(own.dimensions + 1) * (
        0.5 * np.log(unexplained) + (1 - agreement * expected) / unexplained
    )
    posterior = _PRIOR * np.exp(log_likelihood - log_likelihood.max())
    posterior /= posterior.sum()
    if posterior[_CORRELATION > 0].sum() < _MIN_POSTERIOR:
        return None
    # Regression of the true contrast on the two rules, averaged over the correlation.
    own_weight = posterior @ ((mine - expected * _CORRELATION * theirs) / unexplained)
    donor_weight = posterior @ ((_CORRELATION * theirs - expected * mine) / unexplained)
    if donor_weight <= 0 or own.spread == 0:
        return None
    return own.spread * float(own_weight), own.spread * float(donor_weight)


class Contrasts(Protocol):
    """What the fusion and tuning steps need from a preset."""

    @property
    def value(self) -> NDArray:
        """The contrast, plus arm over minus arm, where positive is better."""

    @property
    def se(self) -> float:
        """The standard error of the average contrast."""

    @property
    def resolution(self) -> float:
        """The standard error against which a term's part in the contrasts is judged."""

    @property
    def precision(self) -> Precision | None:
        """How well the contrasts are determined, if the preset knows."""

    @property
    def outcome(self) -> OutcomeModel | None:
        """The outcome model, if one was fitted that can score new patients."""

    @property
    def emphasis(self) -> NDArray | None:
        """Each term's weight in an RBF kernel's distance, if they are to differ."""

    def priced(self, price: float, settings: Settings) -> "Contrasts":
        """As they would be if the plus arm cost this much more."""

    def total(self, signed: NDArray) -> NDArray:
        """The weight of rows with these contrasts, over both labels."""

    def sharpened(self, decisions: NDArray) -> "Contrasts | None":
        """Other labels to try, if these decision values show that they may do better."""

    def shift(self, donor: NDArray) -> NDArray:
        """The change in ``value`` for each unit of kappa, given a donor's decision values."""

    def support(
        self, own: NDArray, donor: NDArray, reliability: float, overlap: float
    ) -> Support | None:
        """The change in the tuning target that a donor earns; None if it may not lend."""

    def score(self, decisions: NDArray, target: NDArray, mass: NDArray) -> NDArray:
        """The tuning score of each column of held-out decisions; larger is better."""

    def tie(self, scores: NDArray, parameter: str, sparse: bool) -> float:
        """The gap below the best of ``scores`` that counts as a tie."""

    def clear_gain(self, change: NDArray) -> float:
        """The gain in value that must be shown for moving these patients up (1) or down (-1)."""

    def effect(self, shift: NDArray | float, imputer: CovariateImputer | None) -> Effect | None:
        """Each patient's effect, with the ``shift`` that donors earned, if the preset knows."""


@dataclass(frozen=True)
class Loan:
    """What one donor offers a rule.

    ``shift`` moves the rule's own contrasts (kappa). ``features``, ``mass`` and
    ``decisions`` describe the donor's patients (kappa_cross). ``shift`` and
    ``decisions`` have a column for each tuning fold and a last one for the full
    data, or a single column where the donor shares no patients with the rule.
    """

    shift: NDArray
    features: NDArray = field(default_factory=lambda: np.empty((0, 0)))
    mass: NDArray = field(default_factory=lambda: np.empty(0))
    decisions: NDArray = field(default_factory=lambda: np.empty((0, 1)))


@dataclass(frozen=True)
class Problem:
    """A rule's rows. A setting is a vector: lam, each loan's kappa, each loan's kappa_cross."""

    features: NDArray
    mass: NDArray
    signed: NDArray
    folds: NDArray
    contrasts: Contrasts
    space: Space
    loans: Sequence[Loan] = ()

    def solve(self, settings: NDArray, held_out: NDArray, tolerance: float) -> Solved:
        """Solve each row of ``settings`` without its ``held_out`` fold (-1 for none)."""

        def by_fold(columns: NDArray) -> NDArray:
            return columns if columns.shape[1] == 1 else columns[:, held_out]

        kappas, crosses = settings[:, 1:].T.reshape(2, len(self.loans), len(settings))
        signed, borrowed = self.signed[:, None], []
        for loan, kappa, cross in zip(self.loans, kappas, crosses, strict=True):
            if kappa.any():
                signed = signed + by_fold(loan.shift) * kappa
            if cross.any():
                weight = np.outer(loan.mass, cross)
                borrowed.append(Rows(loan.features, weight, weight, by_fold(loan.decisions)))
        mass = self.mass[:, None] * (self.folds[:, None] != held_out)
        mass /= mass.sum(axis=0)
        own = Rows(self.features, mass * self.contrasts.total(signed), mass * signed)
        return self.space.solve([own, *borrowed], settings[:, 0], tolerance)
