"""Which arm is better on average, and by how much."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from itrmodels.data.request import ONLY_STUDY
from itrmodels.questions.averages import INDIRECT, POOLED, Averages, Edge
from itrmodels.reporting.tables import FEW, confidence, fixed, short_decimals
from itrmodels.reporting.wording import (
    amount,
    by_chance,
    joined,
    negated,
    population,
    quantity,
    sentence,
)
from itrmodels.scoring.estimates import limits
from itrmodels.scoring.meta import FEW_STUDIES


@dataclass(frozen=True)
class Lead:
    """By how much the ``ahead`` arm beats the other, by the evidence of a ``source``.

    A pool also has the lead that it would show if its studies had a ``common`` effect.
    """

    ahead: Any
    behind: Any
    row: pd.Series
    source: str
    common: "Lead | None" = None

    @classmethod
    def of(cls, averages: Averages, edge: Edge, row: pd.Series, source: str) -> "Lead":
        """From a row of the table of averages."""
        first, second = (averages.analysis.recipe.arms[arm] for arm in edge)
        row = row if averages.analysis.plan.direction > 0 else negated(row)
        if row["estimate"] > 0:
            return cls(first, second, row, source)
        return cls(second, first, negated(row), source)

    @property
    def is_clear(self) -> bool:
        """Whether the interval leaves out no difference."""
        return bool(self.row["lower"] > 0)

    @property
    def rival(self) -> str:
        """The other arm, and where they met."""
        return f"{self.behind}" + f" {self.source}" * bool(self.source)

    def said(self, average: str, alpha: float) -> str:
        """As a sentence."""
        size, start = amount(self.row, alpha), sentence(f"{self.source}, " * bool(self.source))
        if self.is_clear:
            return f"{start}{self.ahead} is better than {self.behind} {average}, by {size}."
        return sentence(
            f"{start}neither {self.ahead} nor {self.behind} is shown to be better {average}: "
            f"{self.ahead} leads by {size}."
        )


def _on_average(averages: Averages) -> str:
    analysis, plan = averages.analysis, averages.analysis.plan
    # A time to an event has several summaries, so a bare difference could be of any.
    what = f", in {quantity(analysis, net=False)}" + " (smaller is better)" * (plan.direction < 0)
    what *= plan.horizon is not None
    return f"on average{population(analysis)}{what}" + ", before cost" * any(plan.cost.values())


def _in(study: Any) -> str:
    return "" if study == ONLY_STUDY else f"in {study}"


def average_findings(averages: Averages, alpha: float, with_files: bool = False) -> Iterator[str]:
    """For each comparison that a study at hand made, or ``with_files`` that any did."""
    local, average = len(averages.analysis.recipe.studies), _on_average(averages)
    made = {
        edge: [averages.names[k] for k in studies]
        for edge in averages.direct_edges
        if min(studies := averages.groups[None].effects[edge]) < local or with_files
    }
    table, leads = averages.table(alpha, list(made)), list[Lead]()
    is_few = sum(map(len, made.values())) <= FEW
    for edge, names in made.items():
        rows = table.loc[averages.name(edge)]
        alone = [Lead.of(averages, edge, rows.loc[name], _in(name)) for name in names]
        if len(alone) > 1:
            pooled = _pooled(averages, edge, rows.loc[POOLED], alpha)
            is_hidden = not pooled.is_clear and all(own.is_clear for own in alone)
            # Unpooled studies each have their own rule, and a few say little of how studies vary.
            if averages.analysis.plan.pool or not (is_few or is_hidden):
                alone = [pooled]
        leads += alone
    if len(leads) > FEW:
        yield from _grouped(leads, average, alpha)
    else:
        yield from (lead.said(average, alpha) + _if_alike([lead], alpha) for lead in leads)


def _pooled(averages: Averages, edge: Edge, row: pd.Series, alpha: float) -> Lead:
    evidence = averages.groups[None]
    lead = Lead.of(averages, edge, row, f"over {len(evidence.effects[edge])} studies")
    common = limits(evidence.pooled(edge).within, alpha).iloc[0]
    return replace(lead, common=Lead.of(averages, edge, common, ""))


def _if_alike(leads: list[Lead], alpha: float) -> str:
    """A pool can be unclear where its patients show a clear effect, which needs explaining."""
    said = [
        f"{own.ahead} would be better{f' than {own.behind}' * (len(leads) > 1)}, by "
        + amount(own.row, alpha)
        for lead in leads
        if not lead.is_clear and (own := lead.common) and own.is_clear
    ]
    which = "That" if len(leads) == 1 else "A pooled interval"
    start = f" {which} allows for variation between studies. If they had one effect,"
    return f"{start} {joined(said, FEW)}." * bool(said)


def indirect_findings(averages: Averages, alpha: float, edges: Iterable[Edge]) -> Iterator[str]:
    """For those of the comparisons that no study made, but that shared arms give."""
    direct, source = averages.direct_edges, "by indirect comparison"
    if not (edges := [e for e in edges if e not in direct and averages.indirect(None, e)]):
        return
    table = averages.table(alpha, edges).xs(INDIRECT, level="source")
    leads = [Lead.of(averages, e, table.loc[averages.name(e)], source) for e in edges]
    if len(leads) > FEW:
        leads = [replace(lead, source="") for lead in leads]
        said = _grouped(leads, _on_average(averages), alpha, False)
        yield sentence(f"{source}, {' '.join(said)}")
    else:
        yield from (lead.said(_on_average(averages), alpha) for lead in leads)


def _grouped(leads: list[Lead], average: str, alpha: float, starts: bool = True) -> Iterator[str]:
    """A sentence for each arm that beats others, from the one that beats most."""
    wins: dict[Any, list[Lead]] = {}
    average += "," * ("," in average)
    for lead in (lead for lead in leads if lead.is_clear):
        wins.setdefault(lead.ahead, []).append(lead)
    winners = sorted(wins, key=lambda arm: -len(wins[arm]))
    for arm in winners[:FEW]:
        beaten = [f"{lead.rival} by {amount(lead.row, alpha)}" for lead in wins[arm]]
        yield f"{arm} is better {average} than {joined(beaten, FEW, 'in {} more comparisons')}."
    if rest := [f"{arm} than {lead.rival}" for arm in winners[FEW:] for lead in wins[arm]]:
        yield f"Also better: {joined(rest, FEW)}."
    if unclear := [f"{lead.ahead} vs {lead.rival}" for lead in leads if not lead.is_clear]:
        which = f"{'the other' if wins else 'any of the'} {len(unclear)} comparisons"
        which = joined(unclear) if len(unclear) <= FEW else which
        text = f"neither arm is shown to be better {average} for {which}.{_if_alike(leads, alpha)}"
        yield (sentence(text) if starts or wins else text) + by_chance(
            len(leads) * bool(wins), alpha
        )


def conflict_findings(averages: Averages, alpha: float) -> Iterator[str]:
    """The comparisons on which the studies, or a loop of them, disagree."""
    between, consistency = averages.between(alpha), averages.consistency(alpha)
    varied = between[between["pvalue"] < alpha]
    if len(varied) > 1 or (len(varied) and varied["studies"].iloc[0] <= FEW_STUDIES):
        yield f"The average effect differs between the studies of {joined(varied.index, FEW)}."
    elif len(varied):
        (name, row), decimals = next(varied.iterrows()), short_decimals(varied["sd"])
        ends = (fixed(row[f"prediction_{end}"], decimals) for end in ("lower", "upper"))
        yield (
            f"The average effect differs between the studies of {name}. In a new study, the first "
            f"less the second could be {' to '.join(ends)} "
            f"({confidence(alpha)} prediction interval)."
        )
    if len(conflicts := consistency.index[consistency["pvalue"] < alpha]):
        yield f"Direct and indirect evidence disagree on {joined(conflicts, FEW)}."
