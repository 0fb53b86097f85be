"""The adaptive regression on covariates and any number of arms, for dropout and censoring."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.regression.adaptive import ADAPTIVE_ROWS, fit_adaptive
from itrmodels.regression.basis import Basis
from itrmodels.regression.likelihoods import Likelihood
from itrmodels.regression.noise import Cells, Noise
from itrmodels.regression.prior import Prior
from itrmodels.trials.folds import at_most, row_blocks
from itrmodels.trials.sample import counting_weights
from itrmodels.trials.study import Study


@dataclass(frozen=True)
class ArmRegression:
    """A linear predictor, with a row of ``coef`` for each of ``arms``."""

    basis: Basis
    arms: NDArray
    coef: NDArray

    @classmethod
    def fit(
        cls,
        study: Study,
        response: NDArray,
        likelihood: Callable[[slice | NDArray, NDArray], Likelihood],
    ) -> "ArmRegression":
        """``likelihood`` is given the rows in use and their weights. ``response`` ranks terms."""
        rows = at_most(ADAPTIVE_ROWS, len(study))
        x, arm, weight = study.baseline[rows], study.arm[rows], counting_weights(study.weight[rows])
        arms = np.unique(arm)
        member = arm == arms[:, None]
        share = np.clip(member @ weight / weight.sum(), 1e-3, 1 - 1e-3)[:, None]
        # A code for every arm treats all alike; two arms need only one.
        codes = (np.eye(len(arms)) - share) / np.sqrt(share * (1 - share))
        codes = np.vstack([np.ones(len(arms)), codes[len(arms) <= 2 :]])
        basis = Basis.learn(x, 2.0 * (arm == arm[0]) - 1, response[rows])
        terms, size = basis(x), len(basis.kind)
        design = ((codes @ member)[:, None, :] * terms).reshape(-1, len(x))
        is_contrast = np.arange(len(design)) >= size
        prior = Prior.of(
            is_contrast, *(np.tile(a, len(codes)) for a in (basis.kind, basis.parents))
        )
        data, groups = likelihood(rows, weight), None
        if study.group is not None:
            place = member.argmax(axis=0)
            cells, reach = Cells(study.group[rows], place), np.sqrt(data.precision * weight)
            groups = Noise(terms, codes, place, cells, data.precision, reach)
        posterior = fit_adaptive(design, prior, data, groups)
        coef = np.zeros(len(design))
        coef[posterior.active] = posterior.coef
        return cls(basis, arms, codes.T @ coef.reshape(-1, size))

    def by_arm(self, study: Study) -> NDArray:
        """The linear predictor under each of ``arms``, as (row, arm)."""
        x, values = study.baseline, np.empty((len(study), len(self.arms)))
        for block in row_blocks(len(study), 4 * self.coef.shape[1]):
            values[block] = (self.coef @ self.basis(x[block])).T
        return values

    def __call__(self, study: Study) -> NDArray:
        """The linear predictor under the arm received; NaN for an arm that the fit lacked."""
        received = study.arm[:, None] == self.arms
        return np.where(received.any(axis=1), (self.by_arm(study) * received).sum(axis=1), np.nan)
