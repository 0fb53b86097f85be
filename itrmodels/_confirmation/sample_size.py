"""The size of a trial that would confirm a rule's gain over the best single arm."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from itrmodels._estimands.effects import CaptionedFrame
from itrmodels._scores.crossfit import MIN_OBSERVED, HeldOut
from itrmodels._scores.estimates import Estimates
from itrmodels._scores.scores import MINUS, PLUS, RULE, AIPWScores
from itrmodels._validation.analysis import Analysis, ordered_index
from itrmodels.exceptions import DesignWarning, warn

_CLUSTERS = (
    "These are numbers of independent rows, and the data have groups. For a trial of groups, "
    "multiply them by its design effect."
)


def sample_sizes(
    analysis: Analysis, held: HeldOut, estimates: Estimates, power: float, alpha: float
) -> pd.DataFrame:
    """A row for each rule and design, from the cross-fit and its ``estimates``."""
    trials, settings, arms = analysis.trials, analysis.settings, analysis.preprocessing.arms
    if settings.budget:
        raise ValueError(
            "sample_size() plans a trial against one arm for everyone, which a budget may rule "
            "out. Fit without the budget, or with a cost in its place."
        )
    if power <= alpha:
        raise ValueError(f"power={power:g} must be above alpha={alpha:g}. A usual power is 0.8.")
    table, rows, rivals = estimates.with_intervals(0.05), {}, []
    for index, name in enumerate(analysis.names):
        cohort = AIPWScores.of_rule(trials, index, held, settings, arms)
        gains = [table.loc[name, f"gain[{arms[arm]}]"] for arm in cohort.arms]
        best = int(gains[1]["estimate"] < gains[0]["estimate"])
        rivals.append(
            f"{arms[cohort.arms[best]]} in {name}"
            if len(analysis.names) > 1
            else f"{arms[cohort.arms[best]]}"
        )
        policy = (MINUS, PLUS)[best]
        is_changed = cohort.policies[..., RULE] != cohort.policies[..., policy]
        for design, enrolled in (
            ("strategy", np.ones_like(is_changed)),
            ("enrichment", is_changed),
        ):
            rows[name, design] = _design(cohort, policy, enrolled, gains[best], (power, alpha))
    joined = ", ".join(rivals)
    caption = [
        f"Patients in all, for a 1:1 trial of the rule against giving everyone {joined}.",
        f"It assumes {power:.0%} power, an unadjusted two-sided t test at {alpha:g}, and patients, "
        "follow-up and losses like these.",
        "The gain is a cross-fitted estimate: randomized_at_lower is for its lower 95% limit.",
    ]
    if analysis.preprocessing.roles.groups is not None:
        caption.append(_CLUSTERS)
        warn(_CLUSTERS, DesignWarning)
    frame = pd.DataFrame(list(rows.values()), ordered_index(list(rows), ["rule", "design"]))
    return CaptionedFrame.of(frame, "\n".join(textwrap.fill(line, 80) for line in caption))


def _design(
    cohort: AIPWScores, policy: int, enrolled: NDArray, gain: pd.Series, test: tuple[float, float]
) -> dict[str, Any]:
    """For a trial of the patients ``enrolled``, as (repeat, patient), who have all the gain."""
    share = np.mean(enrolled @ cohort.mass) / cohort.mass.sum()
    effect, lower, sd = 0.0, 0.0, np.nan
    if share:
        effect, lower = gain["estimate"] / share, gain["lower"] / share
        sd = np.sqrt(np.mean([_variance(cohort, own, enrolled) for own in (RULE, policy)]))
    randomized = _patients(effect, sd, *test)
    return {
        "effect": effect,
        "sd": sd,
        "randomized": randomized,
        "screened": np.ceil(round(randomized / share, 6)) if share else np.inf,
        "randomized_at_lower": _patients(lower, sd, *test),
    }


def _variance(cohort: AIPWScores, policy: int, enrolled: NDArray) -> float:
    """That of the outcome under a policy, within studies, from the patients who followed it.

    A censored time has that of its pseudo-outcomes. Missing outcomes enlarge it as they shrink n.
    """
    patients, repeats = cohort.patients, range(len(cohort.y))
    followed = np.array([cohort.following(k, cohort.mass)[:, policy] for k in repeats])
    is_seen = ~np.isnan(patients.y) | (patients.event is not None)
    if np.count_nonzero((followed * enrolled * is_seen).any(axis=0)) >= MIN_OBSERVED:
        followed *= enrolled  # with fewer, all its followers stand for them
    y = cohort.y if patients.event is not None else np.broadcast_to(patients.y, cohort.y.shape)
    paid, seen = cohort.charge[np.arange(len(patients)), cohort.received], cohort.take(is_seen)
    y = np.array([seen.within_studies(own[is_seen]) for own in y - paid])
    weight = (followed * cohort.mass)[:, is_seen]
    variance = np.average((y - np.average(y, weights=weight)) ** 2, weights=weight)
    return variance * (followed * cohort.mass).sum() / weight.sum()


def _patients(effect: float, sd: float, power: float, alpha: float) -> float:
    """In both arms. Guenther's (1981) correction takes the normal formula to the t test's."""
    from statsmodels.stats.power import normal_sample_size_one_tail  # slow to import

    if not effect > 0:
        return np.inf
    each = normal_sample_size_one_tail(effect, power, alpha / 2, std_null=np.sqrt(2) * sd)
    return 2 * np.maximum(np.ceil(each + ndtri(alpha / 2) ** 2 / 4), 2)
