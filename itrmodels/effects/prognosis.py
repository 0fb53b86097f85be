"""The first stage: each study's main effect is learned, so that it can be taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import SHARED, Evidence, Posterior
from itrmodels.effects.hierarchy import Hierarchy
from itrmodels.effects.rows import Rows
from itrmodels.effects.scaling import Scale, centred_terms
from itrmodels.regression.basis import Basis
from itrmodels.regression.likelihoods import Likelihood, Logistic, Mean
from itrmodels.regression.prior import CONTRAST, MAIN, OWN_MAIN


@dataclass(frozen=True)
class Prognosis:
    """A study's outcome as a weighted regression, with a normal prior for its main effect.

    Attributes
    ----------
    used, mean, root : the main effect's terms in ``basis``, and their prior, which holds what
        other studies say of them. Its covariance is ``root.T @ root``.
    working, precision : the regression's response and weights
    coef : the main effect's, for every term
    main, residual : each row's main effect, and its standardized residual from the whole fit
    freedom, shrinkage, variance : by (layer, term), as the sweeps left them
    tails : the noise's variance over that of the working response, whose tails may be cut back
    design_effect : that of a typical contrast
    """

    rows: Rows
    scale: Scale
    basis: Basis
    used: NDArray
    mean: NDArray
    root: NDArray
    working: NDArray
    precision: NDArray
    main: NDArray
    residual: NDArray
    freedom: NDArray
    shrinkage: NDArray
    variance: NDArray
    tails: float
    design_effect: float
    coef: NDArray | None = None

    def rescaled(self, scale: Scale, rows: Rows) -> "Prognosis":
        """In another unit, and with these rows' stand-ins. A logit has only one unit."""
        if self.scale.binary or scale.binary or not self.scale.unit:
            return replace(self, rows=rows)
        ratio = self.scale.unit / scale.unit
        moved = {name: getattr(self, name) * ratio for name in ("mean", "root", "working", "main")}
        return replace(self, rows=rows, scale=scale, precision=self.precision / ratio**2, **moved)


class _Regression:
    """One study's part in the first stage."""

    def __init__(self, rows: Rows, scale: Scale, basis: Basis, terms: NDArray) -> None:
        self.rows, self.scale, self.basis, self.terms = rows, scale, basis, terms
        y, self.codes = (rows.y - scale.origin) / (scale.unit or 1.0), rows.codes[:, rows.arm]
        self.likelihood: Likelihood = (
            Logistic(y, rows.weight)
            if scale.binary
            else Mean(y, rows.weight, rows.arm, rows.x, scale.spread**2)
        )
        self.noise, self.information = rows.noise(terms, rows.weight), np.empty(0)
        self.freedom = np.zeros((len(self.codes), len(terms)))
        self.residual = self.likelihood.first_residual
        self.inflation = self.noise.modelled(self.residual, self.freedom, scale.binary)

    def evidence(self) -> Evidence:
        """On every layer, near the present fit."""
        likelihood = self.likelihood
        if not (likelihood.fixed_precision and self.information.size):
            self.information = self.rows.information(self.terms, likelihood.precision, slice(None))
        score = (self.codes * likelihood.weigh(likelihood.working)) @ self.terms.T
        return Evidence(self.information, score.ravel() / likelihood.noise, 1 / likelihood.noise)

    def update(self, coef: NDArray, freedom: NDArray) -> None:
        """Move to these coefficients, which cost this ``freedom``."""
        fitted = np.einsum("lr,lr->r", self.codes, coef @ self.terms)
        self.likelihood.update(fitted, freedom.sum())
        self.freedom, self.residual = freedom, self.likelihood.residual(fitted)
        self.inflation = self.noise.modelled(self.residual, freedom, self.scale.binary)

    def result(self, hierarchy: Hierarchy, posterior: Posterior, index: int) -> Prognosis:
        """What the second stage needs."""
        likelihood, layers = self.likelihood, posterior.studies[index].layers
        used, mean, covariance = posterior.prior_from_others(index)
        covariance.flat[:: len(used) + 1] *= 1 + 1e-9
        shrinkage = hierarchy.shrinkage[layers].copy()
        shrinkage[0] = np.hypot(shrinkage[0], hierarchy.shrinkage[SHARED])
        return Prognosis(
            rows=self.rows,
            scale=self.scale,
            basis=self.basis,
            used=used,
            mean=mean,
            root=np.linalg.cholesky(covariance).T,
            working=likelihood.working,
            precision=likelihood.precision / likelihood.noise,
            main=posterior.totals[index][0] @ self.terms,
            residual=self.residual,
            freedom=self.freedom,
            shrinkage=shrinkage,
            variance=hierarchy.variance[layers],
            tails=likelihood.tails,
            design_effect=float(np.median(self.inflation[1:])),
            coef=posterior.totals[index][0],
        )


def fit_prognosis(rows: Sequence[Rows], scales: Sequence[Scale], basis: Basis) -> list[Prognosis]:
    """Fit the studies with a contrast for each rule, and main effects that may be shared."""
    studies = [
        _Regression(own, scale, *centred)
        for own, scale, centred in zip(rows, scales, centred_terms(basis, rows), strict=True)
    ]
    several = len(studies) > 1
    parts = [[OWN_MAIN if several else MAIN] + [CONTRAST] * len(own.rules) for own in rows]
    loads = [np.eye(len(own))[0] * several for own in parts]
    largest = np.repeat([1.0, *(scale.spread**2 for scale in scales)], [1, *map(len, parts)])
    hierarchy = Hierarchy(basis, np.concatenate([[MAIN], *parts]), loads, largest)
    posterior = hierarchy.posterior([study.evidence() for study in studies])
    while not hierarchy.settled:
        _sweep(studies, hierarchy, posterior)
        posterior = hierarchy.posterior([study.evidence() for study in studies])
    return [study.result(hierarchy, posterior, k) for k, study in enumerate(studies)]


def _sweep(studies: Sequence[_Regression], hierarchy: Hierarchy, posterior: Posterior) -> None:
    """Move the priors, and then each study's likelihood."""
    information = np.array([1 / study.likelihood.sampling for study in studies])
    shares = information / information.sum()
    inflation = np.vstack(
        [shares @ [s.inflation[0] for s in studies], *(s.inflation for s in studies)]
    )
    by_layer = np.repeat([information.sum(), *information], [1, *map(len, hierarchy.loads)])
    found = hierarchy.shrink(posterior, inflation.mean(axis=1) / by_layer, inflation)
    hierarchy.move(posterior, found)
    freedom = np.zeros(inflation.shape)
    freedom[hierarchy.live] = found.freedom
    freedom *= posterior.variance > 0
    for study, own, total, share in zip(
        studies, posterior.studies, posterior.totals, shares, strict=True
    ):
        study.update(total, freedom[own.layers] + own.load[:, None] * (share * freedom[SHARED]))
