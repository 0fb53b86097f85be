"""Signs that rows which are taken as independent patients are not."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itrmodels.data.recipe import Recipe
from itrmodels.data.rows import UsableRows
from itrmodels.formulas.names import folded
from itrmodels.trials.study import Study, Trials

_ID_NAME = re.compile(r"u?(subj|subject|patient|pat|pt|participant|person|p)?(id|no|num|number)?")
_CHANCE = 1e-5  # of ties all falling within arms, under randomization
_MAX_STRAYS = 0.05  # share of tied rows that may differ in arm
_MIN_PATTERNS = 20
_MAX_ROWS = 100_000


def repeated_patients(
    frame: pd.DataFrame, rows: UsableRows, trials: Trials, recipe: Recipe
) -> Iterator[str]:
    """A note for each study in which several rows seem to belong to one patient or cluster."""
    request = recipe.request
    if request.groups is not None:
        return
    for label, study in zip(recipe.studies, trials.studies, strict=True):
        own = np.searchsorted(rows.position, study.row[:_MAX_ROWS])
        covariates = [rows.columns[name].values[own] for name in request.terms.columns]
        sign = _repeated_id(frame, study) or _repeated_covariates(covariates, study.arm[:_MAX_ROWS])
        if sign:
            yield (
                f"Study {label!r} seems to have several rows for each patient or cluster: {sign}. "
                "Taken as independent, they make a rule look better, and intervals shorter, than "
                "they are. Name the patient or cluster in groups=, or keep one row for each."
            )


def _repeated_id(frame: pd.DataFrame, study: Study) -> str:
    for position, name in enumerate(frame.columns):
        spelt = re.sub(r"[\W_]", "", folded(name))
        if spelt not in ("", "p", "u", "no", "num", "number") and _ID_NAME.fullmatch(spelt):
            values = frame.iloc[study.row, position]
            if values.is_unique:
                continue
            ids = values.dropna().astype(str)
            # Numbers that start again in each site or arm repeat too, but not within an arm.
            arms = pd.Series(study.arm[values.notna()]).groupby(ids.to_numpy())
            repeats = arms.size() > 1
            if repeats.sum() >= _MIN_PATTERNS and (arms.nunique()[repeats] == 1).mean() > 0.9:
                return f"{name!r} has {ids.nunique()} values in {len(ids)} rows"
    return ""


def _repeated_covariates(covariates: list[NDArray], arm: NDArray) -> str:
    """Coarse covariates tie by chance, but then the tied rows' arms differ by chance too."""
    pattern = np.zeros(len(arm), dtype=np.int64)
    for column in covariates:
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        pattern = pd.factorize(pattern * len(arm) + codes)[0]
        if pattern.max() + 1 == len(arm):
            return ""
    first = np.unique(pattern, return_index=True)[1]
    tied = np.ones(len(arm), dtype=bool)
    tied[first] = False
    if len(first) < _MIN_PATTERNS:
        return ""
    same = (arm == arm[first][pattern])[tied]
    shares = np.bincount(arm) / len(arm)
    by_chance = np.log(shares[arm[tied]][same]).sum()
    one_arm_each = same.mean() >= 1 - _MAX_STRAYS and by_chance < np.log(_CHANCE)
    one_arm_each = one_arm_each and 1 - same.mean() < 0.1 * (1 - shares @ shares)
    if one_arm_each or (tied.mean() >= 0.4 and _measurements(covariates, first) >= 2):
        return f"{tied.sum()} of {len(arm)} rows repeat another's covariates exactly"
    return ""


def _measurements(covariates: list[NDArray], first: NDArray) -> int:
    """How many unrelated, finely measured columns there are, which could not tie by chance."""
    fine = [
        values
        for column in covariates
        if (values := column[first]).dtype == float
        and np.mean(values != values.round(1)) > 0.5
        and len(np.unique(values)) > 0.8 * len(values)
    ]
    if len(fine) < 2:
        return len(fine)
    # A function of one coarse column, such as its square, moves smoothly along that column.
    ranks = np.argsort(np.argsort(np.array(fine)[1:, np.argsort(fine[0])], axis=1), axis=1)
    return 1 + int((np.abs(np.diff(ranks, axis=1)).mean(axis=1) > 0.15 * len(first)).sum())
