"""Summaries of a fit and of an evaluation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.linking.model import pooled_files
from itrmodels.reporting import wording
from itrmodels.reporting.assumptions import assumptions, gap_tables
from itrmodels.reporting.averages_summary import variation_notes
from itrmodels.reporting.conditions import if_then_lines
from itrmodels.reporting.document import Document
from itrmodels.reporting.findings import Overview, findings, multi_arm_studies
from itrmodels.reporting.tables import Table, confidence, decimals_for, fixed, p_value, significant
from itrmodels.reporting.without import fairness_tables
from itrmodels.scoring.estimates import Estimates
from itrmodels.scoring.labels import Label
from itrmodels.trials.costs import CostTerm
from itrmodels.trials.sample import effective_size
from itrmodels.validation.analysis import Analysis

_TITLE, _JOINT_TITLE = "Value and benefit", "Choosing among all arms"


def fit_summary(analysis: Analysis, overview: Overview, alpha: float) -> Document:
    """The findings, the fit and its default evaluation."""
    estimates, tables = overview.estimates, [_settings(analysis)]
    if overview.joint is not None:
        joint = overview.joint.labelled(alpha)
        several = joint.index.get_level_values("study").isin(multi_arm_studies(analysis))
        tables += [*value_tables(joint[several], alpha, title=_JOINT_TITLE), *_choices(analysis)]
    tables += [_arms(analysis), *_rules(analysis), *_tuning(analysis)]
    tables += value_tables(estimates.labelled(alpha), alpha)
    if overview.fair is not None:
        tables += fairness_tables(analysis, overview.fair, alpha)
    if overview.competing is not None:
        tables += _competing_tables(analysis, overview.competing, alpha)
    tables += gap_tables(analysis)
    notes = [analysis.dataset.dropped] * bool(analysis.dataset.dropped)
    notes += [*analysis.notes, *estimates.notes, *(overview.joint.notes if overview.joint else ())]
    notes += [*assumptions(analysis), *wording.probability_notes(estimates), wording.DEFINITIONS]
    notes.append(wording.estimation_note(estimates))
    if overview.averages is not None:
        notes += variation_notes(overview.averages, alpha)
    if analysis.fit.kernel == "linear":
        notes.append(
            "Only the sign of f(x) matters, so coefficients are not treatment effects. For those, "
            "use effect() and heterogeneity()."
        )
    title = f"{analysis.plan.method} individualized treatment rules"
    return Document(title, tables, list(dict.fromkeys(notes)), findings(analysis, overview, alpha))


def evaluation_summary(estimates: Estimates, alpha: float) -> Document:
    """One evaluation."""
    tables = value_tables(
        estimates.labelled(alpha),
        alpha,
        estimates.nobs,
        _JOINT_TITLE if estimates.joint else _TITLE,
    )
    notes = [
        *estimates.notes,
        *wording.probability_notes(estimates),
        wording.DEFINITIONS,
        wording.estimation_note(estimates),
    ]
    if estimates.table.index.nlevels == 3:
        notes.append("Intervals and p-values are not adjusted for the number of subgroups.")
    title = f"Evaluation on {wording.outcome_line(estimates.outcome, estimates.direction)}"
    return Document(title, tables, notes)


def _row_label(label: Label) -> str:
    if label.policy is None:
        return f"{label.kind.capitalize()} of the rule"
    if label.is_reference:
        return "Value of the reference" if label.kind == "value" else "Gain over the reference"
    return f"{'Value if all get' if label.kind == 'value' else 'Gain over all'} {label.policy}"


def value_tables(
    table: pd.DataFrame, alpha: float, nobs: pd.Series | None = None, title: str = _TITLE
) -> list[Table]:
    """A table for each rule, or each rule and group, from rows that each have a ``label``."""
    tested = "pvalue" in table
    header = ["", "Estimate", "SE", f"[{confidence(alpha)}", "CI]", *["p"] * tested]
    tables: list[Table] = []
    for key in dict.fromkeys(index[:-1] for index in table.index):
        part = table[[index[:-1] == key for index in table.index]]
        decimals, rows = decimals_for(part["se"]), []
        for _, row in sorted(part.iterrows(), key=lambda item: item[1]["label"].kind != "value"):
            cells = [fixed(row[c], decimals) for c in ("estimate", "se", "lower", "upper")]
            if tested:
                cells.append("" if row["label"].kind == "value" else p_value(row["pvalue"]))
            rows.append([_row_label(row["label"]), *cells])
        size = "" if nobs is None else f" (n = {nobs.iloc[len(tables)]})"
        tables.append(Table(f"{title}: {', group '.join(map(str, key))}{size}", header, rows))
    return tables


def _competing_tables(analysis: Analysis, spared: Estimates, alpha: float) -> list[Table]:
    """By study, the competing event's cumulative incidence under the rule and under each arm."""
    header, tables = ["", "Estimate", "SE", f"[{confidence(alpha)}", "CI]"], []
    for name, part in spared.labelled(alpha).groupby(level="study", sort=False):
        values = [row for _, row in part.iterrows() if row["label"].kind == "value"]
        decimals, rows = decimals_for(row["se"] for row in values), []
        for row in values:
            numbers = 1 - row["estimate"], row["se"], 1 - row["upper"], 1 - row["lower"]
            arm = row["label"].policy
            whom = "Under the rule" if arm is None else f"If all get {arm}"
            rows.append([whom, *(fixed(number, decimals) for number in numbers)])
        title = f"Incidence of the competing event by {analysis.plan.horizon:g}: {name}"
        tables.append(Table(title, header, rows))
    return tables


