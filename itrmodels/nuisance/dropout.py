"""Doubly robust stand-ins for missing outcomes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from itrmodels.nuisance.outcome import unit_scale
from itrmodels.regression.arms import ArmRegression
from itrmodels.regression.likelihoods import Logistic, Mean
from itrmodels.trials.study import Study

FOLLOW_UP_FLOOR = 0.02  # no patient stands for more than 50


@dataclass(frozen=True)
class Dropout:
    """Models of the outcome where it was seen, and of the chance of seeing it.

    Without ``mean``, the training patients had no gaps, and ``origin`` fills any in others.
    """

    origin: float
    unit: float = 0.0
    binary: bool = False
    mean: ArmRegression | None = None
    response: ArmRegression | None = None

    @classmethod
    def fit(cls, study: Study) -> "Dropout":
        """Fit both on the arm and the baseline terms."""
        seen = ~np.isnan(study.y)
        stayed = study.take(seen)
        if seen.all():
            return cls(np.average(study.y, weights=study.weight))
        origin, unit, binary = unit_scale(stayed.y, stayed.weight)
        y, x = (stayed.y - origin) / (unit or 1.0), stayed.baseline
        mean = ArmRegression.fit(
            stayed,
            y,
            lambda rows, w: (
                Logistic(y[rows], w) if binary else Mean(y[rows], w, stayed.arm[rows], x[rows])
            ),
        )
        response = ArmRegression.fit(
            study, seen * 1.0, lambda rows, w: Logistic(seen[rows] * 1.0, w)
        )
        return cls(origin, unit, binary, mean, response)

    def __call__(self, study: Study) -> NDArray:
        """An outcome for every patient, whose mean is right if either model is."""
        seen = ~np.isnan(study.y)
        if self.mean is None or self.response is None:
            return np.where(seen, study.y, self.origin)
        linear = self.mean(study)
        mean = self.origin + self.unit * (expit(linear) if self.binary else linear)
        return mean + np.where(seen, study.y - mean, 0) / self.followed(study)

    def weights(self, study: Study) -> NDArray:
        """The inverse probabilities of having the outcome, which are 0 for those without it."""
        return ~np.isnan(study.y) / self.followed(study)

    def followed(self, study: Study) -> NDArray:
        """Each patient's chance of having the outcome seen."""
        if self.response is None:
            return np.ones(len(study))
        return np.maximum(expit(self.response(study)), FOLLOW_UP_FLOOR)
