"""How the average effects were estimated and pooled, and what was left out."""

from collections.abc import Callable, Iterator

import numpy as np

from itrmodels._meta.averages import Averages
from itrmodels._meta.estimates import FILE, PATIENTS, PUBLISHED, StudyEstimates
from itrmodels._meta.measures import DIFFERENCE, HAZARD_RATIO, SMD
from itrmodels._meta.random_effects import TAU_ESTIMATORS
from itrmodels.exceptions import DesignWarning, warn
from itrmodels.reporting import wording

_MOST_NAMED = 12
_FEW_EVENTS = 5  # the usual least count in a cell for a normal approximation
_FEW_DF = 10  # below this, a t interval is over an eighth wider than Wald's


def _studies(averages: Averages, condition: Callable[[StudyEstimates], object]) -> str:
    """The names of those that meet the condition, with any subgroup; empty if there are none."""
    names = [
        _named(averages, subgroup, study.study)
        for subgroup, studies in averages.subgroups.items()
        for study in studies
        if condition(study)
    ]
    return wording.joined(names, _MOST_NAMED)


def _named(averages: Averages, subgroup: object, study: int) -> str:
    name = repr(averages.names[study])
    return f"{subgroup!r} in {name}" if averages.is_grouped else name


def left_out_notes(averages: Averages) -> Iterator[str]:
    """The evidence that cannot be used as the call asked."""
    causes: dict[str, list[str]] = {}
    for subgroup, studies in averages.subgroups.items():
        for study in (study for study in studies if study.pooled_arms != study.effects.arms):
            name = _named(averages, subgroup, study.study)
            causes.setdefault(_why_left_out(averages, study), []).append(name)
    for cause, names in causes.items():
        yield f"In {wording.joined(names, _MOST_NAMED)}, {cause} left out of the meta-analysis."
    if averages.analysis.trials.files and averages.is_grouped:
        yield "The evidence in external rules has no subgroups, so by= leaves it out."
    elif averages.analysis.trials.files and averages.measure.name != DIFFERENCE:
        yield (
            "The evidence in external rules is a difference, so it is left out of the "
            f"{averages.measure.label}s. Give those studies' own results in published."
        )
    if averages.published is not None and averages.analysis.plan.target is not None:
        yield "The trials in published cannot be standardized to the target, and count as they are."


def _why_left_out(averages: Averages, study: StudyEstimates) -> str:
    if averages.measure.name == HAZARD_RATIO:
        return "an arm has no event while others are at risk, so it has no hazard ratio, and is"
    if study.means is not None and np.isnan(study.means.estimate).any():
        return "an arm's follow-up ends before the horizon, so it has no estimate, and is"
    return "the outcome does not vary in two arms, which leaves a variance of 0, so the study is"


def warn_of_left_out(averages: Averages) -> None:
    """The same, as warnings."""
    for note in left_out_notes(averages):
        warn(note, DesignWarning)


def few_studies_notes(averages: Averages) -> Iterator[str]:
    """Where the studies are too few to show how they vary."""
    networks = [network for own in averages.networks.values() for network in own]

    def pairwise(count: int) -> str:
        few = [own for own in networks if own.is_pairwise and len(own.studies) == count]
        names = dict.fromkeys(averages.name(averages.oriented(*own.arms)) for own in few)
        return wording.joined(names, 6)

    if names := pairwise(2):
        yield (
            f"With two studies of {names}, little is known of the variation between studies. The "
            "pooled interval is Wald's, which takes it as known, and may be too narrow."
        )
    if names := pairwise(3):
        yield (
            f"With three studies of {names}, little is known of the variation between studies, so "
            "the pooled interval is wide."
        )
    if any(not network.is_pairwise and 0 < network.q.df <= 2 for network in networks):
        yield (
            "With so few repeated comparisons, little is known of the variation between studies. "
            "The network's intervals take it as known, and may be too narrow."
        )


def pooling_notes(averages: Averages) -> Iterator[str]:
    """The methods of the second step."""
    networks = [n for own in averages.networks.values() for n in own if len(n.studies) > 1]
    estimator = TAU_ESTIMATORS[averages.tau_estimator]
    if any(network.is_pairwise for network in networks):
        yield (
            f"Studies are pooled with random effects, whose variance is estimated by {estimator}. "
            "From three studies, the interval is the modified Hartung-Knapp one. A prediction "
            "interval is for the true effect in a new study."
        )
    if networks := [network for network in networks if not network.is_pairwise]:
        variance = "No comparison is repeated, so they allow for no variation between studies."
        if any(network.q.df for network in networks):
            variance = (
                f"They share one variance between studies, estimated by {estimator}. The Q "
                "statistics are those of the common-effect model."
            )
        yield (
            "The network estimates use all the studies, and have Wald intervals, as do the pooled "
            f"and the indirect ones. {variance} An indirect estimate uses no study that has both "
            "of its arms. No randomization supports it: it assumes that each effect would be the "
            "same in the other studies' patients."
        )


