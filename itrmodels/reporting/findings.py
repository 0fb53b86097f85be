"""What the results show, in sentences that a clinician can read."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from itrmodels.data.arms import comparison_name
from itrmodels.exceptions import listing
from itrmodels.questions.averages import Averages
from itrmodels.questions.similarity import AVERAGE_EFFECT
from itrmodels.reporting.averages_summary import average_findings, conflict_findings
from itrmodels.reporting.without import auxiliary_findings, fairness_findings
from itrmodels.reporting.wording import amount, where
from itrmodels.scoring.estimates import Estimates
from itrmodels.validation.analysis import Analysis
from itrmodels.validation.lottery import Lotteries
from itrmodels.validation.without import Without

_MAX_PAIRS = 6
_VERDICTS = {
    "alike": "look alike",
    "partly alike": "look partly alike",
    "different": "look different",
    "opposed": "look opposed",
    "unclear": "show too little pattern to say whether they are alike",
}


@dataclass(frozen=True)
class Overview:
    """Everything that a summary reports beyond the fit itself.

    ``joint`` is there if a study has more than two arms, and ``similarity`` if the rules were
    fitted with a joint model. ``curved`` has the clear gains from a curved rule, by rule.
    ``competing`` has each study's chances of not having the competing event, if there is one.
    ``averages`` are there if the rules are pooled, and ``lotteries`` under a budget. ``fair``
    and ``auxiliary`` say what those options did.
    """

    estimates: Estimates
    joint: Estimates | None
    similarity: pd.DataFrame | None
    curved: dict[int, float]
    competing: Estimates | None = None
    averages: Averages | None = None
    lotteries: Lotteries | None = None
    fair: Without | None = None
    auxiliary: Without | None = None


def multi_arm_studies(analysis: Analysis) -> list:
    """The names of the studies with more than two arms."""
    layouts = analysis.recipe.layouts.items()
    return [name for name, (k, *_) in layouts if len(analysis.trials.rules_of(k)) > 1]


def _verdict(
    subject: str, table: pd.DataFrame, lotteries: pd.DataFrame | None, alpha: float
) -> str:
    """Against each arm for everyone or, where a budget forbids that, against its ``lotteries``."""
    rows = (row for _, row in table.iterrows() if row["label"].kind == "gain")
    gains, rival = {f"everyone {row['label'].policy}": row for row in rows}, "single arm"
    if lotteries is not None:
        gains, rival = {str(k): row for k, row in lotteries.iterrows()}, "lottery within the budget"
    doubtful = [given for given, gain in gains.items() if not gain["lower"] > 0]
    best = min(doubtful or gains, key=lambda given: gains[given]["estimate"])
    claim = (
        f"is not clearly better than the best {rival}"
        if doubtful
        else f"is better than any {rival}"
    )
    if gains[best]["se"] == 0:
        return f"{subject} {claim}: it gives {best}."
    return f"{subject} {claim}: its gain over giving {best} is {amount(gains[best], alpha)}."


def findings(analysis: Analysis, overview: Overview, alpha: float) -> list[str]:
    """Whether tailoring helps in each study, then what was borrowed, then any advice."""
    found, several = list[str](), multi_arm_studies(analysis)
    by_rule = overview.estimates.labelled(alpha)
    joint = overview.joint.labelled(alpha) if overview.joint else by_rule
    if overview.averages is not None:
        found += average_findings(overview.averages, alpha, direct_only=True)
        found += conflict_findings(overview.averages, alpha)
    recipe = analysis.recipe
    for name in [*recipe.rule_names, *several] if analysis.plan.pool else recipe.studies:
        subject = (
            f"Choosing among all arms{where('of', name)}"
            if name in several
            else f"The rule{where('for', name)}"
        )
        table = joint if name in several else by_rule
        lotteries = overview.lotteries.table(name, alpha) if overview.lotteries else None
        found.append(_verdict(subject, table.xs(name, level="study"), lotteries, alpha))
    if overview.fair is not None:
        found += fairness_findings(analysis, overview.fair, alpha)
    if overview.auxiliary is not None:
        found += auxiliary_findings(analysis, overview.auxiliary, alpha)
    if overview.competing is not None:
        found += _raised_competing(overview.competing.labelled(alpha), alpha)
    if overview.similarity is not None:
        found += _likeness(overview.similarity)
    for index, gain in overview.curved.items():
        found.append(
            f"A curved rule would clearly do better{where('for', analysis.names[index])}, by about "
            f"{gain:.2g}. Try kernel='auto' or kernel='tree'."
        )
    made = Counter(comparison_name(*analysis.arms(k)) for k in range(len(analysis.names)))
    if repeated := [name for name, count in made.items() if count > 1]:
        found.append(
            f"Several studies made the comparison {listing(repeated)}. For one rule from all of "
            "them, pass pool=True; for their average effect, see average_effects()."
        )
    return found


def _raised_competing(spared: pd.DataFrame, alpha: float) -> Iterator[str]:
    """Where the rule clearly brings more competing events than some arm, the largest excess."""
    for name, table in spared.groupby(level="study", sort=False):
        clear = [r for _, r in table.iterrows() if r["label"].kind == "gain" and r["upper"] < 0]
        if clear:
            gain = min(clear, key=lambda row: row["estimate"])
            excess = {
                "estimate": -gain["estimate"],
                "lower": -gain["upper"],
                "upper": -gain["lower"],
            }
            yield (
                f"The competing event is more common under the rule{where('for', name)} than if "
                f"everyone gets {gain['label'].policy}: its incidence is higher by "
                f"{amount(pd.Series(excess | {'se': gain['se']}), alpha)}."
            )


def _likeness(similarity: pd.DataFrame) -> Iterator[str]:
    rows = {
        frozenset(key): (key, row)
        for key, row in similarity[::-1].iterrows()
        if row["verdict"] in _VERDICTS
    }
    if len(rows) > _MAX_PAIRS:
        counts = pd.Series([row["verdict"] for _, row in rows.values()]).value_counts()
        tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        yield f"Effects in the {len(rows)} pairs of rules: {tally}. See similarity."
        return
    for (study, donor), row in reversed(rows.values()):
        terms = [term for term in row["differs"] if term != AVERAGE_EFFECT]
        places = [f"how they vary with {', '.join(terms[:4])}"] * bool(terms)
        places += ["their average"] * (AVERAGE_EFFECT in row["differs"])
        how = (
            f"They seem to differ in {' and in '.join(places)}."
            if places
            else "No term clearly differs."
        )
        yield f"The treatment effects in {study} and {donor} {_VERDICTS[row['verdict']]}. {how}"
