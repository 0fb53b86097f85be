"""The number that stands in public for "fit the donor's patients jointly, with no further pull".

Any ``kappa_cross`` above 0 admits a donor's patients to the effect model. Programs may pass a
fit's ``tuning`` back to ``fit``, so the tables show this one, and ``fit`` reads it back.
"""

from collections.abc import Mapping
from typing import Any

from itrmodels.trials.plan import Grid

_JOINT_ONLY = 1e-12


def shown(kappa_cross: float, joined: bool) -> float:
    """A donor's ``kappa_cross`` as the tables give it."""
    return kappa_cross or _JOINT_ONLY * joined


def pull(kappa_cross: float) -> float:
    """The pull that a public ``kappa_cross`` asks for."""
    return 0.0 if kappa_cross == _JOINT_ONLY else kappa_cross


def read_grids(given: Mapping[tuple[int, int], Grid]) -> dict[str, Any]:
    """The plan's ``kappa_cross`` and ``apart``, from the public grids by rule and donor."""
    return {
        "kappa_cross": {link: tuple(map(pull, grid)) for link, grid in given.items()},
        "apart": frozenset(link for link, grid in given.items() if not any(grid)),
    }
