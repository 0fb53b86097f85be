"""Checking the options of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from itrmodels import arguments
from itrmodels.data import extras
from itrmodels.data.dataset import Dataset
from itrmodels.data.request import Request, read_outcome_model, read_propensity, read_roles
from itrmodels.formulas.expressions import Expression
from itrmodels.formulas.formula import Terms
from itrmodels.trials.plan import Plan


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The arguments that formulas and arrays share, as ``from_formula`` describes them."""

    treatment: Any
    study: Any
    comparator: Any
    kernel: Any
    sigma: Any
    propensity: Any
    outcome_model: Any
    larger_is_better: Any
    weights: Any
    externals: tuple
    target: Any
    subset: Any
    missing: Any


def specify_model(
    method: str,
    frame: pd.DataFrame,
    by_study: bool,
    formula: tuple[Expression, Terms],
    scope: Mapping[str, Any],
    options: ModelOptions,
) -> tuple[Dataset, Plan]:
    """The checked data, and the part of the plan that the model fixes."""
    outcome, terms = formula
    kernel, sigma = arguments.one_of("kernel", options.kernel, ("linear", "rbf")), options.sigma
    if sigma is not None and (
        kernel != "rbf" or not arguments.is_number(sigma) or not 0 < sigma < np.inf
    ):
        raise ValueError(f"sigma must be a positive number, with kernel='rbf'; got {sigma!r}.")
    direction = 1 if arguments.flag("larger_is_better", options.larger_is_better) else -1
    roles, selected = read_roles(
        frame, by_study, options.treatment, options.study, options.weights, options.subset
    )
    propensity, propensity_model = read_propensity(options.propensity, frame, terms, scope)
    outcome_terms, outcome_model = read_outcome_model(options.outcome_model, frame, scope)
    request = Request(
        outcome,
        terms,
        comparator=options.comparator,
        outcome_terms=outcome_terms,
        externals=options.externals,
        missing=options.missing,
        **roles,
        **propensity,
    )
    dataset, target = Dataset.prepare(frame, selected, request), options.target
    return dataset, Plan(
        method=method,
        kernel=kernel,
        sigma=None if sigma is None else float(sigma),
        direction=direction,
        outcome_model=outcome_model,
        propensity_model=propensity_model,
        target=None if target is None else extras.target_matrix(target, dataset.recipe.design),
    )
