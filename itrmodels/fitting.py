"""Checking the options of ``fit``."""

from dataclasses import replace
from typing import Any

from itrmodels import arguments, grids
from itrmodels.data import extras
from itrmodels.data.dataset import Dataset
from itrmodels.data.limits import MAX_COLUMNS
from itrmodels.learning.folds import Rng, draw_seed
from itrmodels.learning.plan import Plan


def specify_fit(
    dataset: Dataset,
    plan: Plan,
    lam: Any,
    kappa: Any,
    kappa_cross: Any,
    l1_ratio: float | None,
    cv: int,
    preset: str,
    standardize: bool,
    screen: Any,
    fusion_weights: Any,
    rng: Rng,
) -> tuple[Dataset, Plan]:
    """The model's dataset and plan, completed by the options of ``fit``."""
    dataset, keep = _with_candidates(dataset, screen)
    if fusion_weights is not None:
        if plan.method == "SepL":
            raise ValueError("SepL does not borrow, so fusion_weights needs IntLS or IntLF.")
        dataset = dataset.with_fusion_weights(extras.fusion_multipliers(dataset, fusion_weights))
    l1_ratio = 0.0 if l1_ratio is None else l1_ratio
    if not arguments.is_number(l1_ratio) or not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be a number from 0 to 1, not {l1_ratio!r}.")
    if l1_ratio and plan.kernel != "linear":
        raise ValueError("l1_ratio needs kernel='linear': an RBF rule has no terms to select.")
    for name, value, methods in (
        ("kappa", kappa, "IntLS or IntLF"),
        ("kappa_cross", kappa_cross, "IntLF"),
    ):
        if plan.method not in methods and any(
            map(any, grids.rule_grids(name, value, dataset).values())
        ):
            raise ValueError(f"{plan.method} has no {name}. Leave it out, or use {methods}.")
    plan = replace(
        plan,
        preset=arguments.one_of("preset", preset, ("default", "paper")),
        lam=grids.rule_grids("lam", lam, dataset),
        kappa=grids.link_grids("kappa", kappa, dataset),
        kappa_cross=grids.link_grids("kappa_cross", kappa_cross, dataset),
        l1_ratio=float(l1_ratio),
        cv=arguments.whole_number("cv", cv, 2),
        standardize=arguments.flag("standardize", standardize),
        screen=keep,
        seed=draw_seed(rng),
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
