"""The first stage: each study's main effect is learned, so that it can be taken out."""

from collections.abc import Callable, Sequence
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


@dataclass(frozen=True)
class Reported:
    """What a study without patients says of its main effect. The rest is as in ``Summary``."""

    evidence: Evidence
    sampling: float
    spread: float


# Such reports, on the bases of these studies and in this unit.
Reports = Callable[[Sequence[Rows], Sequence[Basis], float], Sequence[Reported]]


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


def fit_prognosis(
    rows: Sequence[Rows], scales: Sequence[Scale], basis: Basis, reports: Reports | None = None
) -> list[Prognosis]:
    """Fit the studies with a contrast for each rule, and main effects that may be shared."""
    studies = [
        _Regression(own, scale, *centred)
        for own, scale, centred in zip(rows, scales, centred_terms(basis, rows), strict=True)
    ]
    others = reports(rows, [study.basis for study in studies], scales[0].unit) if reports else ()
    several = len(studies) + len(others) > 1
    counts = [*(len(own.rules) for own in rows), *(0 for _ in others)]
    parts = [[OWN_MAIN if several else MAIN] + [CONTRAST] * count for count in counts]
    loads = [np.eye(len(own))[0] * several for own in parts]
    spreads = [1.0, *(scale.spread for scale in scales), *(own.spread for own in others)]
    largest = np.repeat(np.square(spreads), [1, *map(len, parts)])
    hierarchy = Hierarchy(basis, np.concatenate([[MAIN], *parts]), loads, largest)
    while True:
        evidence = [*(study.evidence() for study in studies), *(own.evidence for own in others)]
        posterior = hierarchy.posterior(evidence)
        if hierarchy.settled:
            return [study.result(hierarchy, posterior, k) for k, study in enumerate(studies)]
        _sweep(studies, others, hierarchy, posterior)


def _sweep(
    studies: Sequence[_Regression],
    others: Sequence[Reported],
    hierarchy: Hierarchy,
    posterior: Posterior,
) -> None:
    """Move the priors, and then each study's likelihood."""
    information = 1 / np.r_[[s.likelihood.sampling for s in studies], [o.sampling for o in others]]
    inflations = [s.inflation for s in studies] + [np.ones_like(hierarchy.variance[:1])] * len(
        others
    )
    shares = information / information.sum()
    inflation = np.vstack([shares @ [own[0] for own in inflations], *inflations])
    by_layer = np.repeat([information.sum(), *information], [1, *map(len, hierarchy.loads)])
    found = hierarchy.shrink(posterior, inflation.mean(axis=1) / by_layer, inflation)
    hierarchy.move(posterior, found)
    freedom = np.zeros(inflation.shape)
    freedom[hierarchy.live] = found.freedom
    freedom *= posterior.variance > 0
    for study, own, total, share in zip(
        studies, posterior.studies, posterior.totals, shares, strict=False
    ):
        study.update(total, freedom[own.layers] + own.load[:, None] * (share * freedom[SHARED]))
