"""What the benchmarks share."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from itrmodels import DesignWarning, MissingDataWarning, OverlapWarning
from itrmodels._scores.parallel import run_all

TABLES = Path(__file__).parents[2] / "docs" / "benchmarks"


def _quietly(task, seed):
    # The designs are meant to be awkward. A fit that fails to converge still shows.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*rank-deficient.*")
        for category in (DesignWarning, MissingDataWarning, OverlapWarning):
            warnings.simplefilter("ignore", category)
        return task(seed)


def collect(task, runs, jobs, columns=None):
    """The rows that ``task(seed)`` returns for seeds 0 to ``runs - 1``."""
    results = run_all(partial(_quietly, task), range(runs), jobs, "Runs")
    return pd.DataFrame([row for rows in results for row in rows], columns=columns)


def geometric(ratios):
    return float(np.exp(np.log(ratios).mean()))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def save(name, table):
    table.to_csv(TABLES / f"{name}.csv", float_format="%.5g", lineterminator="\n")


def load(name):
    return pd.read_csv(TABLES / f"{name}.csv")
