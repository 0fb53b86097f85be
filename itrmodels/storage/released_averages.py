"""The average effects that release 0.3.0 pickled, as today's objects.

Each study keeps the estimate that it had. The classes are in a later stage, so are found by name.
"""

from importlib import import_module
from typing import Any

import numpy as np

State = dict[str, Any]


def _meta(module: str) -> Any:
    return import_module(f"itrmodels._meta.{module}")


def converted_averages(state: State) -> State:
    """Today's attributes of ``Averages``."""
    if "groups" not in state:
        return state
    analysis = state["analysis"]
    label = analysis.recipe.request.outcome.label
    measure = _meta("measures").Measure.of(
        "difference", analysis.trials.family, analysis.plan, label
    )
    return {
        "analysis": analysis,
        "measure": measure,
        "adjust": True,
        "tau_estimator": "reml",
        "subgroups": {
            subgroup: _studies(evidence, len(analysis.trials.studies))
            for subgroup, evidence in state["groups"].items()
        },
        "names": state["names"],
        "arms": analysis.recipe.arms,
        "too_small": state["too_small"],
        "overall": state["overall"] if state["is_grouped"] else None,
        "published": None,
    }


def _studies(evidence: Any, at_hand: int) -> list:
    """From each arm's mean and each pair's difference, with their variances."""
    estimates, studies = _meta("estimates"), []
    for number in sorted({k for by_study in evidence.effects.values() for k in by_study}):
        arms = sorted(arm for arm, by_study in evidence.means.items() if number in by_study)
        difference, variance, df = np.zeros((3, len(arms), len(arms)))
        for (first, second), by_study in evidence.effects.items():
            if number in by_study:
                a, b, stored = arms.index(first), arms.index(second), by_study[number].precise
                difference[a, b], variance[a, b] = stored.estimate[0], stored.variance[0]
                df[a, b] = stored.freedom[0]
        means = [evidence.means[arm][number].precise for arm in arms]
        own_variance = np.hstack([mean.variance for mean in means])
        shared = {
            "arms": tuple(arms),
            "covariance": (own_variance + own_variance[:, None] - variance - variance.T) / 2,
            "df": df + df.T + np.diag(np.full(len(arms), np.inf)),
            "is_adjusted": True,
        }
        study = estimates.StudyEstimates(
            study=number,
            source=estimates.PATIENTS if number < at_hand else estimates.FILE,
            effects=estimates.ArmEstimates(estimate=(difference - difference.T)[:, 0], **shared),
            means=estimates.ArmEstimates(estimate=np.hstack([m.estimate for m in means]), **shared),
        )
        studies.append(study)
    return studies


def stored_tables(state: State) -> Any:
    """The tables of an ``AverageEffects``, with the three that it stored as they were."""
    averages = state.pop("_averages")
    tables = _meta("tables").Tables(averages, state["alpha"], averages.comparisons, "0.3.0")
    vars(tables).update({name: state[name].copy() for name in ("table", "between", "consistency")})
    return tables
