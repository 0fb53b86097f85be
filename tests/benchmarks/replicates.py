"""Many small synthetic trials of the same arms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


def two_slopes(x):
    return 0.2 + 0.5 * x[0] - 0.5 * x[1]


@dataclass(frozen=True)
class Replicates:
    """``studies`` trials of each of the ``others`` against B, whose ``contrast`` is B's advantage.

    The studies' levels and average effects vary with the SDs ``level`` and ``between``. The last
    covariate moderates nothing, but its mean in a study is ``decoy`` times that study's deviation.
    """

    studies: int
    size: tuple[int, int]
    between: float
    contrast: Callable = two_slopes
    level: float = 1.0
    p: int = 8
    noise: float = 1.0
    decoy: float = 0.0
    others: tuple[str, ...] = ("A",)

    @property
    def columns(self):
        return [f"x{k + 1}" for k in range(self.p)]

    @property
    def formula(self):
        return f"y ~ {' + '.join(self.columns)}"

    def draw(self, seed, studies=None):
        """``mean`` is each patient's under an even mix of the arms, in their own study."""
        rng, count = np.random.default_rng([seed, 19]), (studies or self.studies) * len(self.others)
        sizes = rng.integers(*self.size, count, endpoint=True)
        study = np.repeat(np.arange(count), sizes)
        place = np.arange(len(study)) - np.repeat(sizes.cumsum() - sizes, sizes)
        plus = place < (rng.choice([1 / 3, 1 / 2, 2 / 3], count) * sizes)[study]
        level, deviation = rng.standard_normal((2, count))[:, study]
        x = rng.standard_normal((self.p, len(study)))
        x[-1] += self.decoy * self.between * deviation
        other = study % len(self.others)
        contrast = self.contrast(x) + 0.3 * other + self.between * deviation
        mean = self.level * level + x[0] + 0.5 * x[self.p // 2] ** 2
        return pd.DataFrame(x.T, columns=self.columns).assign(
            study=[f"s{k:03}" for k in study],
            arm=np.where(plus, "B", np.array(self.others)[other]),
            other=np.array(self.others)[other],
            y=mean + (plus - 0.5) * contrast + self.noise * rng.standard_normal(len(study)),
            mean=mean,
            contrast=contrast,
        )
