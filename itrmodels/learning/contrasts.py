"""Each patient's treatment contrast: its sign is the label and its size the weight.

This is where the presets differ. A preset's contrasts also say how borrowing
shifts them and how held-out decisions are scored.
"""

from typing import Protocol

from numpy.typing import NDArray

from itrmodels._cate.effect import Effect
from itrmodels.learning.agreement import Precision, Support
from itrmodels.nuisance.filling import Filler
from itrmodels.nuisance.outcome import OutcomeModel
from itrmodels.trials.plan import Plan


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

    def priced(self, price: float, plan: Plan) -> "Contrasts":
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

    def effect(self, shift: NDArray | float, filler: Filler | None) -> Effect | None:
        """Each patient's effect, with the ``shift`` that donors earned, if the preset knows."""
