"""The adaptive regression for several studies, under one structure of sharing at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance import adaptive
from itrmodels.nuisance.basis import LINE, Basis
from itrmodels.nuisance.elimination import SHARED, Block, Posterior
from itrmodels.nuisance.prior import CONTRAST, MAIN, OWN_CONTRAST, OWN_MAIN, Prior

_MIN_SHRINKAGE = 0.05  # for a curve to enter; with so many layers, a lower bar only costs time
_FIRST_OWN_SHARE = 0.2  # of the shared terms' first variance: the search starts near "alike"
_SWEEPS, _RESWEEPS = 6, 2  # another structure starts from the first one's main effects


@dataclass(frozen=True)
class Structure:
    """A fit in which each rule takes the shared contrast times its entry of ``loadings``.

    ``spare`` is the variance of each coefficient that the Gaussian posterior leaves out.
    """

    loadings: NDArray
    posterior: Posterior
    shrinkage: NDArray
    spare: NDArray
    log_evidence: float


class Hierarchy:
    """Fits structures to one set of studies. The first also fixes the noise and main effects."""

    def __init__(self, blocks: Sequence[Block], basis: Basis) -> None:
        self.blocks, self.basis = blocks, basis
        self.is_contrast = np.ones(blocks[-1].layers.stop, dtype=bool)
        self.is_contrast[[0, *(block.layers.start for block in blocks)]] = False
        self.rule_layers = np.flatnonzero(self.is_contrast)[1:]
        self.required = basis.kind <= LINE
        self.first: Structure | None = None

    def fit(self, loadings: NDArray) -> Structure:
        """Sweep as ``fit_adaptive`` does, and estimate the evidence for this structure."""
        shape = len(self.is_contrast), len(self.required)
        part = np.where(self.is_contrast, OWN_CONTRAST, OWN_MAIN)
        part[SHARED], part[self.rule_layers[loadings == 0]] = (MAIN, CONTRAST), CONTRAST
        largest = self._by_layer([block.likelihood.variance for block in self.blocks], 1.0)
        variance = self.required * largest * adaptive.FIRST_VARIANCE / (2 * self.required.sum())
        variance[part > CONTRAST] *= _FIRST_OWN_SHARE
        shrinkage, moving = np.zeros(shape), np.ones(shape[0], dtype=bool)
        if self.first is not None:
            moving = self.is_contrast
            variance[~moving] = self.first.posterior.variance[~moving]
            shrinkage[~moving] = self.first.shrinkage[~moving]
        loads = self._loads(loadings)
        prior = Prior.layered(part, self.basis.kind, self.basis.parents)
        sweeps = _SWEEPS if self.first is None else _RESWEEPS
        for sweep in range(sweeps + 1):
            variance[~self.is_contrast, 0] = adaptive.FLAT_VARIANCE
            posterior = Posterior(self.blocks, loads, variance * self._active(shrinkage))
            if sweep == sweeps:
                moving = self.is_contrast
            information, score = (values[moving] for values in posterior.cavity)
            by_study = [block.likelihood.sampling for block in self.blocks]
            sampling = self._by_layer(by_study, 1 / np.sum(np.reciprocal(by_study)))
            odds = prior.odds(shrinkage)[moving]
            found = prior.take(moving).shrink(
                information, score, odds, sampling[moving], largest[moving]
            )
            if sweep == sweeps:
                break
            shrinkage[moving], variance[moving] = adaptive.step(
                shrinkage[moving], found.mean, information, sweep
            )
            if self.first is None:
                self._update_likelihoods(posterior, found.freedom * (posterior.variance > 0))
        # Each term's Gaussian prior is swapped for its true one, as in expectation propagation.
        signal = posterior.variance[moving] * information
        gaussian = (score**2 / information * signal / (1 + signal) - np.log1p(signal)).sum() / 2
        spare = np.zeros(shape)
        spare[moving] = np.maximum(found.freedom - signal / (1 + signal), 0) / information
        evidence = posterior.log_evidence + found.log_evidence - gaussian
        structure = Structure(loadings, posterior, shrinkage, spare, evidence)
        self.first = self.first or structure
        return structure

    def _by_layer(self, by_study: Sequence[float], shared: float) -> NDArray:
        values = np.full((len(self.is_contrast), 1), shared)
        for block, value in zip(self.blocks, by_study, strict=True):
            values[block.layers] = value
        return values

    def _loads(self, loadings: NDArray) -> list[NDArray]:
        """For each study, how much of each shared layer is in each of its own."""
        table = np.zeros((2, len(self.is_contrast)))
        table[0], table[1, self.rule_layers] = ~self.is_contrast, loadings
        return [table[:, block.layers] for block in self.blocks]

    def _active(self, shrinkage: NDArray) -> NDArray:
        active = self.required | (shrinkage > _MIN_SHRINKAGE)
        for layers in (SHARED, *(block.layers for block in self.blocks)):
            if (active[layers] & ~self.required).sum() > adaptive.MAX_OPTIONAL_TERMS:
                required = np.tile(self.required, layers.stop - layers.start)
                active[layers] = False
                active[layers].flat[adaptive.terms_in_use(required, shrinkage[layers].ravel())] = (
                    True
                )
        return active

    def _update_likelihoods(self, posterior: Posterior, freedom: NDArray) -> None:
        sizes = np.array([block.likelihood.weight.sum() for block in self.blocks])
        for block, fitted, size in zip(self.blocks, posterior.fitted, sizes, strict=True):
            spent = freedom[block.layers].sum() + freedom[SHARED].sum() * size / sizes.sum()
            block.likelihood.update(fitted, spent)
