"""Plain statements of how a fit and its evaluation were made, and of what they assume."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from itrmodels._arrays.family import BINARY, CONTINUOUS, TIME_TO_EVENT
from itrmodels._data.roles import ONLY_STUDY
from itrmodels._diagnostics.weights import arm_balances, follow_up_balances, population_balances
from itrmodels._formula.columns import Column
from itrmodels._nuisance.learners import unwrapped
from itrmodels._policy.presets import PRESETS
from itrmodels._report.document import FEW, Table, as_details, confidence, fixed, short_decimals
from itrmodels._scores.crossfit import N_FOLDS, N_REPEATS
from itrmodels._scores.estimates import Estimates
from itrmodels._scores.few_events import FEW_EVENTS
from itrmodels._validation.analysis import Analysis
from itrmodels._validation.evaluation_options import outcome_label, quantity_name

_REGRESSIONS = {
    CONTINUOUS: "regression",
    BINARY: "logistic regression",
    TIME_TO_EVENT: "hazard regression",
}
DEFINITIONS = (
    "Value is the mean outcome if patients follow the rule. Benefit compares the rule with "
    "giving each patient the other arm. Gain compares it with giving everyone one arm, and so "
    "shows whether tailoring helps, where no budget rules that arm out. A positive benefit or gain "
    "favours the rule."
)
EACH_RULE = "For each rule's own tables, use summary(details=True)."


def outcome_line(label: str, direction: int) -> str:
    """The outcome and which way is good."""
    return f"{label} ({'larger' if direction > 0 else 'smaller'} is better)"


def where(preposition: str, name: object) -> str:
    """The study or rule that a sentence is about, unless it is the only one and has no name."""
    return "" if name == ONLY_STUDY else f" {preposition} {name}"


def population(analysis: Analysis) -> str:
    """Whom an estimate is for, unless that is the study's own patients."""
    return " in the target population" * (analysis.settings.target is not None)


def joined(items: Iterable[object], most: int | None = None, rest: str = "{} others") -> str:
    """A list in a sentence. Beyond ``most`` items, the ``rest`` are counted."""
    names = list(map(str, items))
    if most is not None and len(names) > most + 1:
        names = [*names[:most], rest.format(len(names) - most)]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(number: int, one: str, several: str = "") -> str:
    """A number of things."""
    return f"{number:,} {one if number == 1 else several or one + 's'}"


def sentence(text: str) -> str:
    """With a capital. It must not start with a user's label."""
    return text[:1].upper() + text[1:]


def negated(row: pd.Series) -> pd.Series:
    """An estimate and its interval, for the difference the other way round."""
    ends = {"estimate": -row["estimate"], "lower": -row["upper"], "upper": -row["lower"]}
    return pd.Series(ends | {"se": row["se"]})


def amount(row: pd.Series, alpha: float, decimals: int | None = None) -> str:
    """An estimate and its interval, by default to two digits of its standard error."""
    decimals = short_decimals([row["se"]]) if decimals is None else decimals
    estimate, lower, upper = (fixed(row[c], decimals) for c in ("estimate", "lower", "upper"))
    return f"{estimate} ({confidence(alpha)} CI {lower} to {upper})"


def by_chance(tests: int, level: float) -> str:
    """How many of several tests would pass at this level, were there nothing to find."""
    expected = tests * level
    return f" Of so many tests, about {expected:.0f} could pass by chance." * (expected > 0.5)


def folded(notes: Iterable[str]) -> list[str]:
    """Of many notes that differ only in names and numbers, as for each study, the first."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"(?:'[^']*'|\"[^\"]*\"|\d[\d.%]*)(?:, )?", "", note), []).append(
            note
        )
    more = "{} summary(details=True) has {} more notes like this."
    return [
        note
        for own in kinds.values()
        for note in (own if len(own) <= FEW else [more.format(own[0], len(own) - 1)])
    ]


def model_outcome(analysis: Analysis) -> str:
    """The model's own outcome, and which way is good."""
    label, settings = analysis.preprocessing.roles.outcome.label, analysis.settings
    return outcome_line(outcome_label(label, analysis.trials, settings), settings.direction)


def quantity(analysis: Analysis, net: bool = True) -> str:
    """What a value is, such as a probability of being event-free; ``net`` of any cost."""
    name = quantity_name(
        analysis.preprocessing.roles.outcome.label, analysis.trials, analysis.settings
    )
    return name + ", net of cost" * (net and any(analysis.settings.cost.values()))


