"""The size of a trial that would confirm a rule's gain over the best single arm.

A strategy design randomizes all patients between the rule and that arm. An enrichment design
randomizes only those to whom the rule recommends the other arm.
"""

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

_GROUPS_NOTE = (
    "These are numbers of independent rows, and the data have groups. For a trial of groups, "
    "multiply them by its design effect."
)


def sample_sizes(
    analysis: Analysis, held_out: HeldOut, estimates: Estimates, power: float, alpha: float
) -> pd.DataFrame:
    """Return a row for each rule and design, from the cross-fit and its ``estimates``."""
    trials, settings, arms = analysis.trials, analysis.settings, analysis.preprocessing.arms
    if settings.budget:
        raise ValueError(
            "sample_size() plans a trial against one arm for everyone, which a budget may rule "
            "out. Fit without the budget, or with a cost in its place."
        )
    if power <= alpha:
        raise ValueError(f"power={power:g} must be above alpha={alpha:g}. A usual power is 0.8.")
    table = estimates.with_intervals(0.05)
    rows = {}
    controls = []
    for index, name in enumerate(analysis.names):
        aipw = AIPWScores.of_rule(trials, index, held_out, settings, arms)
        gains = [table.loc[name, f"gain[{arms[arm]}]"] for arm in aipw.arms]
        # The best single arm is the one over which the rule gains least.
        best = 1 if gains[1]["estimate"] < gains[0]["estimate"] else 0
        arm = arms[aipw.arms[best]]
        controls.append(f"{arm} in {name}" if len(analysis.names) > 1 else f"{arm}")
        control = (MINUS, PLUS)[best]
        is_changed = aipw.policies[..., RULE] != aipw.policies[..., control]
        designs = {"strategy": np.ones_like(is_changed), "enrichment": is_changed}
        for design, enrolled in designs.items():
            rows[name, design] = _design_row(aipw, control, enrolled, gains[best], power, alpha)
    everyone = ", ".join(controls)
    caption = [
        f"Patients in all, for a 1:1 trial of the rule against giving everyone {everyone}.",
        f"It assumes {power:.0%} power, an unadjusted two-sided t test at {alpha:g}, and patients, "
        "follow-up and losses like these.",
        "The gain is a cross-fitted estimate: randomized_at_lower is for its lower 95% limit.",
    ]
    if analysis.preprocessing.roles.groups is not None:
        caption.append(_GROUPS_NOTE)
        warn(_GROUPS_NOTE, DesignWarning)
    frame = pd.DataFrame(list(rows.values()), ordered_index(list(rows), ["rule", "design"]))
    return CaptionedFrame.of(frame, "\n".join(textwrap.fill(line, 80) for line in caption))


def _design_row(
    aipw: AIPWScores, control: int, enrolled: NDArray, gain: pd.Series, power: float, alpha: float
) -> dict[str, Any]:
    """Size a trial of the rule against the ``control`` policy, in the patients ``enrolled``.

    The mask is (repeat, patient). Those patients have all the gain, so the effect among them is
    the gain over their share of the population.
    """
    share = np.mean(enrolled @ aipw.weight) / aipw.weight.sum()
    effect = lower = 0.0
    sd = np.nan
    if share:
        effect, lower = gain["estimate"] / share, gain["lower"] / share
        sd = np.sqrt(np.mean([_outcome_variance(aipw, k, enrolled) for k in (RULE, control)]))
    randomized = _total_sample_size(effect, sd, power, alpha)
    return {
        "effect": effect,
        "sd": sd,
        "randomized": randomized,
        "screened": np.ceil(round(randomized / share, 6)) if share else np.inf,
        "randomized_at_lower": _total_sample_size(lower, sd, power, alpha),
    }


def _outcome_variance(aipw: AIPWScores, policy: int, enrolled: NDArray) -> float:
    """Return the outcome's variance within studies under a policy, from those who followed it.

    For a censored time it is the variance of the pseudo-outcomes. With missing outcomes it is
    divided by the share observed, since they shrink the trial.
    """
    patients = aipw.patients
    is_censored_time = patients.event is not None
    repeats = range(len(aipw.y))
    ipw = np.array([aipw.inverse_probability(k, aipw.weight)[:, policy] for k in repeats])
    is_observed = ~np.isnan(patients.y) | is_censored_time
    # If too few enrolled patients followed the policy, all who followed it are used instead.
    if np.count_nonzero((ipw * enrolled * is_observed).any(axis=0)) >= MIN_OBSERVED:
        ipw *= enrolled
    y = aipw.y if is_censored_time else np.broadcast_to(patients.y, aipw.y.shape)
    observed = aipw.take(is_observed)
    y = np.array([observed.within_studies(row[is_observed]) for row in y - aipw.cost_received])
    weight = (ipw * aipw.weight)[:, is_observed]
    variance = np.average((y - np.average(y, weights=weight)) ** 2, weights=weight)
    return variance * (ipw * aipw.weight).sum() / weight.sum()


def _total_sample_size(effect: float, sd: float, power: float, alpha: float) -> float:
    """Return the size of both arms together, for a two-sided t test.

    Each arm has 2 * (sd * (z_alpha + z_power) / effect)^2 + z_alpha^2 / 4 patients, where z_alpha
    is the normal quantile at 1 - alpha / 2. The last term is Guenther's (1981) correction.
    """
    from statsmodels.stats.power import normal_sample_size_one_tail  # slow to import

    if not effect > 0:
        return np.inf
    per_arm = normal_sample_size_one_tail(effect, power, alpha / 2, std_null=np.sqrt(2) * sd)
    return 2 * np.maximum(np.ceil(per_arm + ndtri(alpha / 2) ** 2 / 4), 2)
