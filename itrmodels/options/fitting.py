"""Checking the options of ``fit``."""

from dataclasses import dataclass, replace
from typing import Any

from itrmodels import arguments
from itrmodels.data import extras
from itrmodels.data.dataset import Dataset
from itrmodels.formulas.limits import MAX_COLUMNS
from itrmodels.learning.presets import PRESETS
from itrmodels.options import grids
from itrmodels.trials.folds import Rng, draw_seed
from itrmodels.trials.plan import Plan


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of ``fit``, with its defaults."""

    lam: Any = None
    kappa: Any = None
    kappa_cross: Any = None
    l1_ratio: Any = None
    cv: Any = 3
    preset: Any = "default"
    standardize: Any = True
    screen: Any = None
    fusion_weights: Any = None
    rng: Rng = 0


def specify_fit(dataset: Dataset, plan: Plan, options: FitOptions) -> tuple[Dataset, Plan]:
    """The model's dataset and plan, completed by the options of ``fit``."""
    dataset, keep = _with_candidates(dataset, options.screen)
    if options.fusion_weights is not None:
        if plan.method == "SepL":
            raise ValueError("SepL does not borrow, so fusion_weights needs IntLS or IntLF.")
        dataset = dataset.with_fusion_weights(
            extras.fusion_multipliers(dataset, options.fusion_weights)
        )
    l1_ratio = 0.0 if options.l1_ratio is None else options.l1_ratio
    if not arguments.is_number(l1_ratio) or not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be a number from 0 to 1, not {l1_ratio!r}.")
    if l1_ratio and plan.kernel != "linear":
        raise ValueError("l1_ratio needs kernel='linear': an RBF rule has no terms to select.")
    for name, value, methods in (
        ("kappa", options.kappa, "IntLS or IntLF"),
        ("kappa_cross", options.kappa_cross, "IntLF"),
    ):
        if plan.method not in methods and any(
            map(any, grids.rule_grids(name, value, dataset).values())
        ):
            raise ValueError(f"{plan.method} has no {name}. Leave it out, or use {methods}.")
    plan = replace(
        plan,
        preset=arguments.one_of("preset", options.preset, PRESETS),
        lam=grids.rule_grids("lam", options.lam, dataset),
        kappa=grids.link_grids("kappa", options.kappa, dataset),
        kappa_cross=grids.link_grids("kappa_cross", options.kappa_cross, dataset),
        l1_ratio=float(l1_ratio),
        cv=arguments.whole_number("cv", options.cv, 2),
        standardize=arguments.flag("standardize", options.standardize),
        screen=keep,
        seed=draw_seed(options.rng),
    )
    dataset.require_patients(dataset.trials, plan.cv, f"cv={plan.cv} folds")
    return dataset, plan


def _with_candidates(dataset: Dataset, screen: Any) -> tuple[Dataset, int]:
    """The dataset with the screen's columns, and how many of them to keep."""
    if screen is None:
        return dataset, 0
    if not isinstance(screen, tuple | list) or len(screen) != 2:
        raise TypeError(f"screen must be (candidate columns, k), not {screen!r}.")
    names = extras.candidate_names(screen[0], dataset.recipe.design.names)
    keep = min(arguments.whole_number("screen's k", screen[1], 1), len(names))
    if len(dataset.recipe.design.names) + keep > MAX_COLUMNS:
        raise ValueError(f"screen would pass the limit of {MAX_COLUMNS} terms. Use a smaller k.")
    return dataset.with_candidates(names), keep
