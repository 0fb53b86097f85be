"""Summaries of a fit and of an evaluation."""

from typing import Any

import numpy as np
import pandas as pd

from itrmodels.inference.analysis import Analysis
from itrmodels.inference.evaluation import Estimates
from itrmodels.reporting import wording
from itrmodels.reporting.document import Document
from itrmodels.reporting.tables import Table, confidence, decimals_for, fixed, p_value, significant
from itrmodels.trials.sample import effective_size


def fit_summary(analysis: Analysis, estimates: Estimates, alpha: float) -> Document:
    """The fit and its default evaluation."""
    tables = [_settings(analysis), _arms(analysis), *_coefficients(analysis), *_tuning(analysis)]
    tables += value_tables(estimates.with_intervals(alpha), alpha)
    notes = [
        sentence for clear, sentence in wording.verdicts(analysis, estimates, alpha) if not clear
    ]
    notes += [analysis.dataset.dropped] * bool(analysis.dataset.dropped)
    notes += [*analysis.notes, *estimates.notes, wording.DEFINITIONS]
    if wording.is_binary(analysis):
        notes.append(
            "The outcome is binary: a value is a probability, and a benefit or gain is a "
            "risk difference."
        )
    notes.append(wording.estimation_note(estimates))
    if analysis.plan.kernel == "linear":
        notes.append(
            "Only the sign of f(x) matters, so coefficients are relative and are not treatment "
            "effects. For their standard errors, use bootstrap()."
        )
    return Document(f"{analysis.plan.method} individualized treatment rules", tables, notes)


def evaluation_summary(estimates: Estimates, alpha: float) -> Document:
    """One evaluation."""
    tables = value_tables(estimates.with_intervals(alpha), alpha, estimates.nobs)
    notes = [*estimates.notes, wording.DEFINITIONS, wording.estimation_note(estimates)]
    if estimates.table.index.nlevels == 3:
        notes.append("Intervals and p-values are not adjusted for the number of subgroups.")
    title = f"Evaluation on {wording.outcome_line(estimates.outcome, estimates.direction)}"
    return Document(title, tables, notes)


def _row_label(quantity: str) -> str:
    kind, _, arm = quantity.partition("[")
    if not arm:
        return f"{kind.capitalize()} of the rule"
    return f"{'Value if all get' if kind == 'value' else 'Gain over all'} {arm[:-1]}"


def value_tables(table: pd.DataFrame, alpha: float, nobs: pd.Series | None = None) -> list[Table]:
    """A table for each rule, or each rule and group."""
    tested = "pvalue" in table
    header = ["", "Estimate", "SE", f"[{confidence(alpha)}", "CI]", *["p"] * tested]
    tables: list[Table] = []
    for key in dict.fromkeys(index[:-1] for index in table.index):
        part = table[[index[:-1] == key for index in table.index]]
        decimals, rows = decimals_for(part["se"]), []
        for index, row in part.iterrows():
            cells = [fixed(row[c], decimals) for c in ("estimate", "se", "lower", "upper")]
            if tested:
                cells.append("" if index[-1].startswith("value") else p_value(row["pvalue"]))
            rows.append([_row_label(index[-1]), *cells])
        rows.sort(key=lambda row: not row[0].startswith("Value"))
        title = f"Value and benefit: {', group '.join(map(str, key))}"
        size = "" if nobs is None else f" (n = {nobs.iloc[len(tables)]})"
        tables.append(Table(title + size, header, rows))
    return tables


def _settings(analysis: Analysis) -> Table:
    plan, request, dataset = analysis.plan, analysis.recipe.request, analysis.dataset
    used, comparator = dataset.used.sum(), analysis.recipe.comparator
    shared = "no single comparator" if comparator is None else f"comparator {comparator}"
    outside = f", {(~dataset.selected).sum()} outside the subset" * (not dataset.selected.all())
    rows = [
        ["Outcome:", wording.outcome_line(request.outcome.label, plan.direction)],
        ["Treatment:", f"{request.treatment}; {shared}"],
        ["Patients:", f"{used} used, {dataset.selected.sum() - used} dropped{outside}"],
        ["Preset:", f"{plan.preset} (itrmodels {plan.version})"],
        ["Rule:", wording.kernel_line(analysis)],
        ["Propensity:", wording.propensity_line(analysis)],
        ["Outcome model:", wording.outcome_model_line(analysis)],
    ]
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
    if plan.screen:
        kept = ", ".join(request.candidates[k] for k in analysis.fit.screened)
        rows.append(["Screen:", f"{kept}, from {len(request.candidates)} candidates"])
    if any((study.fusion != 1).any() for study in analysis.trials.studies):
        rows.append(["Local fusion:", "kappa is scaled for each patient"])
    rows.append(["Converged:", "yes" if analysis.fit.converged else "NO"])
    return Table("", [], rows, labels=2)


def _arms(analysis: Analysis) -> Table:
    rows = []
    for index, name in enumerate(analysis.names):
        sample, (minus, plus) = analysis.sample(index), analysis.arms(index)
        share = np.average(analysis.decisions(index) >= 0, weights=sample.mass)
        rows.append(
            [str(name), str(plus), "f(x) >= 0", str((sample.sign > 0).sum()), f"{share:.1%}"]
        )
        rows.append(["", str(minus), "f(x) < 0", str((sample.sign < 0).sum()), f"{1 - share:.1%}"])
    return Table("Arms", ["Rule", "Arm", "Chosen where", "Patients", "Recommended to"], rows, 3)


def _coefficients(analysis: Analysis) -> list[Table]:
    if analysis.plan.kernel != "linear":
        return []
    params = analysis.params
    rows = [
        [term, *map(significant, row)]
        for term, row in zip(params.index, params.to_numpy(), strict=True)
    ]
    return [Table("Coefficients of f(x), in each term's own units", ["", *map(str, params)], rows)]


def _tuning(analysis: Analysis) -> list[Table]:
    plan, borrowing = analysis.plan, analysis.borrowing
    tuned = any(rule.curves for rule in analysis.fit.rules)
    title = f"Tuning ({plan.cv}-fold cross-validation)" if tuned else "Tuning (fixed)"
    rows: list[list[Any]] = []
    for name, rule in zip(analysis.names, analysis.fit.rules, strict=True):
        lenders = [d for d in rule.kappa if rule.kappa[d] or rule.kappa_cross[d]]
        sources = ", ".join(str(analysis.recipe.donor_names[d]) for d in lenders)
        rows.append([str(name), sources or "nothing borrowed", significant(rule.lam)])
        rows[-1] += [significant(rule.decision.kernel.sigma)] if rule.decision.kernel else []
    tables = [
        Table(title, ["Rule", "Borrowed from", "lam", *["sigma"] * (plan.kernel == "rbf")], rows, 2)
    ]
    kappas = ["kappa", "kappa_cross"][: 1 + (plan.method == "IntLF")]
    rows = [
        [str(name), str(donor), str(arm), *map(significant, values[: len(kappas)])]
        for (name, donor), arm, *values in borrowing.itertuples()
    ]
    return [
        *tables,
        Table("Borrowing (0 is none)", ["Rule", "Donor", "Shared arm", *kappas], rows, 3),
    ]
