"""The subgroups of an evaluation, with checks that they were defined at baseline."""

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

RECOMMENDED = "recommended"
BASELINE_RISK = "baseline_risk"
_MIN_CONCORDANCE = 0.98  # from which groups are taken to have been cut from a score


@dataclass(frozen=True)
class Subgroups:
    """A mask of the frame's rows for each subgroup, by its label.

    If ``masks`` is None, the subgroups are those of the recommended arms. ``variables`` has the
    name of the column that defines each subgroup.
    """

    masks: dict[Any, NDArray] | None = None
    notes: tuple[str, ...] = ()
    variables: Mapping[Any, str] | None = None

    @classmethod
    def read(cls, by: Any, analysis: Analysis, frame: pd.DataFrame, trials: Trials) -> "Subgroups":
        """Read ``by``, which is one variable or a list of several, for these patients."""
        if isinstance(by, str) and by == RECOMMENDED and find_column(frame, by) is None:
            return cls()
        if not isinstance(by, list | tuple) or len(by) in (0, len(frame)):
            return cls._of_column(named_or_given(frame, by, "by"), analysis, frame, trials)
        masks = {}
        variables: dict[Any, str] = {}
        notes: list[str] = []
        for variable in by:
            column = named_or_given(frame, variable, "by")
            name = str(column.name)
            if name in variables.values():
                raise ValueError(f"by has two variables named {name!r}. Give each its own name.")
            subgroups = cls._of_column(column, analysis, frame, trials)
            notes += subgroups.notes
            for level, mask in (subgroups.masks or {}).items():
                masks[f"{name}: {level}"] = mask
                variables[f"{name}: {level}"] = name
        return cls(masks, tuple(notes), variables)

    @classmethod
    def _of_column(
        cls, column: Column, analysis: Analysis, frame: pd.DataFrame, trials: Trials
    ) -> "Subgroups":
        """Read one variable, and warn if it seems to depend on the fitted rule or on the arm."""
        replace(analysis.dataset, frame=frame).refuse_later(column, "by")
        levels = subgroup_labels(column, trials, "by")
        codes, notes = column.codes(levels), []
        if trials is analysis.trials and _derived_from_rule(column, codes, analysis):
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

    def members(self, aipw: AIPWScores, arms: tuple[Any, ...]) -> Iterator[tuple[Any, NDArray]]:
        """Yield each subgroup's label, and a mask of its members as (repeat, patient)."""
        recommended = aipw.policies[..., RULE]
        if self.masks is None:
            for k, arm in enumerate(aipw.arms):
                yield arms[arm], recommended == k
        else:
            for label, mask in self.masks.items():
                yield label, np.broadcast_to(mask[aipw.patients.row], recommended.shape)


def _studies_where_arms_differ(codes: NDArray, trials: Trials) -> list[int]:
    """Return the studies where the subgroup depends on the arm, beyond what propensity explains."""
    pvalues = {
        k: Allocation.of(s.arm, s.weight / s.probability, s.group).differences(codes[s.row])
        for k, s in enumerate(trials.studies)
        if len(np.unique(s.arm)) > 1
    }
    return [k for k, pvalue in pvalues.items() if pvalue < FALSE_ALARMS / len(pvalues)]


def _concordance(values: NDArray, group: NDArray) -> float:
    """Return the share of pairs from different groups that are ordered as their groups' means."""
    parts = sorted((np.sort(values[group == g]) for g in np.unique(group)), key=np.mean)
    pairs = [(low, high) for k, low in enumerate(parts) for high in parts[k + 1 :]]
    concordant = sum(np.searchsorted(low, high).sum() for low, high in pairs)
    return concordant / max(sum(len(low) * len(high) for low, high in pairs), 1)


def _derived_from_rule(column: Column, codes: NDArray, analysis: Analysis) -> bool:
    """Return whether the groups were cut from some rule's f(x), and not from a baseline column."""
    if column.name in (*analysis.design.columns, BASELINE_RISK):
        return False
    labels_are_arms = set(column.levels()) <= set(analysis.preprocessing.arms)
    for index in range(len(analysis.fit.rules)):
        patients = analysis.sample(index).patients
        has_group = codes[patients.row] >= 0
        group = codes[patients.row][has_group]
        f = analysis.decisions(index)[has_group]
        minus, plus = set(group[f < 0]), set(group[f >= 0])
        # Recommendations among several arms give one label to one side only.
        follows_sign = min(len(minus), len(plus)) == 1 and minus.isdisjoint(plus)
        if follows_sign and labels_are_arms and isinstance(column.levels()[0], str):
            return True
        if follows_sign or _concordance(f, group) >= _MIN_CONCORDANCE:
            sources = [term for term in patients.x[has_group].T if _concordance(term, group) == 1]
            are_continuous = all(len(np.unique(term)) > MAX_GROUPS for term in sources)
            if not sources or (follows_sign and are_continuous):
                return True
    return False
