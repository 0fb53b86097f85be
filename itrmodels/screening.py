"""Screening candidate moderators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from itrmodels import arguments
from itrmodels.data import frames
from itrmodels.data.dataset import Dataset
from itrmodels.data.extras import candidate_names
from itrmodels.data.request import Request, read_roles
from itrmodels.data.surv import Surv
from itrmodels.exceptions import MissingDataWarning, warn
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.formula import Terms
from itrmodels.learning.screening import rank_candidates
from itrmodels.nuisance.weighting import with_weights
from itrmodels.trials.plan import Plan


@arguments.suggests_keywords
def screen_moderators(
    outcome: Any,
    candidates: Sequence[str],
    data: Any,
    treatment: Any,
    *,
    study: Any = None,
    k: int = 10,
    comparator: Any = None,
    groups: Any = None,
) -> pd.DataFrame:
    """Rank columns by their interaction with treatment, one at a time.

    A rule built on columns that were chosen from the same patients looks better than
    it is. To evaluate such a rule, pass ``screen=(candidates, k)`` to ``fit``, which
    repeats this screen inside every training fold.

    Parameters
    ----------
    outcome : column name or values
        The outcome.
    candidates : sequence of str
        Numeric or boolean columns. Rows that lack any are dropped, with a warning.
    data, treatment, study, comparator, groups
        As in ``from_formula``.
    k : int
        How many to return.

    Returns
    -------
    pandas.DataFrame
        The k strongest candidates, in order, as the index. ``estimate[<rule>]``,
        ``se[<rule>]`` and ``pvalue[<rule>]`` describe the interaction in the least
        squares fit of ``outcome ~ arm * candidate``, comparator minus the other arm.
        ``pvalue`` combines the rules' by Fisher's method. It is for ranking: it is
        not adjusted for the search, nor for rules that share patients.
    """
    k, frame = arguments.whole_number("k", k, 1), frames.as_frame(data).copy()
    roles, selected = read_roles(
        frame, frames.is_by_study(data), None, treatment=treatment, study=study, groups=groups
    )
    names = candidate_names(candidates)
    if isinstance(outcome, Surv):
        raise TypeError("screen_moderators takes no Surv outcome. Use fit(screen=...) instead.")
    response = Expression.of_column(str(frames.attach(frame, outcome, "outcome")))
    request = Request(response, Terms(), comparator=comparator, candidates=names, **roles)
    dataset = Dataset.prepare(frame, selected, request)
    if dataset.dropped:
        warn(dataset.dropped, MissingDataWarning)
    order, combined, tests = rank_candidates(with_weights(dataset.trials, Plan()))
    columns = [
        f"{c}[{rule}]" for rule in dataset.recipe.rule_names for c in ("estimate", "se", "pvalue")
    ]
    values = np.vstack([combined, *tests]).T
    return pd.DataFrame(values, pd.Index(names, name="candidate"), ["pvalue", *columns]).iloc[
        order[:k]
    ]
