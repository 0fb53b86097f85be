"""One treatment rule, on its own."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.arguments import flag
from itrmodels.data.extras import patient_frame
from itrmodels.formulas.design import Design
from itrmodels.learning.kernels import Decision
from itrmodels.storage import rulefile
from itrmodels.storage.pickles import versioned


@versioned
@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """A fitted choice between two arms, from ``results.rules`` or ``load_rule``.

    Attributes
    ----------
    name : label
        The rule's name in the fit that made it.
    arms : tuple
        The arm recommended where f(x) < 0, and the one where f(x) >= 0.
    outcome : str
        The outcome that the rule was learned for.
    nobs : int
        The number of patients in its two arms.
    reliability : float or None
        How well those patients determined it, from 0 to 1. The default preset
        uses this to weigh a donor. None under ``preset="paper"``.
    """

    name: Any
    arms: tuple[Any, Any]
    outcome: str
    nobs: int
    reliability: float | None
    design: Design
    decision: Decision

    @property
    def comparator(self) -> Any:
        """The arm recommended where f(x) >= 0."""
        return self.arms[1]

    def decision_function(self, data: Any) -> pd.Series:
        """Compute f(x) for each patient.

        Parameters
        ----------
        data : DataFrame or array
            The columns that the rule's formula reads.

        Returns
        -------
        pandas.Series
            On the index of ``data``; NaN where a covariate is missing.
        """
        frame = patient_frame(data, self.design)
        x, complete = self.design.transform(frame)
        return pd.Series(spread(self.decision(x), complete), frame.index, name=self.name)

    def predict(self, data: Any) -> pd.Series:
        """Recommend an arm for each patient.

        Parameters
        ----------
        data : DataFrame or array
            The columns that the rule's formula reads.

        Returns
        -------
        pandas.Series
            Arm labels on the index of ``data``; missing where a covariate is.
        """
        return arm_labels(self.decision_function(data), self.arms)

    def save(self, path: str | os.PathLike[str], *, allow_patient_data: bool = False) -> None:
        """Write the rule as versioned JSON, replacing ``path`` atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        allow_patient_data : bool
            Needed for an RBF rule, whose file holds training patients' covariates.

        Raises
        ------
        ValueError
            If a formula term is not on the allow-list.
        """
        if self.decision.kernel and not flag("allow_patient_data", allow_patient_data):
            raise ValueError(
                f"An RBF rule's file holds the covariates of {len(self.decision.coef)} patients. "
                "Pass allow_patient_data=True if they may be shared, or fit a linear rule."
            )
        rulefile.write(path, vars(self))

    def __repr__(self) -> str:
        kernel = "RBF" if self.decision.kernel else "linear"
        return (
            f"<Rule {self.name!r}: {self.arms[1]!r} if f(x) >= 0, else {self.arms[0]!r}; "
            f"{kernel} in {len(self.design.names)} terms, from {self.nobs} patients>"
        )


def load_rule(path: str | os.PathLike[str]) -> Rule:
    """Read a rule that ``Rule.save`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The rule file.

    Returns
    -------
    Rule

    Raises
    ------
    ValueError
        If the file is truncated, edited, too large, or of a newer version.
    """
    return Rule(**rulefile.read(path))


def spread(values: NDArray, complete: NDArray) -> NDArray:
    """Values of the complete rows, with NaN for the others."""
    full = np.full(len(complete), np.nan)
    full[complete] = values
    return full


def arm_labels(decisions: pd.Series, arms: tuple[Any, Any]) -> pd.Series:
    """The arms that decision values recommend."""
    position = np.where(decisions.isna(), 2, decisions >= 0)
    labels = np.fromiter([*arms, None], dtype=object)[position]
    series = pd.Series(labels, decisions.index, name=decisions.name, dtype=object)
    return series if decisions.isna().any() else series.infer_objects()
