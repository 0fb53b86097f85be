"""What each rule does: how many get each arm, and who."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.formulas.allowlist import column_name
from itrmodels.reporting.findings.tailoring import verdicts
from itrmodels.reporting.overview import Overview, decision_names
from itrmodels.reporting.tables import FEW
from itrmodels.reporting.wording import joined, sentence, where
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.importance import Covariates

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
    whom = "reweighted toward the target, " * (analysis.plan.target is not None)
    if len(shares) > FEW:
        yield sentence(whom + _tally(alike, dividing, pulls))
        return
    is_only = analysis.plan.pool and len(shares) == 1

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
        gaps = ", and not in which values are missing" * analysis.plan.keeps_missing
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
