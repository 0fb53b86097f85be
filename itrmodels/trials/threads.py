"""Keeping BLAS on one thread."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def single_threaded() -> AbstractContextManager:
    """Context in which results do not depend on the core count and workers do not compete."""
    return _controller().limit(limits=1, user_api="blas")
