"""Checking the options of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from itrmodels import arguments
from itrmodels.checks.follow_up import check_follow_up
from itrmodels.data import extras
from itrmodels.data.dataset import Dataset
from itrmodels.data.frames import NamedColumns, attach
from itrmodels.data.request import (
    Request,
    read_outcome_model,
    read_propensity,
    read_roles,
    read_strata,
)
from itrmodels.data.surv import Surv
from itrmodels.formulas.formula import FormulaReader, Response, Terms
from itrmodels.nuisance.estimators import Learner
from itrmodels.options.auxiliary import with_second_outcome
from itrmodels.trials.plan import Plan

KERNELS, ESTIMANDS = ("linear", "rbf", "auto", "tree"), ("rmst", "survival")


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The arguments that formulas and arrays share, as ``from_formula`` describes them."""

    treatment: Any
    study: Any
    comparator: Any
    propensity: Any
    outcome_model: Any
    larger_is_better: Any
    weights: Any
    target: Any
    subset: Any
    missing: Any
    groups: Any
    horizon: Any
    estimand: Any
    pool: Any
    strata: Any
    kernel: Any = "linear"
    sigma: Any = None
    externals: tuple = ()
    auxiliary: Any = None


def specify_model(
    method: str,
    reader: FormulaReader,
    by_study: bool,
    formula: Callable[[FormulaReader], tuple[Response, Terms]],
    options: ModelOptions,
) -> tuple[Dataset, Plan]:
    """The checked data, and the part of the plan that the model fixes.

    ``formula`` is read once the columns with other roles are known.
    """
    plan, frame = _plan(method, options), reader.frame
    given = {name: getattr(options, name) for name in ("treatment", "study", "weights", "groups")}
    roles, selected = read_roles(frame, by_study, options.subset, **given)
    named = [value for value in (options.subset, options.propensity) if isinstance(value, str)]
    strata, second = read_strata(options.strata, options.propensity, frame), []
    if options.auxiliary is not None:
        if isinstance(options.auxiliary, Surv):
            raise TypeError(
                "auxiliary cannot be censored. Pass whether the event had happened by some time, "
                "and leave that blank where it is not known."
            )
        second = [attach(frame, options.auxiliary, "auxiliary")]
    reader = reader.without(["study", *roles.values(), *named, *second, *strata])
    response, terms = formula(reader)
    reader = reader.without(response.columns)
    outcome_terms, outcome_model = read_outcome_model(options.outcome_model, reader)
    propensity, propensity_model = read_propensity(options.propensity, reader, terms)
    if strata:
        propensity_model = "known"
    if response.event is None and (plan.horizon is not None or plan.estimand != "rmst"):
        raise ValueError("horizon and estimand need a censored outcome, written Surv(time, event).")
    request = Request(
        response.outcome,
        terms,
        event=response.event,
        competing=response.competing,
        comparator=options.comparator,
        outcome_terms=outcome_terms,
        externals=options.externals,
        missing=options.missing,
        pool=plan.pool,
        strata=strata,
        is_keyed=by_study and options.study is None,
        **roles,
        **propensity,
    )
    dataset = Dataset.prepare(frame, selected, request)
    if second:
        dataset, plan = with_second_outcome(dataset, *second), replace(plan, auxiliary=True)
    recipe, target = dataset.recipe, None
    _check_classifier(outcome_model, dataset)
    if response.event is not None:
        label = response.outcome.label
        dataset = replace(dataset, trials=dataset.trials.tied_to(plan.horizon))
        notes = check_follow_up(dataset.trials, plan, label, recipe.studies, recipe.arms)
        dataset = replace(dataset, notes=(*dataset.notes, *notes))
    if options.target is not None:
        dataset = replace(
            dataset, target=extras.patient_frame(options.target, recipe.design).copy()
        )
        target = extras.target_matrix(dataset.target, recipe.design)
    return dataset, replace(
        plan,
        outcome_model=_named(outcome_model, recipe.design.names),
        propensity_model=_named(propensity_model, recipe.propensity_design.names),
        target=target,
        flags=recipe.design.flags,
    )


def _plan(method: str, options: ModelOptions) -> Plan:
    kernel, sigma = arguments.one_of("kernel", options.kernel, KERNELS), options.sigma
    if sigma is not None and kernel not in ("rbf", "auto"):
        raise ValueError(f"sigma needs kernel='rbf' or 'auto', not kernel={kernel!r}.")
    return Plan(
        method=method,
        kernel=kernel,
        sigma=arguments.positive_or_none("sigma", sigma),
        direction=1 if arguments.flag("larger_is_better", options.larger_is_better) else -1,
        keeps_missing=isinstance(options.missing, str) and options.missing == "keep",
        horizon=arguments.positive_or_none("horizon", options.horizon),
        estimand=arguments.one_of("estimand", options.estimand, ESTIMANDS),
        pool=arguments.flag("pool", options.pool),
    )


def _named(model: Any, names: tuple[str, ...]) -> Any:
    return (
        model if model is None or isinstance(model, str) else Learner.of(model, NamedColumns(names))
    )


def _check_classifier(outcome_model: Any, dataset: Dataset) -> None:
    if hasattr(outcome_model, "predict_proba") and dataset.recipe.request.pool:
        raise ValueError(
            "outcome_model is a classifier, but with pool=True it is fitted to outcomes less their "
            "study's level, which are not binary. Pass a regressor."
        )
    is_complete = not any(np.isnan(study.y).any() for study in dataset.trials.studies)
    is_binary = dataset.trials.family.is_binary and is_complete
    if hasattr(outcome_model, "predict_proba") and not is_binary:
        raise ValueError(
            "outcome_model is a classifier, but the outcome is not binary, or has censored or "
            "missing values, whose stand-ins are not. Pass a regressor."
        )
