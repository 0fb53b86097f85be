"""From the user's ``lam``, ``kappa`` and ``kappa_cross`` to a grid for each rule and donor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from itrmodels.arguments import is_number
from itrmodels.data.dataset import Dataset
from itrmodels.exceptions import suggestion
from itrmodels.formulas.labels import find_label
from itrmodels.trials.plan import Grid


def _grid(name: str, value: Any) -> Grid:
    values = list(value) if np.ndim(value) == 1 else [value]
    if not values or not all(is_number(v) and 0 <= v < np.inf for v in values):
        raise ValueError(
            f"{name} must be a finite number of at least 0, a sequence of them, or a mapping by "
            f"study, not {value!r}."
        )
    return tuple(sorted(set(map(float, values))))


def _by_donor(name: str, value: Any, dataset: Dataset, donors: Sequence[int]) -> dict[int, Any]:
    """``value`` for each of these rules. A key is a rule's name, or a study's for all its rules."""
    recipe = dataset.recipe
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        value = value.to_dict()
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(donors, value)
    by_study = [k for k in donors if k < len(recipe.pairs) and not recipe.request.pool]
    studies = {k: recipe.studies[recipe.pairs[k].study] for k in by_study}
    names = {k: recipe.donor_names[k] for k in donors}
    known = [*names.values(), *studies.values()]
    value = {find_label(key, known): entry for key, entry in value.items()}
    for key in value:
        if key not in known:
            raise ValueError(
                f"{name} names {key!r}, which is no rule or donor here. {suggestion(key, known)}"
            )
    found = {k: value.get(names[k], value.get(studies.get(k))) for k in donors}
    return {k: entry for k, entry in found.items() if entry is not None}


def rule_grids(name: str, value: Any, dataset: Dataset) -> dict[int, Grid]:
    """Grids by rule."""
    by_rule = _by_donor(name, value, dataset, range(len(dataset.trials.pairs)))
    return {index: _grid(name, entry) for index, entry in by_rule.items()}


def link_grids(name: str, value: Any, dataset: Dataset) -> dict[tuple[int, int], Grid]:
    """Grids by rule and donor. A rule's entry may itself be a mapping by donor."""
    grids = {}
    for index, entry in _by_donor(name, value, dataset, range(len(dataset.trials.pairs))).items():
        donors = [link.donor for link in dataset.trials.links(index)]
        # A rule without donors still has its entry checked.
        checked = entry if isinstance(entry, Mapping) else _grid(name, entry)
        for donor, given in _by_donor(name, checked, dataset, donors).items():
            grids[index, donor] = _grid(name, given)
    return grids
