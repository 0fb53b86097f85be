"""What the benchmarks share."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from itrmodels import DesignWarning, MissingDataWarning, OverlapWarning
from itrmodels.scoring.parallel import run_all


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


def markdown(table, formats="{:.3f}"):
    """A frame as a Markdown table; ``formats`` is one format, or one for each column."""
    formats = [formats] * table.shape[1] if isinstance(formats, str) else formats
    lines = [[*table.index.names, *table.columns]]
    lines.append(["---"] * table.index.nlevels + ["---:"] * table.shape[1])
    for key, row in table.iterrows():
        cells = ["" if pd.isna(v) else f.format(v) for f, v in zip(formats, row, strict=True)]
        lines.append([*(key if isinstance(key, tuple) else [key]), *cells])
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