def estimate_notes(averages: Averages) -> Iterator[str]:
    """The methods of the first step, and the studies that needed another."""
    yield f"{_definition(averages)} {_adjustment(averages)}"
    yield from left_out_notes(averages)
    if averages.too_small:
        names = wording.joined([_named(averages, *own) for own in averages.too_small], _MOST_NAMED)
        yield f"Arms with fewer than two outcomes, or groups, are left out: {names}."
    if averages.adjust and (names := _studies(averages, _is_raw)):
        yield (
            f"The estimates are raw in {names}, where an arm has too few patients or events to "
            "adjust, or an adjusted mean would be impossible."
        )
    if names := _studies(averages, lambda study: study.is_corrected):
        yield f"In {names}, a cell of the table of events is 0, so 0.5 was added to every cell."
    if averages.measure.risk_scale and (names := _studies(averages, _has_few_events)):
        yield (
            f"Some arms have fewer than {_FEW_EVENTS} patients with the event or without it. Their "
            "studies' intervals are rough, and inverse-variance weights can bias a pooled estimate."
        )
    is_pooled = any(len(n.studies) > 1 for own in averages.networks.values() for n in own)
    if is_pooled and (names := _studies(averages, lambda study: study.effects.df.min() < _FEW_DF)):
        yield (
            f"The meta-analysis takes each standard error as known, though in {names} it rests on "
            f"fewer than {_FEW_DF} degrees of freedom."
        )
    if _studies(averages, lambda study: study.source == FILE):
        text = "An external rule's estimate is the adjusted one that was saved with it"
        if averages.analysis.plan.target is not None:
            text += ", standardized by its regression on its terms"
        yield f"{text}."
    if _studies(averages, lambda study: study.source == PUBLISHED):
        yield "A trial marked (published) is known only from its paper, and is used as reported."


def _is_raw(study: StudyEstimates) -> bool:
    return study.source == PATIENTS and bool(study.pooled_arms) and not study.effects.is_adjusted


def _has_few_events(study: StudyEstimates) -> bool:
    if study.table is None or study.table.events is None:
        return False
    return np.minimum(study.table.events, study.table.n - study.table.events).min() < _FEW_EVENTS


def _definition(averages: Averages) -> str:
    analysis, measure = averages.analysis, averages.measure
    if measure.name == DIFFERENCE:
        text = "An estimate is the first arm's mean less the second's"
    elif measure.name == SMD:
        text = "An estimate is Hedges' g, the first arm's mean less the second's in pooled SDs"
    elif measure.name == HAZARD_RATIO:
        hazard = "cause-specific hazard" if analysis.trials.has_competing else "hazard"
        text = f"An estimate is the first arm's {hazard} over the second's, in the whole follow-up"
    else:
        event = f"{analysis.recipe.request.outcome.label} being {measure.family.high:g}"
        if not measure.family.is_binary:
            event = f"the event by {analysis.plan.horizon:g}"
        quantity = measure.label.removesuffix(" ratio")
        text = f"An estimate is the first arm's {quantity} of {event} over the second's"
    text += wording.population(analysis).replace(" in", ", in", 1)
    if any(analysis.plan.cost.values()):
        text += ", before any cost"
    if measure.is_ratio:
        return f"{text}. Standard errors and SDs are those of its logarithm."
    return f"{text}."


def _adjustment(averages: Averages) -> str:
    if averages.adjust:
        method = "cross-fitted AIPW"
        if averages.measure.name == HAZARD_RATIO:
            method = "a cross-fitted augmentation of Cox's estimate"
        marginal = ", and is marginal" if averages.measure.is_ratio else ""
        adjusted = f"adjusted for the covariates by {method} in its own patients"
        return f"Each study's is {adjusted}{marginal}."
    text = "No study's is adjusted for the covariates, apart from any weights."
    if any(np.isnan(study.y).any() for study in averages.analysis.trials.studies):
        text += " Patients without an outcome are left out."
    return text
