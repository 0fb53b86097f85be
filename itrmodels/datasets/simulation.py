"""The simulation designs of the paper's section 4.1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_DEFAULT_SIMILARITY = {"linear": 0.9, "nonlinear": 2.3}


def simulate(
    scenario: str = "linear",
    *,
    n: int | Sequence[int] = 100,
    similarity: float | None = None,
    rng: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Draw two synthetic trials from a design of the paper's section 4.1.

    Parameters
    ----------
    scenario : {"linear", "nonlinear"}
        The shape of the treatment interaction.
    n : int or pair of int
        Patients in each study.
    similarity : float, optional
        rho in the linear design (default 0.9; the best rules are equal at 1),
        or tau in the nonlinear one (default 2.3; they are equal at 2.2).
    rng : int or numpy.random.Generator
        Source of randomness.

    Returns
    -------
    pandas.DataFrame
        ``study`` (``study1``: A against B; ``study2``: C against B), ``arm``, the
        outcome ``y``, the covariates ``x1`` to ``x10``, and the truth: ``contrast``
        is the mean outcome under B minus that under the study's other arm, and
        ``main_effect`` is the average of the two means.

    Examples
    --------
    >>> from itrmodels import datasets
    >>> datasets.simulate("nonlinear", n=(100, 150)).groupby("study").size().to_dict()
    {'study1': 100, 'study2': 150}
    """
    if scenario not in _DEFAULT_SIMILARITY:
        raise ValueError(f"scenario must be 'linear' or 'nonlinear', not {scenario!r}.")
    sizes = np.repeat(n, 2) if np.ndim(n) == 0 else np.asarray(n)
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ValueError(f"n must be a positive whole number or a pair of them, not {n!r}.")
    if similarity is None:
        similarity = _DEFAULT_SIMILARITY[scenario]
    generator = np.random.default_rng(rng)
    frames = []
    for first, size in zip((True, False), sizes, strict=True):
        x = generator.standard_normal((size, 10))
        x[:, 2] = 0.8 * x[:, 2] + 0.2 * x[:, 0]
        x1, x2 = x[:, 0], x[:, 1]
        main = 1 + 2 * x1 + x2**2 + x1 * x2 if first else 1 + 2 * x1**2 + 1.5 * x2 + 0.5 * x1 * x2
        if scenario == "linear":
            interaction = 0.2 - x1 - 2 * (1 if first else similarity) * x2
        else:
            interaction = np.exp(x1) + np.exp(x2) - (2.2 if first else similarity)
        sign = generator.choice([-1, 1], size)
        columns = {
            "study": "study1" if first else "study2",
            "arm": np.where(sign > 0, "B", "A" if first else "C"),
            "y": main + sign * interaction + generator.standard_normal(size),
            **{f"x{k + 1}": x[:, k] for k in range(10)},
            "contrast": 2 * interaction,
            "main_effect": main,
        }
        frames.append(pd.DataFrame(columns))
    data = pd.concat(frames, ignore_index=True)
    data.attrs["synthetic"] = True
    return data
