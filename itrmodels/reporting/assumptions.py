"""What the estimates assume about censoring, gaps, groups and costs, and counts of each."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from itrmodels.checks.balance import arm_balances, follow_up_balances, population_balances
from itrmodels.formulas.columns import Column
from itrmodels.reporting.tables import FEW, Table, as_details
from itrmodels.reporting.wording import joined, quantity
from itrmodels.validation.analysis import Analysis


def assumptions(analysis: Analysis) -> Iterator[str]:
    """A sentence for each assumption that this analysis adds to randomization."""
    plan, request, studies = analysis.plan, analysis.recipe.request, analysis.trials.studies
    given = "the arm and the rule's terms" + " and the outcome model's" * bool(
        request.outcome_terms.factors
    )
    if plan.horizon is not None:
        times = "both events" if analysis.trials.has_competing else "the event time"
        yield (
            f"A value is the {quantity(analysis)}. Censoring is assumed to be independent of "
            f"{times}, given {given}."
        )
    if any(np.isnan(study.y).any() for study in studies):
        yield (
            f"Missing outcomes are assumed to be missing at random, given {given}, and are made up "
            "for by doubly robust weighting."
        )
    if has_gaps(analysis):
        yield (
            "Missing covariates are filled in from the others, and being missing may itself inform "
            "the rule. Values assume that future patients have gaps like these."
        )
    if plan.pool:
        yield (
            "Each rule is for a patient in a new study like these. Arms are compared, and "
            "moderators sought, only within studies. The values are means over these studies' "
            "patients; evaluate(holdout='study') allows for variation between studies."
        )
        if counts := filled_across_studies(analysis):
            names = ", ".join(f"{name} ({count})" for name, count in counts.items())
            yield (
                "Filled in from the other covariates, in the studies that did not measure them: "
                f"{names}."
            )
    lacking = unread_by_rule(analysis) if plan.pool else _unmeasured_by_study(analysis)
    for own in dict.fromkeys(lacking.values()):
        places = [name for name, theirs in lacking.items() if theirs == own]
        rules = "rule does" if len(places) == 1 else "rules do"
        whose = "its" if len(places) == 1 and not plan.pool else "their"
        who = "The studies of " * plan.pool + joined(places, 6)
        yield f"{who} did not measure {', '.join(own)}, so {whose} {rules} without."
    if request.groups is not None:
        yield (
            f"The groups in {request.groups} are assumed to be independent of each other, and a "
            "group's rows not. Values are means over rows."
        )


def _unmeasured_by_study(analysis: Analysis) -> dict[Any, tuple]:
    """The covariates that a study has for none of its patients, for each study with any."""
    studies = enumerate(analysis.recipe.studies)
    return {name: own for k, name in studies if (own := tuple(analysis.dataset.unmeasured(k)))}


def unread_by_rule(analysis: Analysis) -> dict[Any, tuple]:
    """The covariates that none of a rule's studies measured, for each rule with any."""
    rules = enumerate(analysis.names)
    return {name: own for k, name in rules if (own := tuple(analysis.design_for([k]).unread))}


def filled_across_studies(analysis: Analysis) -> Counter:
    """By covariate, the number of studies that lack it but are pooled with one that has it."""
    filled: dict[tuple[int, str], str] = {}
    for pair in analysis.trials.pairs:
        lacking = {study: analysis.dataset.unmeasured(study) for study in pair.studies}
        never = set.intersection(*map(set, lacking.values()))
        filled |= {
            (k, name): name for k, own in lacking.items() for name in own if name not in never
        }
    return Counter(filled.values())


def has_gaps(analysis: Analysis) -> bool:
    """Whether a study has a covariate for only some of its patients."""
    gaps = (np.isnan(study.baseline) for study in analysis.trials.studies)
    return any((own.any(axis=0) & ~own.all(axis=0)).any() for own in gaps)


def balance_table(analysis: Analysis) -> Table:
    """What each weight achieves, in each study. It is printed only on request."""
    recipe, plan, rows = analysis.recipe, analysis.plan, []
    trials = analysis.trials.with_candidates(analysis.fit.screened)
    for k, (label, study) in enumerate(zip(recipe.studies, analysis.trials.studies, strict=True)):
        balances = [*arm_balances(study, plan, recipe), *population_balances(study, plan, recipe)]
        if analysis.fit.repairs:
            balances += follow_up_balances(trials.studies[k], analysis.fit.repairs[k], recipe)
        for own in balances:
            who = str(label) if own.arm is None else f"{label}, {recipe.arms[own.arm]}"
            term, difference = "", ""
            if len(own.differences):
                worst = int(np.abs(own.differences).argmax())
                term, difference = own.names[worst], f"{own.differences[worst]:z.2f}"
            sizes = str(own.patients), f"{own.effective_size:.0f}", f"{own.count_ratio:.0%}"
            rows.append([who, own.kind, term, difference, *sizes])
    header = ["", "Weights", "Least balanced", "In SDs", "n", "Effective n", "Count"]
    title = "Balance after weighting, against the patients whom each weight stands for"
    return Table(title, header, rows, labels=3, is_detail=True)


def gap_tables(analysis: Analysis) -> list[Table]:
    """Under ``missing="keep"``, the missing values by column, study and arm."""
    recipe, frame = analysis.recipe, analysis.dataset.frame
    if not analysis.plan.keeps_missing:
        return []
    names = dict.fromkeys([*recipe.request.response.columns, *recipe.request.covariates])
    gaps, tables = {name: Column.read(frame, name).missing for name in names}, []
    for label, studies in recipe.layouts.items():
        study = analysis.trials.of(studies)
        arms = np.unique(study.arm)
        rows = [
            [str(name), *(str(gap[study.row[study.arm == arm]].sum()) for arm in arms)]
            for name, gap in gaps.items()
            if gap[study.row].any()
        ]
        header = ["", *(f"{recipe.arms[arm]} (n = {(study.arm == arm).sum()})" for arm in arms)]
        tables.append(Table(f"Missing values, all kept: {label}", header, rows))
    return as_details(tables, len(tables) > FEW)