def _settings(analysis: Analysis) -> Table:
    plan, request, dataset = analysis.plan, analysis.recipe.request, analysis.dataset
    used, comparator = dataset.used.sum(), analysis.recipe.comparator
    shared = "no single comparator" if comparator is None else f"comparator {comparator}"
    outside = f", {(~dataset.selected).sum()} outside the subset" * (not dataset.selected.all())
    rows = [
        ["Outcome:", wording.model_outcome(analysis)],
        ["Treatment:", f"{request.treatment}; {shared}"],
        ["Patients:", f"{used} used, {dataset.selected.sum() - used} dropped{outside}"],
        ["Preset:", f"{plan.preset} (itrmodels {plan.version})"],
        ["Rule:", wording.kernel_line(analysis)],
        ["Propensity:", wording.propensity_line(analysis)],
        ["Outcome model:", wording.outcome_model_line(analysis)],
    ]
    if plan.pool:
        trials, counts = analysis.trials, []
        for k, (name, rule) in enumerate(zip(analysis.names, analysis.fit.rules, strict=True)):
            filed = len(set(pooled_files(trials, [k], trials.files)) & set(rule.joined))
            own = f"{len(trials.pairs[k].studies)}" + f" and {filed} from files" * bool(filed)
            counts.append(f"{own} for {name}")
        rows.insert(3, ["Studies pooled:", ", ".join(counts)])
    if request.weights is not None:
        rows.append(["Weights:", str(request.weights)])
    if plan.target is not None:
        rows.append(["Target:", f"reweighted to a population of {len(plan.target)} rows"])
    if plan.target is not None or request.weights is not None:
        sizes = [
            f"{effective_size(analysis.sample(k).mass):.0f} in {name}"
            for k, name in enumerate(analysis.names)
        ]
        rows.append(["Effective sample size:", ", ".join(sizes)])
    if request.groups is not None:
        total = sum(len(np.unique(s.group)) for s in analysis.trials.studies if s.group is not None)
        rows.append(["Groups:", f"{total} in {request.groups}"])
    arms = analysis.recipe.arms
    if plan.cost:
        amounts = {
            arms[a]: analysis.design.names[c.column] if isinstance(c, CostTerm) else f"{c:g}"
            for a, c in plan.cost.items()
        }
        rows.append(["Cost:", ", ".join(f"{c} for {arm}" for arm, c in amounts.items())])
    if plan.budget:
        rows.append(
            [
                "Budget:",
                ", ".join(f"at most {100 * b:g}% get {arms[a]}" for a, b in plan.budget.items()),
            ]
        )
    if plan.auxiliary:
        rows.append(["Second outcome:", str(dataset.auxiliary)])
    if dataset.fair:
        rows.append(["Fair across:", str(dataset.fair[0])])
    if plan.screen:
        kept = ", ".join(request.candidates[k] for k in analysis.fit.screened)
        rows.append(["Screen:", f"{kept}, from {len(request.candidates)} candidates"])
    if any((study.fusion != 1).any() for study in analysis.trials.studies):
        rows.append(["Local fusion:", "kappa is scaled for each patient"])
    rows.append(["Converged:", "yes" if analysis.fit.converged else "NO"])
    return Table("", [], rows, labels=2)


