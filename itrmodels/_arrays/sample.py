"""The patients of one rule, as a two-arm comparison."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import group_sums
from itrmodels._arrays.study import Pair, Study, Trials, aligned, varies


@dataclass(frozen=True)
class Sample:
    """Two arms of a study.

    ``sign`` is +1 in the plus arm and -1 in the other, ``probability`` is that of
    the arm received given one of the two, and ``mass`` is each patient's weight in
    the population that the rule is for, with mean 1.
    """

    patients: Study
    sign: NDArray
    probability: NDArray
    mass: NDArray

    @classmethod
    def of(cls, trials: Trials, pair: Pair) -> "Sample":
        """Select the pair's patients."""
        patients = pair.patients(trials).for_learning()
        plus = patients.arm == pair.plus
        probability, mass = patients.probability, patients.weight * patients.shift
        if len(patients) < len(trials.of(pair.studies)):
            # Weighted this way, two arms out of many are a trial of the whole study's population.
            share = np.average(plus, weights=patients.weight)
            probability = np.where(plus, share, 1 - share)
            mass = mass * probability / patients.probability
        return cls(patients, np.where(plus, 1.0, -1.0), probability, mass / mass.mean())

    def __len__(self) -> int:
        return len(self.sign)

    @property
    def plus_probability(self) -> NDArray:
        """Each patient's probability of the plus arm."""
        return np.where(self.sign > 0, self.probability, 1 - self.probability)

    @property
    def arms(self) -> NDArray:
        """The codes of the minus and the plus arm."""
        return self.patients.arm[[self.sign.argmin(), self.sign.argmax()]]

    def aligned(self, values: NDArray) -> NDArray:
        """``values`` without their differences between pooled studies."""
        return aligned(values, self.patients.source, self.sign, self.mass / self.probability)

    def levelled(self) -> "Sample":
        """With outcomes moved so that pooled studies differ only as their patients' terms do."""
        if self.patients.source is None:
            return self
        terms, y = self.patients.baseline, self.patients.y
        within, outcome, residual = self.aligned(terms), self.aligned(y), y.copy()
        for arm in self.sign > 0, self.sign < 0:
            root = np.sqrt(self.mass[arm] / self.probability[arm])
            centred = within[arm] - np.average(within[arm], axis=0, weights=root**2)
            scale = np.where(varies(within[arm]), centred.std(axis=0), np.inf)
            slopes = np.linalg.lstsq(root[:, None] * centred / scale, root * outcome[arm], 1e-8)[0]
            residual[arm] -= terms[arm] / scale @ slopes
        moved = replace(self.patients, y=y - residual + self.aligned(residual))
        return replace(self, patients=moved)

    def standard_error(self, values: NDArray) -> float:
        """That of the population's mean of ``values``."""
        centered = self.mass * (values - np.average(values, weights=self.mass))
        return float(np.linalg.norm(group_sums(centered, self.patients.group)) / self.mass.sum())

    def take(self, rows: NDArray) -> "Sample":
        """The patients picked by an index array or a mask."""
        picked = self.sign[rows], self.probability[rows], self.mass[rows]
        return Sample(self.patients.take(rows), *picked)


def effective_size(weight: NDArray) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight @ weight))


def counting_weights(weight: NDArray) -> NDArray:
    """The weights, scaled to sum to their effective sample size."""
    return weight * (effective_size(weight) / weight.sum())
