"""Whether a rule's gain differs between the subgroups of an evaluation."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from itrmodels.scoring.estimates import Estimates
from itrmodels.scoring.variance import MOST_FREEDOM
from itrmodels.validation.analysis import ordered_index
from itrmodels.validation.subgroups import RECOMMENDED


def with_variables(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """The benefits and the gains as plain columns, with each row's ``variable`` and ``df``."""
    df = np.inf if estimates.freedom is None else estimates.freedom
    rows = estimates.labelled(alpha).assign(df=df).reset_index()
    rows = rows[[label.kind != "value" for label in rows["label"]]]
    if estimates.variables is None:
        return rows.assign(variable=RECOMMENDED)
    return rows.assign(variable=rows["group"].map(estimates.variables))


def interaction_tests(estimates: Estimates) -> pd.DataFrame:
    """Wald's test that independent estimates are equal, which is Cochran's Q.

    With t intervals it is referred to F, on the least degrees of freedom among them.
    """
    rows, tests = with_variables(estimates, 0.05).dropna(subset="se"), {}
    rows = rows[rows["study"].isin(estimates.single_studies)]
    for key, part in rows.groupby(["study", "variable", "quantity"], sort=False):
        # The gain over an arm is exactly 0 in a subgroup to which the rule always gives it.
        contrasts = np.diff(np.eye(len(part)), axis=0)
        differences, covariance = (
            contrasts @ part["estimate"],
            contrasts * part["se"].to_numpy() ** 2 @ contrasts.T,
        )
        if len(part) > 1 and (df := np.linalg.matrix_rank(covariance)):
            q = differences @ np.linalg.pinv(covariance) @ differences
            tests[key] = q, df, fdtrc(df, min(part["df"].min(), MOST_FREEDOM), q / df)
    index = ordered_index(list(tests), ["study", "variable", "quantity"])
    return pd.DataFrame(list(tests.values()), index, ["q", "df", "pvalue"])
