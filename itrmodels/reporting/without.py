"""What fairness cost, and how much a second outcome helped."""

from collections.abc import Iterator

from itrmodels.reporting.tables import Table, confidence, decimals_for, fixed
from itrmodels.reporting.wording import amount, negated, where
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.without import EVERYONE, Without


def fairness_tables(analysis: Analysis, fair: Without, alpha: float) -> Iterator[Table]:
    """For each rule, every subgroup's value with fairness and without."""
    assert analysis.dataset.fair
    (column, labels), found = analysis.dataset.fair, fair.rows(alpha)
    header = [str(column), "With", "Without", "Gain", f"[{confidence(alpha)}", "CI]"]
    for index, name in enumerate(analysis.names):
        own = {code: table for (k, code), table in found.items() if k == index}
        decimals = decimals_for(table.se["with"] for table in own.values())
        rows = [
            [
                "Everyone" if code is None else str(labels[code]),
                *(
                    fixed(n, decimals)
                    for n in (*table.estimate, *table.loc["gain", "lower":"upper"])
                ),
            ]
            for code, table in own.items()
        ]
        yield Table(f"Value with and without fairness: {name}", header, rows)


def fairness_findings(analysis: Analysis, fair: Without, alpha: float) -> Iterator[str]:
    """Each rule's price overall, and the subgroup that gains most."""
    assert analysis.dataset.fair
    (column, labels), found = analysis.dataset.fair, fair.rows(alpha)
    for index, name in enumerate(analysis.names):
        gains = {code: table.loc["gain"] for (k, code), table in found.items() if k == index}
        if not analysis.fit.rules[index].is_reweighted:
            yield (
                f"Fairness across {column} leaves the rule{where('for', name)} as it was: no other "
                "of its form clearly lowers the largest regret."
            )
            continue
        overall = gains.pop(EVERYONE)
        best = max(gains, key=lambda code: gains[code].lower)
        assert best is not None
        helped = (
            f"The subgroup {labels[best]} gains {amount(gains[best], alpha)}."
            if gains[best].lower > 0
            else "No subgroup clearly gains."
        )
        yield (
            f"The price of fairness across {column}{where('in', name)}, as value lost overall, is "
            f"{amount(negated(overall), alpha)}. {helped}"
        )


def auxiliary_findings(analysis: Analysis, auxiliary: Without, alpha: float) -> Iterator[str]:
    """For each rule, the second outcome's likeness, its information, and its gain."""
    found = auxiliary.rows(alpha)
    for index, (name, rule) in enumerate(zip(analysis.names, analysis.fit.rules, strict=True)):
        helped = rule.effect and rule.effect.second_outcome
        subject = f"The second outcome, {analysis.dataset.auxiliary},"
        if not helped:
            yield (
                f"{subject} adds nothing{where('in', name)}: it has too few values, or the main "
                "outcome and the terms all but determine it."
            )
            continue
        (alike, added), gain = helped, found[index, EVERYONE].loc["gain"]
        result = f"the rule's gain from it is {amount(gain, alpha)}"
        yield (
            f"{subject} is worth about {added:.0%} more patients{where('in', name)}. Its effect "
            f"follows the main outcome's with probability {min(max(alike, 0.01), 0.99):.2f}, and "
            f"{result if gain.se else 'it changed no held-out recommendation'}."
        )