def _arms(analysis: Analysis) -> Table:
    rows, horizon = [], analysis.plan.horizon
    for index, (name, pair) in enumerate(zip(analysis.names, analysis.trials.pairs, strict=True)):
        study = analysis.trials.population(index)
        share = np.average(analysis.decisions(index) >= 0, weights=analysis.sample(index).mass)
        sides = (name, pair.plus, "f(x) >= 0", share), ("", pair.minus, "f(x) < 0", 1 - share)
        for label, arm, where, chosen in sides:
            own = study.arm == arm
            kinds = (kind for kind in (study.event, study.competing) if kind is not None)
            events = [str((own & kind & (study.y <= horizon)).sum()) for kind in kinds]
            rows.append(
                [
                    str(label),
                    str(analysis.recipe.arms[arm]),
                    where,
                    str(own.sum()),
                    *events,
                    f"{chosen:.1%}",
                ]
            )
    header = ["Rule", "Arm", "Chosen where", "Patients", *["Events"] * (horizon is not None)]
    header += ["Competing"] * analysis.trials.has_competing
    return Table("Arms", [*header, "Recommended to"], rows, 3)


def _choices(analysis: Analysis) -> Iterator[Table]:
    """For each decision among more than two arms: the arms' shares, and any tree."""
    for choice in analysis.fit.choices:
        name, arms = analysis.recipe.layout_name(choice.studies), analysis.recipe.arms
        labels, shares = (
            [arms[a] for a in choice.arms],
            choice.shares(analysis.complete.of(choice.studies)),
        )
        rows = [[str(arm), f"{share:.1%}"] for arm, share in zip(labels, shares, strict=True)]
        yield Table(f"Recommended among all arms: {name}", ["Arm", "Share"], rows)
        if choice.tree and choice.tree.tree:
            lines = if_then_lines(analysis.design, choice.tree.tree, labels)
            yield Table(f"Tree over all arms: {name}", [], [[line] for line in lines])


def _rules(analysis: Analysis) -> list[Table]:
    """Coefficients, if-then lines, or the terms that an RBF rule selected."""
    if analysis.fit.kernel == "rbf" and analysis.plan.l1_ratio:
        return [_selection(analysis)]
    if analysis.fit.kernel != "linear":
        return [
            Table(
                f"Tree: {analysis.names[k]}",
                [],
                [[line] for line in if_then_lines(analysis.design, tree, analysis.arms(k))],
            )
            for k, rule in enumerate(analysis.fit.rules)
            if (tree := rule.decision.tree)
        ]
    params = analysis.params
    rows = [
        [term, *map(significant, row)]
        for term, row in zip(params.index, params.to_numpy(), strict=True)
    ]
    return [Table("Coefficients of f(x), in each term's own units", ["", *map(str, params)], rows)]


def _selection(analysis: Analysis) -> Table:
    names, rows = analysis.design.names, []
    for name, rule in zip(analysis.names, analysis.fit.rules, strict=True):
        assert rule.decision.kernel
        kept = [names[k] for k in np.flatnonzero(rule.decision.kernel.inverse_scale)]
        rows.append([str(name), ", ".join(kept) or "none", str(len(names) - len(kept))])
    return Table("Terms selected", ["Rule", "Kept", "Dropped"], rows, 2)


def _tuning(analysis: Analysis) -> list[Table]:
    plan, donors = analysis.plan, analysis.recipe.donor_names
    tuned = any(rule.curves for rule in analysis.fit.rules)
    title = f"Tuning ({plan.cv}-fold cross-validation)" if tuned else "Tuning (fixed)"
    rows: list[list[Any]] = []
    for name, rule in zip(analysis.names, analysis.fit.rules, strict=True):
        lenders = [
            d for d in rule.kappa if rule.kappa[d] or rule.kappa_cross[d] or d in rule.joined
        ]
        sources = ", ".join(str(donors[d]) for d in lenders)
        sources += " (joint model)" * bool(rule.joined)
        rows.append([str(name), sources or "nothing borrowed", significant(rule.lam)])
        rows[-1] += [significant(rule.decision.kernel.sigma)] if rule.decision.kernel else []
    tables = [
        Table(
            title,
            ["Rule", "Borrowed from", "lam", *["sigma"] * (analysis.fit.kernel == "rbf")],
            rows,
            2,
        )
    ]
    kappas = ["kappa", "kappa_cross"][: 1 + (plan.method == "IntLF")]
    rows = [
        [
            str(donors[k]),
            str(donors[link.donor]),
            str(analysis.recipe.arms[link.arm]),
            *(significant(getattr(rule, kappa)[link.donor]) for kappa in kappas),
        ]
        for k, rule in enumerate(analysis.fit.rules)
        for link in analysis.trials.links(k)
        if (d := link.donor) in rule.kappa
        and (rule.kappa[d] or rule.kappa_cross[d] or d not in rule.joined)
    ]
    return [
        *tables,
        Table("Borrowing (0 is none)", ["Rule", "Donor", "Shared arm", *kappas], rows, 3),
    ]
