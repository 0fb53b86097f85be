"""What a rule is compared with: another fit, a guideline, or a budget that is spent at random."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels._arrays.study import Trials
from itrmodels._data.extras import named_or_given
from itrmodels._data.preprocessing import Preprocessing
from itrmodels._formula.columns import Column
from itrmodels._formula.labels import find_column, find_label
from itrmodels._scores.crossfit import HeldOut
from itrmodels._scores.estimates import Precise, limits, measure
from itrmodels._scores.scores import REFERENCE, RULE, AIPWScores, Label, Quantity, joint_choice
from itrmodels._validation.analysis import Analysis
from itrmodels.exceptions import DesignWarning, listing, suggestion, warn


@dataclass(frozen=True)
class Reference:
    """The code of the arm that a reference gives each row of the frame, as (repeat, row).

    There is one array for each of its ``choices``, which is a name and a set of arms. A rule of the
    user's has no choices, and one array.
    """

    codes: Sequence[NDArray]
    choices: Sequence[tuple[Any, set[int]]] = ()

    @classmethod
    def of_fit(
        cls, ours: Preprocessing, theirs: Preprocessing, trials: Trials, held: HeldOut
    ) -> "Reference":
        """From another fit's results in its ``trials``, which number the rows of our frame."""
        code = np.array([ours.arms.index(arm) if arm in ours.arms else -1 for arm in theirs.arms])
        decisions: list[tuple[Any, tuple[int, ...], tuple[int, ...], NDArray]] = [
            (name, pair.studies, pair.arms, plus.astype(int))
            for name, pair, plus in zip(theirs.rule_names, trials.pairs, held.plus, strict=True)
        ]
        for name, studies in theirs.layouts.items():
            if len(rules := trials.rules_of(studies[0])) > 1 and held.effect:
                among = *(trials.pairs[k].minus for k in rules), trials.pairs[rules[0]].plus
                decisions.append((name, studies, among, joint_choice(trials, studies, held)))
        codes, choices = [], []
        for name, studies, arms, place in decisions:
            codes.append(
                np.full((len(place), 1 + trials.all_patients.row.max()), -1, dtype=np.int16)
            )
            codes[-1][:, trials.patients_of(studies).row] = code[np.take(arms, place)]
            choices.append((name, set(code[list(arms)].tolist())))
        return cls(codes, choices)

    def of(self, name: Any, cohort: AIPWScores) -> NDArray:
        """Those of a cohort, from the choice that has its name, or else from any with its arms."""
        rows = cohort.patients.row
        if not self.choices:
            return self.codes[0][:, rows]
        same = [k for k, (_, arms) in enumerate(self.choices) if arms == set(cohort.arms)]
        same = [k for k in same if self.choices[k][0] == name] or same
        if same and rows.max() < self.codes[0].shape[1]:
            codes = np.array([self.codes[k][:, rows] for k in same])
            if ((codes >= 0).sum(axis=0) == 1).all():
                return codes.max(axis=0)
        raise ValueError(
            f"The reference fit does not make one choice among the arms of {name!r} for each of "
            "its patients. Give both fits one comparator, and patients with the covariates of both."
        )


def read_reference(
    reference: Any, analysis: Analysis, frame: pd.DataFrame, trials: Trials
) -> tuple[Reference, list[str]]:
    """A fixed rule of the user's, and notes on it."""
    arms, rows = (
        analysis.preprocessing.arms,
        np.sort(np.concatenate([s.row for s in trials.studies])),
    )
    column = _recommendations(reference, frame, rows, arms)
    if column.missing.any():
        raise ValueError(
            f"The reference gives no arm to {column.missing.sum()} patients. It must recommend one "
            "for everyone: fill the gaps with the arm that those patients would get."
        )
    found = column.codes(arms)
    if (found < 0).any():
        raise ValueError(
            f"The reference recommends {listing(column.take(found < 0).levels())}, which is no arm "
            f"of the trials. It must give one of {listing(arms, 12)} to each patient."
        )
    codes, notes = np.full(len(frame), -1), []
    codes[rows] = found
    if all(np.array_equal(codes[s.row], s.arm) for s in trials.studies):
        raise ValueError(
            "The reference is the arm that each patient received, which was random and is no "
            "rule. Give the arm that the guideline would choose from baseline information."
        )
    if trials is analysis.trials and _was_fitted_here(reference, codes, analysis):
        notes.append(
            "The reference seems to have been learned on these same patients, so its value is "
            "overstated. To compare two fits, pass the other's results as the reference."
        )
        warn(notes[0], DesignWarning)
    return Reference([codes[None]]), notes