def kernel_line(analysis: Analysis, prose: bool = False) -> str:
    """The class of rules and the penalty; in ``prose``, without the terms."""
    settings, kernel = analysis.settings, analysis.fit.kernel
    chosen = "; chosen from the data" * (settings.kernel == "auto")
    if prose:
        chosen = ", and was chosen from the data between a linear and a curved one" * bool(chosen)
    if kernel == "linear":
        penalties = {0.0: "ridge", 1.0: "lasso"}
        penalty = penalties.get(settings.l1_ratio, f"elastic net (l1_ratio {settings.l1_ratio:g})")
        return f"linear, {'with the ' * prose}{penalty} penalty{chosen}"
    terms = f" on {', '.join(analysis.design.written_names)}" * (not prose)
    if kernel == "tree":
        return f"tree of depth at most {settings.max_depth}{terms}"
    rank, trials = PRESETS[settings.preset].rank, analysis.trials
    sampled = rank.tolerance is None and max(p.size(trials) for p in trials.pairs) > rank.exact_rows
    approximate = f" ({rank.landmarks} Nystroem features)" * sampled
    if settings.l1_ratio:
        return f"Gaussian RBF kernel{approximate}, with terms selected (l1_ratio {settings.l1_ratio:g})"
    return f"Gaussian RBF kernel{approximate}{terms}{chosen}"


def propensity_line(analysis: Analysis) -> str:
    """Where the propensities came from."""
    model, roles = analysis.settings.propensity_model, analysis.preprocessing.roles
    if model == "shares":
        return "each study's arm shares"
    if roles.strata:
        return f"the arms' shares in each stratum of {joined(roles.strata)}"
    if roles.probability is not None:
        return f"known, from column {roles.probability}"
    if isinstance(roles.known_share, Mapping):
        shares = ", ".join(f"{p:g} in {study}" for study, p in roles.known_share.items())
        return f"known, for the comparator: {shares}"
    if model == "known":
        return f"known, for the comparator: {roles.known_share:g}"
    name = "logistic regression" if model == "logistic" else type(unwrapped(model)).__name__
    columns = ", ".join(analysis.preprocessing.propensity_design.columns)
    return f"cross-fitted {name} on {columns or 'no terms'}"


def outcome_model_line(analysis: Analysis) -> str:
    """The models behind the contrasts and the AIPW scores."""
    settings, scoring = analysis.settings, scoring_model(analysis)
    is_apart = has_linear_weights(analysis) and (
        settings.outcome_model is None or _regression(analysis) == _REGRESSIONS[BINARY]
    )
    return f"linear; {scoring} for evaluation" if is_apart else scoring


def has_linear_weights(analysis: Analysis) -> bool:
    """Whether the rules were fitted with the paper's weights, from a linear regression."""
    return analysis.settings.preset == "paper" and analysis.settings.outcome_model in (
        None,
        "linear",
    )


def _regression(analysis: Analysis) -> str:
    """The kind of regression behind the AIPW scores."""
    trials, settings = analysis.complete, analysis.settings
    if settings.preset == "default" and settings.outcome_model is None:  # that is the effect model
        return _REGRESSIONS[trials.family.name]
    # The others are fitted to pseudo-outcomes, less any pooled study's level.
    is_binary = all(len(np.unique(study.y)) == 2 for study in trials.studies)
    is_pooled = any(pair.other_studies for pair in trials.pairs)
    return _REGRESSIONS[BINARY if is_binary and not is_pooled else CONTINUOUS]


def scoring_model(analysis: Analysis) -> str:
    """The model behind the AIPW scores."""
    settings, terms = analysis.settings, analysis.preprocessing.outcome_design.columns
    kind = _regression(analysis)
    if settings.outcome_model is None:
        joint = ", fitted jointly" * any(rule.joined for rule in analysis.fit.rules)
        return f"adaptive {kind}{joint}"
    if settings.outcome_model == "mean":
        return "arm means"
    name = (
        f"linear {kind}"
        if settings.outcome_model == "linear"
        else type(unwrapped(settings.outcome_model)).__name__
    )
    return f"{name} on {', '.join(terms) or 'the terms of the rule'}"


def estimation_method(estimates: Estimates) -> str:
    """How value and benefit were estimated, to follow the word "estimated"."""
    estimator = estimates.estimator.upper()
    errors = f"Standard errors came from {estimates.n_boot} resamples of the patients' scores"
    if estimates.freedom is not None:
        errors = (
            "Standard errors were cluster-robust, with a small-sample correction and t intervals"
        )
    if estimates.left_out:
        return (
            f"by {estimator}: each study was scored by rules learned without it. Standard errors "
            "came from the variation between studies, with t intervals that are never narrower "
            "than if the studies did not differ."
        )
    if not estimates.cross_fitted:
        return f"by {estimator}, for the fitted rules on new patients. {errors}."
    return (
        f"by {estimator} with {N_FOLDS}-fold cross-fitting, repeated {N_REPEATS} times: each "
        f"patient was scored by a rule learned without them. {errors}, and include the variance "
        "between repeats."
    )


