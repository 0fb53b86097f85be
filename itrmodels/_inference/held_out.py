"""Each patient's held-out predictions and scores, as a frame."""

from typing import Any

import numpy as np
import pandas as pd

from itrmodels.scoring.holdout import HeldOut
from itrmodels.scoring.scores import MINUS, PLUS, RULE, scored_rows
from itrmodels.validation.tabulation import Tabulation


def held_out_frame(table: Tabulation, held: HeldOut) -> pd.DataFrame:
    """A row for each rule, repeat and patient, under the patients' own index."""
    recipe, parts = table.recipe, []
    is_weighted = recipe.request.weights is not None or table.plan.target is not None
    for name, cohort in table.cohorts(held):
        rule, rows = recipe.rule_names.index(name), cohort.patients.row
        arms = pd.Index([recipe.arms[arm] for arm in cohort.arms], tupleize_cols=False)
        effects = held.effect[rule][:, scored_rows(table.trials, rule, table.plan)]
        for repeat, effect in enumerate(effects):
            weight, scores = cohort.scores(repeat, cohort.mass, augmented=True)
            columns: dict[str, Any] = {
                "rule": [name] * len(rows),
                "repeat": repeat,
                "fold": table.folds[repeat, rows],
                "recommended": arms[cohort.policies[repeat, :, RULE]],
                "effect": effect,
                "score": scores[:, RULE],
                f"score[{arms[0]}]": scores[:, MINUS],
                f"score[{arms[1]}]": scores[:, PLUS],
            }
            if is_weighted:
                columns["weight"] = weight[:, 0]
            parts.append(pd.DataFrame(columns, table.frame.index[rows]).iloc[np.argsort(rows)])
    frame = pd.concat(parts)
    return frame[sorted(frame.columns, key=lambda column: column == "weight")]
