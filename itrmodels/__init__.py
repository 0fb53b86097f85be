"""Individualized treatment rules from randomized trials that share an arm.

The algorithms are in ``paper.py``, in the paper's symbols. ``docs/architecture.md`` follows one fit
through the other modules.
"""

from itrmodels import datasets, paper
from itrmodels._data.surv import Surv
from itrmodels._io import pickles as _pickles
from itrmodels.average_effects import AverageEffects
from itrmodels.baseline import Baseline
from itrmodels.bootstrap import BootstrapResults
from itrmodels.comparison import Comparison, compare
from itrmodels.evaluation import Evaluation
from itrmodels.exceptions import (
    ConvergenceWarning,
    DesignWarning,
    ITRWarning,
    MissingDataWarning,
    OverlapWarning,
    ResamplingWarning,
)
from itrmodels.heterogeneity import Heterogeneity
from itrmodels.imputations import combine_imputations
from itrmodels.models import IntLF, IntLS, ITRModel, SepL
from itrmodels.results import ITRResults, load
from itrmodels.rule import Rule, load_rule
from itrmodels.screening import screen_moderators
from itrmodels.version import __version__

_pickles.install()

__all__ = [
    "AverageEffects",
    "Baseline",
    "BootstrapResults",
    "Comparison",
    "ConvergenceWarning",
    "DesignWarning",
    "Evaluation",
    "Heterogeneity",
    "ITRModel",
    "ITRResults",
    "ITRWarning",
    "IntLF",
    "IntLS",
    "MissingDataWarning",
    "OverlapWarning",
    "ResamplingWarning",
    "Rule",
    "SepL",
    "Surv",
    "__version__",
    "combine_imputations",
    "compare",
    "datasets",
    "load",
    "load_rule",
    "paper",
    "screen_moderators",
]


def __dir__() -> list[str]:
    return __all__
