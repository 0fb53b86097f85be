"""Terms that carry no information of their own, or that give away the answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from itrmodels._arrays.study import Study, varies
from itrmodels._formula.design import Design
from itrmodels._nuisance.missing_data import impute_column_means
from itrmodels.exceptions import DesignWarning, listing, warn

WHY_NOT_TREATMENT = (
    "A rule chooses the treatment from what is known beforehand, and every term is already an "
    "interaction with it. Take it out, and name it only in treatment=."
)
WHY_NOT_OUTCOME = "The outcome is not known when the treatment is chosen. Take it out."
_BY_CHANCE = 0.001  # at most, for a term to match a two-valued column in any study


def _aliased(x: NDArray) -> dict[int, str]:
    """Columns that are constant, or combinations of earlier ones."""
    found = dict.fromkeys(np.flatnonzero(~varies(x)).tolist(), "constant")
    if len(x) <= x.shape[1] + 1:
        return found  # so few rows make any columns collinear; the penalty deals with that
    centered = x - x.mean(axis=0)
    gram = centered.T @ centered
    total = np.diag(gram).copy()
    for k in range(len(gram)):
        if k not in found and gram[k, k] <= 1e-11 * total[k]:
            found[k] = "collinear with earlier terms"
        if k not in found:
            gram[k + 1 :, k + 1 :] -= np.outer(gram[k + 1 :, k], gram[k, k + 1 :] / gram[k, k])
    return found


def drop_aliased(design: Design, x: NDArray) -> tuple[Design, list[str]]:
    """The design without its aliased columns, and a note that names them."""
    aliased, flags = _aliased(impute_column_means(x)), design.flags
    # Columns that are missing together need only one flag, and the user wrote none of them.
    causes = [
        f"{design.names[k]!r} ({why})" for k, why in sorted(aliased.items()) if k not in flags
    ]
    causes += [
        f"{factor.expression.label!r} (constant)"
        for factor in design.factors
        if factor.levels is not None and len(factor.levels) == 1
    ]
    notes = [f"Left out of the rule: {', '.join(causes)}."] if causes else []
    for note in notes:
        warn(note, DesignWarning)
    return design.without(aliased), notes


def refuse_copies(design: Design, study: Study, label: Any, studies: int) -> None:
    """Refuse a term that is a copy of the outcome or the arm in this one of so many studies."""
    x = impute_column_means(study.x)[:5000]
    if len(x) >= 30:
        centered = x - x.mean(axis=0)
        answers = [(impute_column_means(study.y[:, None])[:, 0], "outcome", WHY_NOT_OUTCOME)]
        answers += [(study.arm == a, "treatment", WHY_NOT_TREATMENT) for a in np.unique(study.arm)]
        for values, role, why in answers:
            answer = values[:5000] - values[:5000].mean()
            # In a small centre, the one patient who died may be the one who was unconscious.
            unusual = np.count_nonzero(answer != np.median(answer))
            if comb(len(answer), unusual) * _BY_CHANCE < studies and len(np.unique(answer)) <= 2:
                continue
            bound = (1 - 1e-12) * (answer @ answer) * (centered**2).sum(axis=0)
            copies = np.flatnonzero(((answer @ centered) ** 2 > bound) & varies(x))
            if copies.size:
                name = design.names[copies[0]]
                raise ValueError(f"The term {name!r} is a copy of the {role} in {label!r}. {why}")


def constant_terms(design: Design, study: Study, label: str) -> list[str]:
    """Note the terms that a study, or each of those that are pooled, cannot estimate."""
    filled = replace(study, x=impute_column_means(study.x))
    # A term that the study did not measure is noted with the other gaps.
    constant = ~filled.varies_within_study & ~np.isnan(study.x).all(axis=0)
    constant[list(design.flags)] = False
    names: Sequence[str] = [design.names[k] for k in np.flatnonzero(constant)]
    if not names:
        return []
    where = label if study.source_study is None else f"each study of {label}"
    note = f"Constant in {where}, so with no effect on its rule: {listing(names, 20)}."
    # A category that a study lacks is ordinary, and needs only the note.
    if any("[T." not in name for name in names):
        warn(note, DesignWarning)
    return [note]
