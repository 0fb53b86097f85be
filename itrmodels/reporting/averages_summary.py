"""The summary of the average effects."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pandas as pd

from itrmodels.exceptions import listing
from itrmodels.questions.averages import FILES_LEFT_OUT, INDIRECT, POOLED, Averages
from itrmodels.questions.bridges import Gap, Side, gaps
from itrmodels.reporting import wording
from itrmodels.reporting.document import Document
from itrmodels.reporting.tables import Table, confidence, decimals_for, fixed, p_value
from itrmodels.scoring.meta import FEW_STUDIES, LITTLE_KNOWN
from itrmodels.validation.question import outcome_label

_MAX_FINDINGS, _MAX_GAPS = 6, 4


def outcome_line(averages: Averages) -> str:
    """The outcome, before any cost, and which way is good."""
    analysis = averages.analysis
    label = outcome_label(analysis.recipe.request.outcome.label, analysis.trials, averages.plan)
    return wording.outcome_line(label, analysis.plan.direction)


def averages_summary(averages: Averages, alpha: float) -> Document:
    """A table for each comparison, then the variation between studies and the tests."""
    table, between, consistency = (
        f(alpha) for f in (averages.table, averages.between, averages.consistency)
    )
    header = ["", "Estimate", "SE", f"[{confidence(alpha)}", "CI]", "p"]
    parts = table.groupby(
        level=list(range(table.index.nlevels - 1)) if averages.is_grouped else 0, sort=False
    )
    tables = [
        Table(_name(key), header, _rows(part.index.get_level_values("source"), part))
        for key, part in parts
    ]
    tables.append(_between_table(between, decimals_for(table["se"]), alpha))
    names = list(map(_name, consistency.index))
    tables.append(Table("Direct less indirect estimate", header, _rows(names, consistency)))
    found = [] if averages.is_grouped else list(average_findings(averages, alpha))
    found += _doubts(averages.overall, alpha)
    notes = [*variation_notes(averages, alpha), *_method_notes(averages, table)]
    return Document(f"Average effects on {outcome_line(averages)}", tables, notes, found)


def _name(key: object) -> str:
    return ", group ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _rows(names: pd.Index | list[str], table: pd.DataFrame) -> list[list[str]]:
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


def average_findings(averages: Averages, alpha: float, direct_only: bool = False) -> Iterator[str]:
    """Which arm of each comparison is better on average, by its best evidence."""
    table, analysis, said = averages.table(alpha), averages.analysis, 0
    for edge in averages.edges:
        studies = averages.groups[None].effects.get(edge, {})
        if not (studies or ((None, edge) in averages.indirect and not direct_only)):
            continue
        if (said := said + 1) > _MAX_FINDINGS:
            yield "The other comparisons are in the tables of average_effects()."
            return
        names = [averages.names[k] for k in studies]
        source = POOLED if len(names) > 1 else [*names, INDIRECT][0]
        row = table.loc[averages.name(edge), source]
        first, second = (analysis.recipe.arms[arm] for arm in edge)
        better = (
            (first, second) if row["estimate"] * analysis.plan.direction > 0 else (second, first)
        )
        claim = (
            "{} is better than {}".format(*better)
            if row["lower"] > 0 or row["upper"] < 0
            else f"neither {first} nor {second} is shown to be better"
        )
        where = {0: "By indirect comparison", 1: f"In {source}"}.get(
            len(names), f"Over {len(names)} studies"
        )
        yield f"{where}, {claim} on average: {first} less {second} is {wording.amount(row, alpha)}."


def conflict_findings(averages: Averages, alpha: float) -> Iterator[str]:
    """The comparisons on which a loop of studies disagrees."""
    consistency = averages.consistency(alpha)
    if len(conflicts := consistency.index[consistency["pvalue"] < alpha]):
        yield f"Direct and indirect evidence disagree on {listing(conflicts)}."


def _doubts(averages: Averages, alpha: float) -> Iterator[str]:
    """What speaks against a pooled or an indirect estimate."""
    between = averages.between(alpha)
    if len(varied := between.index[between["pvalue"] < alpha]):
        yield (
            f"The effect differs between the studies of {listing(varied)}, so read the prediction "
            "interval too."
        )
    yield from conflict_findings(averages, alpha)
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

    decimals = max(decimals_for([abs(np.subtract(*gap.means))]) - 1, 0)
    return " and ".join(
        f"{fixed(mean, decimals)} in {called(side)}"
        for mean, side in zip(gap.means, gap.sides, strict=True)
    )


def variation_notes(averages: Averages, alpha: float) -> list[str]:
    """Where the studies are too few to show how they vary."""
    between = averages.between(alpha)
    few = between.index[between["studies"] <= FEW_STUDIES].unique("comparison")
    return [f"With two or three studies of {listing(few)}, {LITTLE_KNOWN}"] * bool(len(few))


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
