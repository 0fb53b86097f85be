"""What each rule does, and whether it beats the best that can be done without tailoring."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from itrmodels._data.roles import ONLY_STUDY
from itrmodels._formula.allowlist import column_name
from itrmodels._report.document import FEW, fixed, short_decimals
from itrmodels._report.overview import Overview, decision_names, multi_arm_studies
from itrmodels._report.wording import amount, by_chance, joined, population, sentence, where
from itrmodels._validation.analysis import Analysis
from itrmodels._validation.importance import Covariates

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
    several, pool = multi_arm_studies(analysis), analysis.settings.pool
    net = population(analysis) + ", net of cost," * any(analysis.settings.cost.values())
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


NEARLY_ALL, _ALL = 0.95, 1 - 1e-9
_LEADING = 0.5  # of the strongest covariate's pull, for another to be named beside it


def rule_findings(analysis: Analysis, overview: Overview, alpha: float) -> Iterator[str]:
    """First the rules that give nearly everyone one arm, then those that divide the patients."""
    shares = {name: overview.shares[name] for name in decision_names(analysis)}
    most = {name: max(own, key=own.__getitem__) for name, own in shares.items()}
    alike = {name: arm for name, arm in most.items() if shares[name][arm] >= NEARLY_ALL}
    dividing = [name for name in shares if name not in alike]
    drivers, covariates = overview.drivers, Covariates(analysis)
    pulls = {
        name: drivers[name] if name in drivers else covariates.pull(analysis.index_of(name))
        for name in dividing
    }
    whom = "reweighted toward the target, " * (analysis.settings.target is not None)
    if len(shares) > FEW:
        yield sentence(whom + _tally(alike, dividing, pulls))
        return
    is_only = analysis.settings.pool and len(shares) == 1

    def start(name: Any) -> str:
        return sentence(f"{whom}the rule{where('for', name) * (not is_only)}")

    if given := [(name, _nearly_all(arm, shares[name][arm])) for name, arm in alike.items()]:
        (first, text), *others = given
        text += "".join(f", and that for {name} {own}" for name, own in others)
        text += f".{_refits(overview, alike, alpha)}"
        yield f"{start(first)} gives {text}"
    for name in dividing:
        ranked = sorted(shares[name].items(), key=lambda item: -item[1])
        parts = joined(f"{arm} to {_percent(share)}" for arm, share in ranked if share)
        reason = _reason(analysis, name, pulls[name], name not in drivers)
        yield f"{start(name)} gives {parts}.{reason}"


def target_findings(analysis: Analysis, overview: Overview) -> Iterator[str]:
    """Where a rule divides the target's own rows otherwise than it does the reweighted patients."""
    unlike = [
        f"the rule{where('for', name)} gives {found.arm} to {_percent(found.own)}, "
        f"not {_percent(found.reweighted)}"
        for name in decision_names(analysis)
        if (found := overview.mismatches.get(name))
    ]
    if unlike:
        gaps = ", and not in which values are missing" * analysis.settings.keeps_missing
        yield (
            f"In the target's own rows, {joined(unlike, FEW, '{} other rules differ too')}. "
            f"Reweighting matches the target only in part{gaps}, so values and gains may not hold "
            "there."
        )


def _refits(overview: Overview, alike: dict[Any, Any], alpha: float) -> str:
    """A rule that gives everyone one arm may seem to gain, or lose, over doing just that."""
    found = verdicts(overview, alpha)
    names = [
        name
        for name, arm in alike.items()
        if overview.shares[name][arm] > _ALL
        and found[name].given == f"everyone {arm}"
        and found[name].gain["se"] > 0
    ]
    which = "above" if len(overview.shares) == 1 else f"for {joined(names)}"
    return f" The gain {which} comes from refits that did otherwise." if names else ""


def _percent(share: float) -> str:
    if 1 - _ALL < share <= 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < _ALL else f"{share:.0%}"


def _nearly_all(arm: Any, share: float) -> str:
    return f"everyone {arm}" if share > _ALL else f"nearly everyone {arm} ({_percent(share)})"


def _leading(pulls: pd.Series) -> pd.Index:
    pulls = pulls.sort_values(ascending=False, kind="stable")
    return pulls.index[pulls > _LEADING * pulls.max()]


def _reason(analysis: Analysis, name: Any, pulls: pd.Series, is_rule: bool) -> str:
    if (leading := _leading(pulls)).empty:
        return ""
    if is_rule and len(leading) <= FEW:
        index = analysis.index_of(name)
        if all(_is_slope(analysis, index, term) for term in leading):
            slopes = analysis.params.iloc[1:, index]
            sides = (f"{'higher' if slopes[term] > 0 else 'lower'} {term}" for term in leading)
            return f" It leans to {analysis.arms(index)[1]} mainly with {joined(sides)}."
    return f" It depends most on {joined(leading, FEW)}."


def _is_slope(analysis: Analysis, index: int, term: str) -> bool:
    """Whether a term is a measurement that the rule reads only as a line, so its sign tells all."""
    design = analysis.design
    if term not in design.names:
        return False
    column = design.names.index(term)
    block = design.source(column)[0]
    factor = design.factors[block[0][0]]
    name = column_name(factor.expression.tree)
    readers = sum(
        name in design.factors[k].expression.columns for own in design.blocks for k, _ in own
    )
    return bool(
        analysis.fit.kernel == "linear"
        and name
        and factor.levels is None
        and len(block) == 1
        and readers == 1
        and len(np.unique(analysis.sample(index).patients.x[:, column])) > 2
    )


def _tally(alike: dict[Any, Any], dividing: list[Any], pulls: dict[Any, pd.Series]) -> str:
    parts = []
    if given := Counter(alike.values()).most_common():
        arms = joined((f"{arm} in {count}" for arm, count in given), FEW)
        which = given[0][0] if len(given) == 1 else f"one arm ({arms})"
        parts.append((len(alike), "give", f"everyone or nearly everyone {which}"))
    if dividing:
        first = Counter(t for n in dividing for t in _leading(pulls[n])[:1])
        by = f", most often by {first.most_common(1)[0][0]}" if first else ""
        parts.append((len(dividing), "divide", f"the patients{by}"))
    if len(parts) == 1:
        return "all {} rules {} {}.".format(*parts[0])
    said = (f"{count} {verb}{'s' * (count == 1)} {rest}" for count, verb, rest in parts)
    return f"of the {len(alike) + len(dividing)} rules, {', and '.join(said)}."