def _recommendations(reference: Any, frame: pd.DataFrame, rows: NDArray, arms: tuple) -> Column:
    if hasattr(reference, "predict") or callable(reference):
        patients = frame.iloc[rows].copy()
        given = getattr(reference, "predict", reference)(patients)
        if np.ndim(given):
            return named_or_given(patients, given, REFERENCE)
        reference = given
    if np.ndim(reference) == 0:
        if reference not in frame.columns and find_label(reference, arms) in arms:
            return Column.of(pd.Series([reference] * len(rows)), REFERENCE)
        if find_column(frame, reference) is None:
            raise ValueError(
                f"reference={reference!r} is neither an arm nor a column. "
                + suggestion(reference, [*arms, *frame.columns])
            )
        return Column.read(frame, reference).take(rows)
    return named_or_given(frame, reference, REFERENCE).take(rows)


def _was_fitted_here(reference: Any, codes: NDArray, analysis: Analysis) -> bool:
    for index, pair in enumerate(analysis.trials.pairs):
        patients, plus = analysis.sample(index).patients, analysis.decisions(index) >= 0
        same_patients = getattr(reference, "nobs", None) is not None and np.array_equal(
            reference.nobs, len(patients)
        )
        if same_patients and set(getattr(reference, "arms", ())) == set(analysis.arms(index)):
            return True
        # A coarse rule may agree with a guideline by right.
        is_fine = (
            len(np.unique(analysis.decisions(index))) > len(patients) / 2 and 0 < plus.mean() < 1
        )
        if is_fine and np.array_equal(codes[patients.row], np.where(plus, pair.plus, pair.minus)):
            return True
    return False


class Lotteries:
    """By the name of each rule or choice that a budget limits, its gains over some lotteries."""

    def __init__(self, analysis: Analysis, held: HeldOut) -> None:
        trials, settings, preprocessing = analysis.trials, analysis.settings, analysis.preprocessing
        self._gains: dict[Any, tuple[list[str], Precise]] = {}
        for k, (name, pair) in enumerate(zip(preprocessing.rule_names, trials.pairs, strict=True)):
            cohort = AIPWScores.of_rule(trials, k, held, settings, preprocessing.arms)
            self._add(name, cohort, settings.budget_shares(pair), preprocessing.arms)
        for name, studies in preprocessing.layouts.items():
            if len(trials.rules_of(studies[0])) > 1:
                cohort = AIPWScores.of_studies(trials, studies, held, settings, preprocessing.arms)
                self._add(
                    name,
                    cohort,
                    [settings.budget.get(a, 1.0) for a in cohort.arms],
                    preprocessing.arms,
                )

    def _add(
        self, name: Any, cohort: AIPWScores, most: Sequence[float], labels: Sequence[Any]
    ) -> None:
        if min(most) == 1:
            return
        masses = np.broadcast_to(cohort.mass, cohort.policies.shape[:2])
        others = np.zeros(cohort.policies.shape[2] - len(most))  # the arms' policies come last

        def gains(lotteries: NDArray) -> Precise:
            own = (Quantity(Label("gain"), RULE, lottery=(*others, *row)) for row in lotteries)
            return measure(replace(cohort, quantities=tuple(own)), masses, True, None, 0)

        lotteries = _lotteries(np.array(most), np.argsort(gains(np.eye(len(most))).estimate))
        arms = [labels[arm] for arm in cohort.arms]
        self._gains[name] = [_described(row, arms) for row in lotteries], gains(lotteries)

    def table(self, name: Any, alpha: float) -> pd.DataFrame | None:
        """The gains, indexed by what each lottery gives; None where no budget applies."""
        if name not in self._gains:
            return None
        return limits(self._gains[name][1], alpha).set_axis(self._gains[name][0])


def _lotteries(most: NDArray, best_first: NDArray) -> NDArray:
    """The arms' shares if one is given as far as it may be, and then the best of the others."""
    found = np.zeros((len(most), len(most)))
    for first, shares in enumerate(found):
        for arm in dict.fromkeys([first, *best_first]):
            shares[arm] = min(most[arm], 1 - shares.sum())
    return np.unique(found.round(9), axis=0)


def _described(shares: NDArray, arms: Sequence[Any]) -> str:
    if shares.max() == 1:
        return f"everyone {arms[int(shares.argmax())]}"
    *parts, last = (f"{arms[k]} to {100 * shares[k]:.3g}%" for k in np.argsort(shares) if shares[k])
    return f"{', '.join(parts)} and {last} at random"
