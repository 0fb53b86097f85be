"""The one loop that all resampling runs through."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from numbers import Integral
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_controller = cache(ThreadpoolController)


def single_threaded() -> AbstractContextManager:
    """Context in which results do not depend on the core count and workers do not compete."""
    return _controller().limit(limits=1, user_api="blas")


Result = TypeVar("Result")
PROGRESS_DELAY = 2.0


def _on_one_thread(task: Callable[[Any], Result], item: Any) -> Result:
    with single_threaded():
        return task(item)


def _someone_is_watching() -> bool:
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


def run_all(
    task: Callable[[Any], Result], items: Sequence[Any], n_jobs: int | None, label: str
) -> list[Result]:
    """``task`` on each item, in order. Randomness must be in the items, not in the workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    # scikit-learn's own classes carry its settings to the workers. It is slow to import, and until
    # someone has, it has none.
    workers = import_module("sklearn.utils.parallel") if "sklearn" in sys.modules else joblib
    # The outer limit outlives the inner ones, which threads of one process would undo early.
    with single_threaded():
        try:
            parallel = workers.Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends return only whole lists, and so show no progress
            parallel = workers.Parallel(n_jobs=n_jobs)
        results = parallel(workers.delayed(_on_one_thread)(task, item) for item in items)
        hidden = not _someone_is_watching()
        return list(tqdm(results, label, len(items), False, delay=PROGRESS_DELAY, disable=hidden))
