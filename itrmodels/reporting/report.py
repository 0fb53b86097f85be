"""One offline HTML page for a clinical reader."""

import base64
import html
import io
import os
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from itrmodels.questions.description import describe
from itrmodels.questions.effects import Effects
from itrmodels.questions.heterogeneity import Findings
from itrmodels.reporting import wording
from itrmodels.reporting.baseline_summary import baseline_parts
from itrmodels.reporting.document import Document
from itrmodels.reporting.findings import Overview
from itrmodels.reporting.heterogeneity_summary import heterogeneity_summary
from itrmodels.reporting.plots.effects import plot_effect, plot_heterogeneity
from itrmodels.reporting.plots.estimates import plot_params, plot_value
from itrmodels.reporting.plots.network import plot_network
from itrmodels.reporting.plots.patients import (
    numeric_columns,
    plot_decision,
    plot_heatmap,
    plot_profile,
)
from itrmodels.reporting.plots.survival import plot_survival
from itrmodels.reporting.plots.trees import plot_tree
from itrmodels.reporting.plots.tuning import plot_tuning
from itrmodels.reporting.summaries import fit_summary
from itrmodels.scoring.crossfit import CrossFit
from itrmodels.scoring.estimates import Estimates
from itrmodels.storage.files import write_atomically
from itrmodels.version import __version__

_ALPHA = 0.05
_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "scikit-learn", "matplotlib")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
.itrmodels { overflow-x: auto; }
table { border-collapse: collapse; margin: 1.2rem 0; min-width: 70%;
        font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #e4e4e4; }
figure { margin: 2rem 0; break-inside: avoid; }
figcaption, ol { font-size: 0.9rem; color: #444; }
img { max-width: 100%; }
@media (max-width: 30rem) { table { font-size: 0.75rem; } th, td { padding: 0.15rem 0.25rem; } }
"""
_METHODS = {
    "SepL": "Each rule was learned from {own} alone (SepL).",
    "IntLS": "Each rule was learned from {own}, and could lean toward the rules that share an arm "
    "with it (IntLS).",
    "IntLF": "Each rule was learned from {own}, and could draw on the patients and rules of the "
    "{others} that share an arm with it (IntLF).",
}
# By whether the rules are pooled.
_SOURCES = {
    False: {"own": "its own study's patients", "others": "studies"},
    True: {"own": "the patients of the studies that made its comparison", "others": "comparisons"},
}


def _figures(
    effects: Effects, estimates: Estimates, done: CrossFit, varied: Findings
) -> Iterator[tuple[Figure, str]]:
    analysis = effects.analysis
    yield (
        plot_value(analysis, estimates, None, _ALPHA, None),
        "The mean outcome to expect under each rule, beside giving everyone the same arm. To "
        "compare them, read the gains in the tables, not the overlap of these intervals.",
    )
    if analysis.plan.horizon is not None:
        share = "who have had the event" if analysis.trials.has_competing else "still event-free"
        yield (
            plot_survival(analysis, done, None, _ALPHA, None),
            f"The share {share} under each rule, beside giving everyone the same arm.",
        )
    if analysis.fit.kernel == "tree":
        yield plot_tree(analysis, None, None), "Each rule, as questions about the patient."
    if analysis.design.names:
        yield (
            plot_heterogeneity(analysis, varied, None, None),
            "Left: the effect seen in groups of patients, sorted by the effect predicted without "
            "them. Right: the gain from treating the most promising patients first.",
        )
        if analysis.fit.kernel == "linear":
            yield (
                plot_params(analysis, None, None),
                "What each rule depends on. Longer bars count for more in its score, f(x).",
            )
        yield (
            plot_profile(analysis, None, None),
            "How the patients recommended each arm differ from the study's average.",
        )
        yield (
            plot_heatmap(analysis, None, None),
            "Each column is a patient. The bar on top shows the recommended arm.",
        )
    if numeric := numeric_columns(analysis):
        yield (
            plot_effect(effects, numeric[0], None, _ALPHA, None),
            "How the expected effect changes with the covariate that the rules depend on most.",
        )
    if len(numeric) > 1:
        yield (
            plot_decision(analysis, None, None, None, None),
            "Recommendations over two covariates. Each point is a patient, coloured by the "
            "recommendation from all their covariates.",
        )
    if len(analysis.borrowing):
        yield plot_network(analysis, None), "Which rules drew on which others."
    if any(rule.curves for rule in analysis.fit.rules):
        yield (
            plot_tuning(analysis, None, None),
            "How the penalty (lam) and any borrowing (kappa) were chosen. Higher is better.",
        )


def _embed(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    try:
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    finally:
        plt.close(figure)
    source, caption = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _paragraphs(*texts: str) -> str:
    return "\n".join(f"<p>{html.escape(text)}</p>" for text in texts)


def write_report(
    path: str | os.PathLike[str],
    effects: Effects,
    overview: Overview,
    done: CrossFit,
    varied: Findings,
) -> Path:
    """Write the page."""
    analysis, estimates, plan = effects.analysis, overview.estimates, effects.analysis.plan
    title = html.escape(f"Treatment rules for {estimates.outcome}")
    parts = fit_summary(analysis, overview, _ALPHA), heterogeneity_summary(analysis, varied)
    found = [finding for part in parts for finding in part.findings]
    for part in parts:
        part.findings = []  # they lead the page instead
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    method = _paragraphs(
        f"{_METHODS[plan.method].format(**_SOURCES[plan.pool])} "
        "The method is from Bian, Zeng, Yang, Williams and Wang, "
        "Integrative Learning of Individualized Treatment Rules from Multiple Studies with "
        f"Partially Overlapping Treatments, here with the '{plan.preset}' preset.",
        wording.estimation_note(estimates),
        "The estimates assume that treatment was randomized, or that the propensity model has "
        "every confounder. They describe averages over patients like these, not any one patient. "
        "Confirm a rule in new patients before it guides care.",
        f"Software: itrmodels {__version__}, Python {platform.python_version()}, {versions}.",
    )
    with plt.ioff():
        pictures = [
            _embed(figure, caption)
            for figure, caption in _figures(effects, estimates, done, varied)
        ]
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        _paragraphs(
            "A treatment rule turns a patient's baseline characteristics into a score, f(x), "
            "whose sign picks one of two arms. This page shows the rules and how well they did."
        ),
        "<h2>Findings</h2>" + _paragraphs(*found, *analysis.notes),
        "<h2>Patients</h2>" + Document(*baseline_parts(describe(analysis))).as_html(),
        "<h2>Results</h2>" + parts[0].as_html(),
        "<h2>Does the effect vary?</h2>" + parts[1].as_html(),
        "<h2>Figures</h2>",
        *pictures,
        f"<h2>Method and versions</h2>{method}</body></html>\n",
    ]
    return write_atomically(path, "\n".join(page))
