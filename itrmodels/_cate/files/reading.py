"""The evidence in a rule file, as a score and an information matrix on the basis at hand."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from itrmodels._arrays.folds import subsample_rows
from itrmodels._arrays.study import EvidenceFile
from itrmodels._cate.candidates import SAMPLE_ROWS
from itrmodels._cate.effect import GRID
from itrmodels._cate.evidence.likelihoods import Likelihood, Normal
from itrmodels._cate.evidence.scores import Evidence
from itrmodels._regression.basis import Basis
from itrmodels._regression.likelihoods import fit_wls
from itrmodels._regression.spike_and_slab import inverse_cholesky


class FileRegression:
    """A file's linear regression of the outcome on its own terms, in each arm.

    The model's mean outcomes are regressed on the file's terms in the patients at hand, and the
    file's coefficients are a normal observation of that regression's. Under a link this is
    nonlinear, and is linearized at the present fit as in Gauss and Newton's method.
    """

    def __init__(
        self, file: EvidenceFile, arms: tuple[int, ...], local: Sequence[Likelihood], basis: Basis
    ) -> None:
        digest, self.study, self.arms, self.likelihood = (
            file.summary,
            file.pair.study,
            arms,
            local[0],
        )
        patients = [likelihood.rows.patients for likelihood in local]
        kept = subsample_rows(SAMPLE_ROWS, sum(map(len, patients)))
        self.x = np.vstack([own.x for own in patients])[kept]
        foreign = np.vstack(
            [own.evidence_terms for own in patients if own.evidence_terms is not None]
        )
        self.file_terms = foreign[kept, file.columns]
        self.regressors = self.file_terms
        if len(self.x) < 2 * self.file_terms.shape[1]:  # too few patients to read the curves
            self.regressors = self.file_terms[:, : len(digest.terms.columns)]

        order = [file.pair.arms.index(arm) for arm in arms]
        self.size = sum(arm.effective_size for arm in digest.arms)
        shares = np.array([arm.effective_size for arm in digest.arms]) / self.size
        estimates = digest.main_effect.estimate + np.outer(
            [-shares[1], shares[0]], digest.contrast.estimate
        )
        estimates[:, 0] += shares @ [arm.estimate for arm in digest.arms]
        self.shares, self.estimates = shares[order], estimates[order]
        # What does not vary in the patients at hand, such as a label that none has, is held at
        # their value. Its coefficient counts only toward the mean outcome there.
        design = np.column_stack([np.ones(len(self.x)), self.file_terms])
        sizes, axes = np.linalg.eigh(design.T @ design)
        seen = axes.T[sizes > 1e-9 * len(design)]
        self.root = inverse_cholesky(seen @ digest.contrast.covariance @ seen.T) @ seen

        self.outcome_sd, means = 1.0, self._mean(GRID)
        start = GRID[np.abs(means - self.estimates[:, :1]).argmin(axis=1)].clip(-5, 5)
        if isinstance(self.likelihood, Normal):
            self.outcome_sd = digest.sd / (self.likelihood.unit or 1.0)
        self.linear = np.repeat(start[:, None], len(self.x), axis=1)
        self._is_held_back = False
        self.use_basis(basis)

    def _mean(self, linear: NDArray) -> NDArray:
        return self.likelihood.mean(0, None, linear)

    def use_basis(self, basis: Basis) -> None:
        """Compute the terms in the patients at hand, about their means in the file's study."""
        terms = basis(self.x).T
        self.term_means = self._regress(terms, shrink=True)[0]
        self.term_means[0] = 0
        self.terms = terms - self.term_means
        self._evidence: Evidence | None = None

    def _regress(self, values: NDArray, shrink: bool) -> NDArray:
        """The intercept and the slopes of each column, on the file's terms.

        That is exact for a term which the file has too. For the others, ``shrink`` takes out of
        the slopes what chance would explain.
        """
        count, width = self.regressors.shape
        centre, mean, slopes = fit_wls(self.regressors, values, np.ones(count))
        if shrink:
            explained = (self.regressors @ slopes).var(axis=0)
            by_chance = (values.var(axis=0) - explained) * width / max(count - width - 1, 1)
            slopes *= np.clip(1 - by_chance / (explained + 1e-300), 0, 1)
        unread = np.zeros((self.file_terms.shape[1] - width, values.shape[1]))
        return np.vstack([mean - centre @ slopes, slopes, unread])

    def update(self, coef: NDArray) -> None:
        """Move to these coefficients, which are (arm, term)."""
        if not isinstance(self.likelihood, Normal):
            target = coef @ self.terms.T
            self.linear = self.likelihood.step(self.linear, target)
            shortfall = (self._mean(target) - self._mean(self.linear)).T
            z = self.root @ self._regress(shortfall, shrink=False)
            self._is_held_back = bool((z**2).sum() > 1)
            self._evidence = None

    def evidence(self) -> Evidence:
        """Near the present fit."""
        if self._evidence is not None:
            return self._evidence
        information, score = [], []
        for linear, estimate, share in zip(self.linear, self.estimates, self.shares, strict=True):
            slope = self._mean(linear + 0.05) - self._mean(linear - 0.05)
            slope /= 0.1
            remainder = self._regress((self._mean(linear) - slope * linear)[:, None], shrink=False)
            root = self.root / np.sqrt(1 - share)  # an arm's part in the contrast's covariance
            jacobian = root @ self._regress(slope[:, None] * self.terms, shrink=True)
            information.append(jacobian.T @ jacobian)
            score.append(root @ (estimate - remainder[:, 0]) @ jacobian)
        self._evidence = Evidence(
            studies=(self.study,),
            arms=self.arms,
            information=np.array([information]),
            score=np.array([score]),
            term_means=self.term_means[None],
            precision=np.array([information])[..., 0, 0],
            shares=self.shares[None],
            size=np.array([self.size]),
            outcome_sd=self.outcome_sd,
            inflation=np.ones((2, len(self.term_means))),
            is_held_back=self._is_held_back,
        )
        return self._evidence
