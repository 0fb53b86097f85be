"""A fit's findings, in the order in which they answer the trial's questions."""

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from itrmodels._meta.tables import Tables
from itrmodels.data.arms import comparison_name
from itrmodels.reporting.findings.averages import average_findings, conflict_findings
from itrmodels.reporting.findings.rules import rule_findings, target_findings
from itrmodels.reporting.findings.tailoring import tailoring_findings
from itrmodels.reporting.overview import Overview
from itrmodels.reporting.tables import FEW
from itrmodels.reporting.without import auxiliary_findings, fairness_findings
from itrmodels.reporting.wording import amount, joined, negated, where
from itrmodels.validation.analysis import Analysis


def answers(analysis: Analysis, overview: Overview, alpha: float) -> Iterator[str]:
    """The better arm, whether tailoring adds to it, what the rule does, and at what price."""
    averages = Tables.of_direct(overview.averages, alpha)
    yield from average_findings(averages, only_at_hand=True)
    yield from conflict_findings(averages)
    yield from tailoring_findings(analysis, overview, alpha)
    yield from rule_findings(analysis, overview, alpha)
    yield from target_findings(analysis, overview)
    if overview.fair is not None:
        yield from fairness_findings(analysis, overview.fair, alpha)
    if overview.auxiliary is not None:
        yield from auxiliary_findings(analysis, overview.auxiliary, alpha)
    if overview.competing is not None:
        yield from _raised_competing(overview.competing.labelled(alpha), alpha)


def advice(analysis: Analysis, overview: Overview) -> Iterator[str]:
    """What to try next."""
    if places := [analysis.names[index] for index in overview.curved]:
        about = f", by about {max(overview.curved.values()):.2g}" * (len(places) == 1)
        yield (
            f"A curved rule would clearly do better than this linear one"
            f"{where('for', joined(places, FEW))}{about}. Try kernel='auto' or kernel='tree'."
        )
    made = Counter(comparison_name(*analysis.arms(k)) for k in range(len(analysis.names)))
    if repeated := [name for name, count in made.items() if count > 1]:
        yield f"Several studies compared {joined(repeated, FEW)}. For one rule, pass pool=True."


def _raised_competing(spared: pd.DataFrame, alpha: float) -> Iterator[str]:
    """Where the rule clearly brings more competing events than some arm, the largest excess."""
    raised = {}
    for name, table in spared.groupby(level="study", sort=False):
        clear = [r for _, r in table.iterrows() if r["label"].kind == "gain" and r["upper"] < 0]
        if clear:
            raised[name] = min(clear, key=lambda row: row["estimate"])
    if len(raised) > FEW:
        yield (
            "The competing event is more common under the rule than if everyone gets one of the "
            f"arms in {joined(raised, FEW)}."
        )
        return
    for name, gain in raised.items():
        yield (
            f"The competing event is more common under the rule{where('for', name)} than if "
            f"everyone gets {gain['label'].policy}: its incidence is higher by "
            f"{amount(negated(gain), alpha)}."
        )