def probability_notes(estimates: Estimates) -> list[str]:
    """What the numbers are for a yes/no outcome."""
    events = estimates.events
    return ["A value is a probability, and a benefit or gain is a risk difference."] * bool(
        events is not None and (events.bounded & ~events.is_time & ~events.is_value).any()
    )


def few_events_notes(estimates: Estimates, details: bool) -> list[str]:
    """Where events are few, and what that does to the intervals."""
    if estimates.events is None or not (few := estimates.events.few).any():
        return []
    places = dict.fromkeys(", group ".join(map(str, k[:-1])) for k in estimates.table.index[few])
    start = "There are few events" + f" in {joined(places, 6)}" * (list(places) != [ONLY_STUDY])
    if not details:
        return [f"{start}, so intervals lean to exact ones."]
    return [
        f"{start}: under {FEW_EVENTS} with the outcome, or without it, in an arm. Those intervals "
        "are exact or score intervals, not the estimate plus or minus two standard errors."
        + " Near that number, they lie between the two."
        * bool((estimates.events.caution[few] < 1).any())
    ]


def assumptions(analysis: Analysis) -> Iterator[str]:
    """A sentence for each assumption that this analysis adds to randomization."""
    settings, roles, studies = (
        analysis.settings,
        analysis.preprocessing.roles,
        analysis.trials.studies,
    )
    given = "the arm and the rule's terms" + " and the outcome model's" * bool(
        roles.outcome_terms.factors
    )
    if settings.horizon is not None:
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
    if settings.pool:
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
    lacking = unread_by_rule(analysis) if settings.pool else _unmeasured_by_study(analysis)
    for own in dict.fromkeys(lacking.values()):
        places = [name for name, theirs in lacking.items() if theirs == own]
        rules = "rule does" if len(places) == 1 else "rules do"
        whose = "its" if len(places) == 1 and not settings.pool else "their"
        who = "The studies of " * settings.pool + joined(places, 6)
        yield f"{who} did not measure {', '.join(own)}, so {whose} {rules} without."
    if roles.groups is not None:
        yield (
            f"The groups in {roles.groups} are assumed to be independent of each other, and a "
            "group's rows not. Values are means over rows."
        )


def _unmeasured_by_study(analysis: Analysis) -> dict[Any, tuple]:
    """The covariates that a study has for none of its patients, for each study with any."""
    studies = enumerate(analysis.preprocessing.studies)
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
    gaps = (np.isnan(study.baseline_terms) for study in analysis.trials.studies)
    return any((own.any(axis=0) & ~own.all(axis=0)).any() for own in gaps)


def balance_table(analysis: Analysis) -> Table:
    """What each weight achieves, in each study. It is printed only on request."""
    preprocessing, settings, rows = analysis.preprocessing, analysis.settings, []
    trials = analysis.trials.with_candidates(analysis.fit.screened)
    for k, (label, study) in enumerate(
        zip(preprocessing.studies, analysis.trials.studies, strict=True)
    ):
        balances = [
            *arm_balances(study, settings, preprocessing),
            *population_balances(study, settings, preprocessing),
        ]
        if analysis.fit.imputations:
            balances += follow_up_balances(
                trials.studies[k], analysis.fit.imputations[k], preprocessing
            )
        for own in balances:
            who = str(label) if own.arm is None else f"{label}, {preprocessing.arms[own.arm]}"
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
    preprocessing, frame = analysis.preprocessing, analysis.dataset.frame
    if not analysis.settings.keeps_missing:
        return []
    names = dict.fromkeys([*preprocessing.roles.response.columns, *preprocessing.roles.covariates])
    gaps, tables = {name: Column.read(frame, name).missing for name in names}, []
    for label, studies in preprocessing.layouts.items():
        study = analysis.trials.patients_of(studies)
        arms = np.unique(study.arm)
        rows = [
            [str(name), *(str(gap[study.row[study.arm == arm]].sum()) for arm in arms)]
            for name, gap in gaps.items()
            if gap[study.row].any()
        ]
        header = [
            "",
            *(f"{preprocessing.arms[arm]} (n = {(study.arm == arm).sum()})" for arm in arms),
        ]
        tables.append(Table(f"Missing values, all kept: {label}", header, rows))
    return as_details(tables, len(tables) > FEW)
