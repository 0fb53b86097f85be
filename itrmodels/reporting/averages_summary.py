"""The summary of the average effects."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
import pandas as pd

from itrmodels.questions.averages import FILES_LEFT_OUT, INDIRECT, POOLED, Averages, Edge
from itrmodels.questions.bridges import Gap, Side, gaps
from itrmodels.reporting import wording
from itrmodels.reporting.document import Document
from itrmodels.reporting.findings.averages import (
    average_findings,
    conflict_findings,
    indirect_findings,
)
from itrmodels.reporting.tables import (
    Table,
    confidence,
    decimals_for,
    fixed,
    p_value,
    short_decimals,
)
from itrmodels.scoring.meta import FEW_STUDIES, LITTLE_KNOWN
from itrmodels.validation.question import outcome_label

_MAX_INDIRECT, _MAX_GAPS = 10, 4


def outcome_line(averages: Averages) -> str:
    """The outcome, before any cost, and which way is good."""
    analysis = averages.analysis
    label = outcome_label(analysis.recipe.request.outcome.label, analysis.trials, averages.plan)
    return wording.outcome_line(label, analysis.plan.direction)


def shown_edges(averages: Averages) -> list[Edge]:
    """The comparisons to print or draw. Those that no study made are left out if they are many."""
    direct = averages.direct_edges
    return direct if len(averages.edges) - len(direct) > _MAX_INDIRECT else averages.edges


def averages_summary(averages: Averages, alpha: float) -> Document:
    """Each comparison's sources, then the variation between studies and the tests."""
    edges, between, consistency = (
        shown_edges(averages),
        averages.between(alpha),
        averages.consistency(alpha),
    )
    table = averages.table(alpha, edges)
    header = ["", "Estimate", "SE", f"[{confidence(alpha)}", "CI]", "p"]
    names = [_name(key[:-1]) for key in table.index]
    rows = _rows(table.index.get_level_values("source"), table)
    rows = [
        [name * (name != last), *row]
        for name, last, row in zip(names, ["", *names], rows, strict=False)
    ]
    tables = [
        Table("First arm less second", ["Comparison", "Source", *header[1:]], rows, 2),
        _between_table(between, decimals_for(table["se"]), alpha),
        Table(
            "Direct less indirect estimate",
            header,
            _rows(map(_name, consistency.index), consistency),
        ),
    ]
    found = [] if averages.is_grouped else [*average_findings(averages, alpha, with_files=True)]
    found += further_findings(averages, alpha)
    notes = [*variation_notes(averages, alpha), *_method_notes(averages, table)]
    if len(edges) < len(averages.edges):
        notes.append(
            "The comparisons that no study made are too many to print. They are in .table."
        )
    return Document(f"Average effects on {outcome_line(averages)}", tables, notes, found)


def further_findings(averages: Averages, alpha: float) -> Iterator[str]:
    """The indirect comparisons, and what speaks against them or against a pool."""
    if not averages.is_grouped:
        yield from indirect_findings(averages, alpha, shown_edges(averages))
    yield from conflict_findings(averages.overall, alpha)
    yield from _gaps_in_bridges(averages.overall)


def _name(key: object) -> str:
    return ", group ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _rows(names: Iterable, table: pd.DataFrame) -> list[list[str]]:
    decimals = decimals_for(table["se"])
    return [
        [
            str(name),
            *(fixed(row[c], decimals) for c in ("estimate", "se", "lower", "upper")),
            p_value(row["pvalue"]),
        ]
        for name, (_, row) in zip(names, table.iterrows(), strict=True)
    ]


def _between_table(between: pd.DataFrame, decimals: int, alpha: float) -> Table:
    rows = [
        [
            _name(key),
            f"{row['studies']:.0f}",
            fixed(row["sd"], decimals),
            f"{row['i2']:.0%}",
            f"{row['q']:.1f}",
            p_value(row["pvalue"]),
            *(fixed(row[f"prediction_{end}"], decimals) for end in ("lower", "upper")),
        ]
        for key, row in between.iterrows()
    ]
    header = ["", "Studies", "SD", "I^2", "Q", "p", f"[{confidence(alpha)}", "prediction]"]
    return Table("Variation between studies", header, rows)


def _gaps_in_bridges(averages: Averages) -> Iterator[str]:
    for arm, own in groupby(gaps(averages), key=lambda gap: gap.arm):
        found, name = list(own), averages.analysis.recipe.arms[arm]
        if results := [gap for gap in found if gap.covariate is None]:
            yield (
                f"The results on the shared arm {name} differ: {_means(averages, results[0])}. An "
                "indirect estimate holds only if the effects do not differ likewise."
            )
        if patients := [
            f"{g.covariate.name} is {_means(averages, g)}" for g in found if g.covariate
        ]:
            more = f"; and {len(patients) - _MAX_GAPS} more" * (len(patients) > _MAX_GAPS)
            yield (
                f"The patients of the studies that share {name} differ. On average "
                f"{'; '.join(patients[:_MAX_GAPS])}{more}. If the effect depends on that, an "
                "indirect estimate is biased. target= standardizes the studies, where they overlap."
            )


def _means(averages: Averages, gap: Gap) -> str:
    def called(side: Side) -> str:
        return f"{averages.names[side[0]]}" + f" and {len(side) - 1} like it" * (len(side) > 1)

    decimals = max(short_decimals([abs(np.subtract(*gap.means))]), 0)
    return " and ".join(
        f"{fixed(mean, decimals)} in {called(side)}"
        for mean, side in zip(gap.means, gap.sides, strict=True)
    )


def variation_notes(averages: Averages, alpha: float) -> list[str]:
    """Where the studies are too few to show how they vary."""
    between = averages.between(alpha)
    few = between.index[between["studies"] <= FEW_STUDIES].unique("comparison")
    return [f"With two or three studies of {wording.joined(few, 6)}, {LITTLE_KNOWN}"] * bool(
        len(few)
    )


def _method_notes(averages: Averages, table: pd.DataFrame) -> Iterator[str]:
    analysis, sources = averages.analysis, set(table.index.get_level_values("source"))
    if averages.too_small:
        names = [f"{group!r} in {analysis.recipe.studies[k]!r}" for group, k in averages.too_small]
        yield (
            f"Arms with fewer than two outcomes, or groups, are left out: {', '.join(names[:12])}"
            + f" and {len(names) - 12} more" * (len(names) > 12)
            + "."
        )
    yield (
        "An estimate is the first arm's mean less the second's"
        + ", in the target population" * (analysis.plan.target is not None)
        + ", before any cost" * any(analysis.plan.cost.values())
        + ". Each study's is adjusted for the covariates, by the cross-fitted scores of evaluate()."
    )
    if analysis.trials.files and averages.is_grouped:
        yield FILES_LEFT_OUT
    elif analysis.trials.files:
        yield "An external rule's estimate is the one saved with it" + (
            "."
            if analysis.plan.target is None
            else ", standardized by its regression on its terms."
        )
    if POOLED in sources:
        yield (
            "Pooled estimates allow the effect to vary between studies, by Paule and Mandel's SD. "
            "Their intervals are the widest of Hartung and Knapp's, the jackknife's, and that "
            "for a common effect. A prediction interval is for the true effect in a new study."
        )
    if INDIRECT in sources:
        yield (
            "An indirect estimate goes through shared arms, and uses no study that has both of its "
            "own. No randomization supports it: it assumes that each effect would be the same in "
            "the other studies' patients. Where a comparison on the way has one study, the "
            "interval allows for no variation between studies."
        )
    if averages.is_grouped:
        yield "Intervals and p-values are not adjusted for the number of subgroups."
