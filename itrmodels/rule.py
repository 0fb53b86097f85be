"""One treatment rule, on its own."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from itrmodels.arguments import flag
from itrmodels.data.extras import patient_frame
from itrmodels.formulas.design import Design, spread
from itrmodels.reporting.conditions import if_then_lines
from itrmodels.solving.kernels import Decision
from itrmodels.solving.trees import places
from itrmodels.storage import rulefile
from itrmodels.storage.files import check_destination
from itrmodels.storage.pickles import versioned
from itrmodels.trials.digest import Digest
from itrmodels.trials.folds import row_blocks

_BLOCK_MILLIONS = 16  # cells of the design in memory at once


@versioned
@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """A fitted choice between arms, from ``results.rules``, ``joint_rules`` or ``load_rule``.

    Attributes
    ----------
    name : label
        The rule's name in the fit that made it.
    arms : tuple
        The arm recommended where f(x) < 0, and the one where f(x) >= 0. A tree from
        ``joint_rules`` has more arms, and no f(x).
    outcome : str
        The outcome that the rule was learned for.
    nobs : int
        The number of patients in its arms.
    reliability : float or None
        How well those patients determined it, from 0 to 1. The default preset
        uses this to weigh a donor. None under ``preset="paper"``.
    """

    name: Any
    arms: tuple[Any, ...]
    outcome: str
    nobs: int
    reliability: float | None
    design: Design
    decision: Decision
    digest: Digest | None = None
    # It holds the patients, so a pickle leaves it behind.
    summarize: Callable[[], Digest] | None = None
    _unpickled: ClassVar = ("summarize",)

    @property
    def has_evidence(self) -> bool:
        """Whether it came from a file that was saved with ``evidence=True``."""
        return self.digest is not None

    @property
    def comparator(self) -> Any:
        """The arm recommended where f(x) >= 0; None with more than two."""
        return self.arms[1] if len(self.arms) == 2 else None

    def decision_function(self, data: Any) -> pd.Series:
        """Compute f(x) for each patient.

        Parameters
        ----------
        data : DataFrame or array
            The columns that the rule's formula reads.

        Returns
        -------
        pandas.Series
            On the index of ``data``; NaN where a covariate is missing, unless the rule was
            fitted with ``missing="keep"``.
        """
        if len(self.arms) > 2:
            raise ValueError(f"A rule among {len(self.arms)} arms has no one score. Use predict().")
        return self._values(data)

    def _values(self, data: Any) -> pd.Series:
        frame = patient_frame(data, self.design)
        values, factors = [], self.design.factors
        # A block at a time, so that a wide rule needs no more memory than a narrow one.
        width = (self.design.width + sum(factor.width for factor in factors)) // _BLOCK_MILLIONS
        for block in row_blocks(max(len(frame), 1), width):
            x, usable = self.design.transform(frame.iloc[block])
            with np.errstate(all="ignore"):
                found = self.decision(x)
            if not np.isfinite(found).all():
                raise ValueError(
                    "The rule's score is too large to compute. Check the data's units."
                )
            values.append(spread(found, usable))
        return pd.Series(np.concatenate(values), frame.index, name=self.name)

    def predict(self, data: Any) -> pd.Series:
        """Recommend an arm for each patient.

        Parameters
        ----------
        data : DataFrame or array
            The columns that the rule's formula reads.

        Returns
        -------
        pandas.Series
            Arm labels on the index of ``data``; missing where ``decision_function`` is.
        """
        return arm_labels(self._values(data), self.arms)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        allow_patient_data: bool = False,
        evidence: bool = False,
    ) -> None:
        """Write the rule as versioned JSON, replacing ``path`` atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        allow_patient_data : bool
            Needed for an RBF rule, whose file holds training patients' covariates, and
            can give away their outcomes and arms.
        evidence : bool
            Whether to add a summary of the rule's own study, which ``IntLF(external=...)`` uses as
            it would the patients. docs/rule-files.md says what that reveals.

        Raises
        ------
        ValueError
            If a formula term is not on the allow-list, or the evidence would expose fewer than
            five patients.
        """
        if self.decision.kernel and not flag("allow_patient_data", allow_patient_data):
            raise ValueError(
                f"An RBF rule's file holds the covariates of {len(self.decision.coef)} of its "
                f"{self.nobs} patients, and its coefficients can give away outcomes and arms. Pass "
                "allow_patient_data=True if all of that may be shared, or fit a linear rule "
                "or a tree."
            )
        check_destination(path)
        digest = self._evidence() if flag("evidence", evidence) else None
        rulefile.write(path, vars(self) | {"digest": digest})

    def _evidence(self) -> Digest:
        if self.digest:
            return self.digest
        if self.summarize is None:
            raise ValueError(
                f"The rule {self.name!r} has no evidence to save. That takes its patients, so save "
                "it from results.rules; a rule that was loaded or pickled on its own has none, "
                "and nor has a tree among more than two arms."
            )
        return self.summarize()

    def __repr__(self) -> str:
        if tree := self.decision.tree:
            lines = if_then_lines(self.design, tree, self.arms)
            return (
                "\n  ".join([f"<Rule {self.name!r}, a tree from {self.nobs} patients:", *lines])
                + ">"
            )
        kernel = "RBF" if self.decision.kernel else "linear"
        return (
            f"<Rule {self.name!r}: {self.arms[1]!r} if f(x) >= 0, else {self.arms[0]!r}; "
            f"{kernel} in {len(self.design.written)} terms, from {self.nobs} patients>"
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


def arm_labels(decisions: pd.Series, arms: tuple[Any, ...]) -> pd.Series:
    """The arms that decision values recommend."""
    position = np.where(decisions.isna(), len(arms), places(decisions.to_numpy(), len(arms)))
    labels = np.fromiter([*arms, None], dtype=object)[position]
    series = pd.Series(labels, decisions.index, name=decisions.name, dtype=object)
    return series if decisions.isna().any() else series.infer_objects()
