"""The Gaussian posterior of coefficients that are a shared part plus each study's own.

Coefficients come in layers over one basis. The first two layers are the shared main effect
and the shared contrast, and then each study has its own main effect and a contrast for each of
its rules. A study's own layers are integrated out one study at a time, so the cost grows
linearly with the number of studies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from itrmodels.nuisance.adaptive import MIN_INFORMATION, inverse_root
from itrmodels.nuisance.likelihoods import Likelihood

SHARED = slice(0, 2)


@dataclass(frozen=True)
class Block:
    """One study. ``terms`` is (layer and term, row), and ``layers`` places its own among all."""

    terms: NDArray
    likelihood: Likelihood
    layers: slice


def _squares(matrix: NDArray) -> NDArray:
    return np.einsum("kj,kj->j", matrix, matrix)


class _Study:
    """A study with its ``own`` active terms integrated out.

    ``load`` is how much of each shared layer is in each of its own. ``used`` are its terms whose
    coefficients are not 0, and ``mixing`` takes the active shared ones to those.
    """

    def __init__(
        self, block: Block, load: NDArray, shared: tuple[NDArray, NDArray], variance: NDArray
    ) -> None:
        self.block, self.load = block, load
        likelihood, size = block.likelihood, variance.shape[1]
        places = shared[1][:, None] + size * np.arange(len(variance))
        loading = load[shared[0]]
        is_used = variance.ravel() > 0
        self.own = np.flatnonzero(is_used)
        is_used[places[loading != 0]] = True
        self.used, position = np.flatnonzero(is_used), np.cumsum(is_used) - 1
        self.place = position[self.own]
        self.mixing = np.zeros((len(places), len(self.used)))
        self.mixing[np.nonzero(loading)[0], position[places[loading != 0]]] = loading[loading != 0]
        self.terms = block.terms[self.used]
        self.moment = self.terms @ likelihood.weigh(likelihood.working, likelihood.noise)
        gram = likelihood.gram(block.terms, self.used)
        precision = gram.take(self.place, 0).take(self.place, 1)
        precision.flat[:: len(precision) + 1] += 1 / variance.flat[self.own]
        self.root, mixed = inverse_root(precision), self.mixing @ gram
        self.explained = self.root @ mixed[:, self.place].T
        self.alone = self.root @ self.moment[self.place]
        self.shared_precision = mixed @ self.mixing.T - self.explained.T @ self.explained
        self.shared_moment = self.mixing @ self.moment - self.alone @ self.explained

    def diagonals(self) -> tuple[NDArray, NDArray]:
        """The information on each of its own terms, and on each shared one, taken alone."""
        terms, likelihood, layers = self.block.terms, self.block.likelihood, self.load.shape[1]
        own = likelihood.diagonal(terms).reshape(layers, -1)
        if layers == 2:  # one contrast, so each shared term is one of the study's
            return own, self.load**2 @ own
        summed = (self.load[1] @ terms.reshape(layers, -1)).reshape(own.shape[1], -1)
        contrast = np.einsum("ij,ij->i", likelihood.weigh(summed, likelihood.noise), summed)
        return own, np.array([own[0], contrast])


class Posterior:
    """The posterior under normal priors, whose ``variance`` is (layer, term) and may be 0.

    ``layers`` holds the posterior means, and ``coef`` each study's totals for its ``used`` terms.
    """

    def __init__(
        self, blocks: Sequence[Block], loads: Sequence[NDArray], variance: NDArray
    ) -> None:
        self.variance, self.shared = variance, variance[SHARED] > 0
        shared = np.nonzero(self.shared)
        self.studies = [
            _Study(block, load, (shared[0], shared[1]), variance[block.layers])
            for block, load in zip(blocks, loads, strict=True)
        ]
        precision = np.diag(1 / variance[shared])
        for study in self.studies:
            precision += study.shared_precision
        self.root, self.layers = inverse_root(precision), np.zeros_like(variance)
        common = self.root.T @ (self.root @ sum(study.shared_moment for study in self.studies))
        self.layers[shared], self.coef, self.fitted = common, [], []
        for study in self.studies:
            own, coef = (
                study.root.T @ (study.alone - study.explained @ common),
                common @ study.mixing,
            )
            self.layers[study.block.layers].flat[study.own] = own
            coef[study.place] += own
            self.coef.append(coef)
            self.fitted.append(coef @ study.terms)

    @cached_property
    def cavity(self) -> tuple[NDArray, NDArray]:
        """The information and the score of each (layer, term), with its own prior taken out.

        A term that is not in use is taken to overlap with the others no more than by chance.
        """
        information, score, spread = np.zeros((3, *self.variance.shape))
        for study, fitted in zip(self.studies, self.fitted, strict=True):
            layers, likelihood = study.block.layers, study.block.likelihood
            residual = likelihood.weigh(likelihood.working - fitted, likelihood.noise)
            score[layers] = (study.block.terms @ residual).reshape(-1, score.shape[1])
            score[SHARED] += study.load @ score[layers]
            own, shared = study.diagonals()
            information[layers] = likelihood.unspent * own
            information[SHARED] += likelihood.unspent * shared
            spread[layers].flat[study.own] = _squares(study.root) + _squares(self._drag(study))
        spread[SHARED][self.shared] = _squares(self.root)
        active = self.variance > 0
        information[active] = 1 / spread[active] - 1 / self.variance[active]
        score[active] = self.layers[active] / spread[active]
        return np.maximum(information, MIN_INFORMATION), score

    def _drag(self, study: _Study) -> NDArray:
        """How the shared terms' errors move a study's own."""
        return self.root @ study.explained.T @ study.root

    def error(self, index: int) -> NDArray:
        """E such that ``E.T @ E`` is the covariance of one study's ``coef``."""
        study, count = self.studies[index], len(self.root)
        error = np.vstack([self.root @ study.mixing, np.zeros((len(study.own), len(study.used)))])
        error[:count, study.place] -= self._drag(study)
        error[count:, study.place] = study.root
        return error

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant."""
        fit = sum(study.moment @ coef for study, coef in zip(self.studies, self.coef, strict=True))
        roots = [self.root, *(study.root for study in self.studies)]
        volume = sum(np.log(root.diagonal()).sum() for root in roots)
        return fit / 2 + volume - np.log(self.variance[self.variance > 0]).sum() / 2
