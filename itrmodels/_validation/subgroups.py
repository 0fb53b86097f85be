"""The subgroups of an evaluation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.study import Trials
from itrmodels._data.extras import MAX_GROUPS, MISSING_GROUP, named_or_given, subgroup_labels
from itrmodels._diagnostics.allocation import FALSE_ALARMS, Allocation
from itrmodels._formula.columns import Column
from itrmodels._formula.labels import find_column
from itrmodels._scores.scores import RULE, AIPWScores
from itrmodels._validation.analysis import Analysis
from itrmodels.exceptions import DesignWarning, listing, warn

RECOMMENDED, BASELINE_RISK = "recommended", "baseline_risk"
_ORDERED = 0.98  # share of pairs in order, from which groups are taken to be cut from a score


@dataclass(frozen=True)
class Subgroups:
    """A mask of the frame's rows for each label. Without ``masks``, the recommended arms.

    ``variables`` has the name of each label's column.
    """

    masks: dict[Any, NDArray] | None = None
    notes: tuple[str, ...] = ()
    variables: Mapping[Any, str] | None = None

    @classmethod
    def read(cls, by: Any, analysis: Analysis, frame: pd.DataFrame, trials: Trials) -> "Subgroups":
        """From ``by``, for these patients. It is one variable, or a list of several."""
        if isinstance(by, str) and by == RECOMMENDED and find_column(frame, by) is None:
            return cls()
        if not isinstance(by, list | tuple) or len(by) in (0, len(frame)):
            return cls._of_column(named_or_given(frame, by, "by"), analysis, frame, trials)
        masks, variables, notes = {}, dict[Any, str](), list[str]()
        for column in (named_or_given(frame, own, "by") for own in by):
            if (name := str(column.name)) in variables.values():
                raise ValueError(f"by has two variables named {name!r}. Give each its own name.")
            one = cls._of_column(column, analysis, frame, trials)
            notes += one.notes
            for level, mask in (one.masks or {}).items():
                masks[f"{name}: {level}"], variables[f"{name}: {level}"] = mask, name
        return cls(masks, tuple(notes), variables)

    @classmethod
    def _of_column(
        cls, column: Column, analysis: Analysis, frame: pd.DataFrame, trials: Trials
    ) -> "Subgroups":
        replace(analysis.dataset, frame=frame).refuse_later(column, "by")
        levels = subgroup_labels(column, trials, "by")
        codes, notes = column.codes(levels), []
        if trials is analysis.trials and _follow_the_rule(column, codes, analysis):
            notes.append(
                f"The groups in by={column.name!r} seem to be formed from the fitted rule, which "
                "has seen these patients' outcomes, so differences between them are overstated. "
                f"Use by={RECOMMENDED!r}, or heterogeneity(), which use held-out predictions."
            )
            warn(notes[0], DesignWarning)
        if studies := _studies_where_arms_differ(codes, trials):
            where = ""
            if len(trials.studies) > 1 and trials is analysis.trials:
                where = f" in {listing(analysis.preprocessing.studies[k] for k in studies)}"
            notes.append(
                f"The groups in by={column.name!r} differ between the arms beyond chance{where}. "
                "If they were decided after randomization, as adherence is, the arms are not "
                "comparable within them, and their effects are biased. Use a baseline column."
            )
            warn(notes[-1], DesignWarning)
        masks = {level: codes == k for k, level in enumerate(levels)}
        masks[MISSING_GROUP] = column.missing
        return cls(masks, tuple(notes), dict.fromkeys(masks, str(column.name)))

    def of(self, cohort: AIPWScores, labels: tuple[Any, ...]) -> Iterator[tuple[Any, NDArray]]:
        """Each group's label, and its members as (repeat, patient)."""
        choice = cohort.policies[..., RULE]
        if self.masks is None:
            yield from ((labels[arm], choice == k) for k, arm in enumerate(cohort.arms))
        for label, mask in (self.masks or {}).items():
            yield label, np.broadcast_to(mask[cohort.patients.row], choice.shape)


def _studies_where_arms_differ(codes: NDArray, trials: Trials) -> list[int]:
    """Those in which the subgroup depends on the arm, beyond what any propensity explains."""
    studies = {k: study for k, study in enumerate(trials.studies) if len(np.unique(study.arm)) > 1}
    return [
        k
        for k, study in studies.items()
        if Allocation.of(study.arm, study.weight / study.probability, study.group).differences(
            codes[study.row]
        )
        < FALSE_ALARMS / len(studies)
    ]


def _in_order(values: NDArray, group: NDArray) -> float:
    """The share of pairs from different groups that ``values`` put in the groups' order."""
    parts = sorted((np.sort(values[group == g]) for g in np.unique(group)), key=np.mean)
    pairs = [(low, high) for k, low in enumerate(parts) for high in parts[k + 1 :]]
    ordered = sum(np.searchsorted(low, high).sum() for low, high in pairs)
    return ordered / max(sum(len(low) * len(high) for low, high in pairs), 1)


def _follow_the_rule(column: Column, codes: NDArray, analysis: Analysis) -> bool:
    """Whether the groups are cut from some rule's f(x), and not from a baseline column."""
    if column.name in (*analysis.design.columns, BASELINE_RISK):
        return False
    names_arms = set(column.levels()) <= set(analysis.preprocessing.arms)
    for index in range(len(analysis.fit.rules)):
        patients = analysis.sample(index).patients
        known = codes[patients.row] >= 0
        group, f, x = (
            codes[patients.row][known],
            analysis.decisions(index)[known],
            patients.x[known],
        )
        sides = [np.unique(group[side]) for side in (f < 0, f >= 0)]
        # Recommendations among several arms give one label to one side only.
        is_sign = min(map(len, sides)) == 1 and not len(np.intersect1d(sides[0], sides[1]))
        if is_sign and names_arms and isinstance(column.levels()[0], str):
            return True
        if is_sign or _in_order(f, group) >= _ORDERED:
            cut_from = [term for term in x.T if _in_order(term, group) == 1]
            if not cut_from or (is_sign and all(len(np.unique(t)) > MAX_GROUPS for t in cut_from)):
                return True
    return False
