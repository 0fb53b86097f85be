"""Whether choosing by patient beats the best that can be done without."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from itrmodels.data.request import ONLY_STUDY
from itrmodels.reporting.overview import Overview, decision_names, multi_arm_studies
from itrmodels.reporting.tables import FEW, fixed, short_decimals
from itrmodels.reporting.wording import amount, by_chance, joined, population, sentence
from itrmodels.validation.analysis import Analysis

LOTTERY = "lottery within the budget"


@dataclass(frozen=True)
class Verdict:
    """A rule's ``gain`` over its hardest rival, which gives ``given`` and is one of a ``kind``.

    ``decimals`` suit the differences between its arms. The hardest rival need not be the one that
    ``is_best``: the gain over a worse one may be the less sure.
    """

    kind: str
    given: str
    gain: pd.Series
    decimals: int
    is_best: bool

    @classmethod
    def of(cls, table: pd.DataFrame, lotteries: pd.DataFrame | None = None) -> "Verdict":
        """Against each arm for everyone or, where a budget forbids that, its ``lotteries``."""
        rows = [row for _, row in table.iterrows() if row["label"].kind == "gain"]
        kind = "single arm"
        gains = {f"everyone {r['label'].policy}": r for r in rows if not r["label"].is_reference}
        if lotteries is not None:
            kind, gains = LOTTERY, {str(k): r for k, r in lotteries.iterrows()}
        doubtful = [given for given, gain in gains.items() if not gain["lower"] > 0]
        best, hardest = (
            min(own, key=lambda given: gains[given]["estimate"])
            for own in (gains, doubtful or gains)
        )
        decimals = short_decimals(row["se"] for row in rows)
        return cls(kind, hardest, gains[hardest], decimals, hardest == best)

    @property
    def is_better(self) -> bool:
        """Whether the rule clearly beats every rival."""
        return bool(self.gain["lower"] > 0)

    def size(self, alpha: float) -> str:
        """The gain. Refits that all but agree with the rival leave a tiny error, not precision."""
        limits = {float(fixed(self.gain[end], self.decimals)) for end in ("lower", "upper")}
        if self.gain["se"] == 0 and limits == {0}:
            return "0, since its refits all did the same"
        if limits == {0} and not self.is_better:
            return f"under {fixed(10.0**-self.decimals, self.decimals)} either way"
        return amount(self.gain, alpha, None if limits == {0} else self.decimals)

    def said(self, alpha: float) -> str:
        """What follows the word "tailoring"."""
        claim = _doubt(self.is_best)
        if self.is_better or float(fixed(self.gain["upper"], self.decimals)) < 0:
            claim = "is better than any" if self.is_better else "is worse than the best"
        return f"{claim} {self.kind}: its gain over giving {self.given} is {self.size(alpha)}."


def _doubt(is_best: bool) -> str:
    return "is not clearly better than the best" if is_best else "is not shown to beat each"


def verdicts(overview: Overview, alpha: float) -> dict[Any, Verdict]:
    """By the name of each rule, and of each choice among more arms."""
    found = {}
    for estimates in filter(None, (overview.joint, overview.estimates)):
        for name, table in estimates.labelled(alpha).groupby(level="study", sort=False):
            lotteries = overview.lotteries.table(name, alpha) if overview.lotteries else None
            found[name] = Verdict.of(table, lotteries)
    return found


def tailoring_findings(analysis: Analysis, overview: Overview, alpha: float) -> Iterator[str]:
    """A sentence for each study or pooled rule, or one for all if they are many."""
    names, found = decision_names(analysis), verdicts(overview, alpha)
    several, pool = multi_arm_studies(analysis), analysis.plan.pool
    net = population(analysis) + ", net of cost," * any(analysis.plan.cost.values())
    if len(names) <= FEW:
        for name in names:
            place = f"{'for' if pool else 'in'} {name}, " * (
                name != ONLY_STUDY and (len(names) > 1 or not pool)
            )
            among = " among all arms" * (name in several)
            yield sentence(f"{place}tailoring{among}{net} {found[name].said(alpha)}")
        return
    kind = " or ".join(dict.fromkeys(found[name].kind for name in names))
    every = f"the {len(names)} {'comparisons' if pool else 'studies'}"
    if better := [name for name in names if found[name].is_better]:
        others = " It is not clearly better in the others." * (len(better) < len(names))
        yield (
            f"Tailoring{net} is better than any {kind} in {len(better)} of {every}: "
            f"{joined(better, FEW)}.{others}{by_chance(len(names), alpha / 2)}"
        )
    else:
        claim = _doubt(all(found[name].is_best for name in names))
        yield f"Tailoring{net} {claim} {kind} in any of {every}."
