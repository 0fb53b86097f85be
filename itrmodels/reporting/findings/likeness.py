"""How alike the rules that borrow from each other look."""

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from itrmodels.questions.similarity import AVERAGE_EFFECT
from itrmodels.reporting.tables import FEW
from itrmodels.reporting.wording import joined
from itrmodels.validation.analysis import Analysis

_VERDICTS = ("alike", "partly alike", "different", "opposed", "unclear")


def pairs_of_rules(similarity: pd.DataFrame) -> dict[tuple, pd.Series]:
    """The rows that have a verdict, with each two rules once."""
    rows: dict[frozenset, tuple[tuple, pd.Series]] = {}
    for key, row in similarity[similarity["verdict"].isin(_VERDICTS)].iterrows():
        rows.setdefault(frozenset(key), (key, row))
    return dict(rows.values())


def likeness_findings(analysis: Analysis, similarity: pd.DataFrame | None) -> Iterator[str]:
    """A sentence for each pair that shows anything, or one for all if they are many."""
    rows = {} if similarity is None else pairs_of_rules(similarity)
    if len(rows) > FEW:
        counts = Counter(row["verdict"] for row in rows.values()).most_common()
        tally = joined(
            f"{verdict} in {f'{count:,}' if counts[1:] else 'all'}" for verdict, count in counts
        )
        yield f"Of {len(rows):,} pairs of rules, the patterns of effect look {tally}."
        return
    for (study, donor), row in rows.items():
        terms = [term for term in row["differs"] if term != AVERAGE_EFFECT]
        if row["verdict"] == "unclear" and not terms:
            continue
        places = joined(
            [
                *terms[:FEW],
                *["others"] * (len(terms) > FEW),
                *["their averages"] * (AVERAGE_EFFECT in row["differs"]),
            ]
        )
        link = "apart from" if row["verdict"] == "alike" else "and differ in"
        look = f"look {row['verdict']}" + f", {link} {places}" * bool(places)
        if row["verdict"] == "unclear":
            look = f"differ in {places}, and cannot otherwise be told alike or apart"
        yield (
            f"The patterns of {analysis.borrowing['shared_arm'][study, donor]}'s advantage in "
            f"{study} and {donor} {look}."
        )
