"""The Gaussian posterior of coefficients that are a shared part plus each study's own.

Coefficients come in layers over one basis. The first layer is shared, and then each study has
its own. Those are integrated out one study at a time, so the cost grows linearly with the studies.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from itrmodels.regression.adaptive import MIN_INFORMATION, inverse_root

SHARED = 0


@dataclass(frozen=True)
class Evidence:
    """What a study says of coefficients b: a log likelihood of ``b'score - b'information b/2``.

    The coefficients are in order of layer, and then of term. The information is stored less
    its ``weight``, which the noise changes in every sweep.
    """

    information: NDArray
    score: NDArray
    weight: float = 1.0

    def distance(self, move: NDArray) -> float:
        """The squared length of a change in the coefficients, in standard errors."""
        some = move.nonzero()[0]
        return float(self.weight * move[some] @ self.information[some] @ move)


def _squares(matrix: NDArray) -> NDArray:
    return np.einsum("kj,kj->j", matrix, matrix)


class _Study:
    """A study with its ``own`` active terms integrated out.

    ``load`` is how much of the shared layer is in each of its own, and ``shared`` lists that
    layer's active terms. ``tie`` is what is left of their information on the study's terms.
    """

    def __init__(
        self, evidence: Evidence, layers: slice, load: NDArray, variance: NDArray, shared: NDArray
    ) -> None:
        self.evidence, self.layers, self.load, self.shared = evidence, layers, load, shared
        information, self.size = evidence.information, variance.shape[1]
        self.own = variance[layers].ravel().nonzero()[0]
        cross = evidence.weight * information[self.own]
        precision = cross[:, self.own]
        precision.flat[:: len(precision) + 1] += 1 / variance[layers].flat[self.own]
        self.root = inverse_root(precision)
        self.explained, self.alone = self.root @ cross, self.root @ evidence.score[self.own]
        self.left = evidence.score - self.alone @ self.explained
        self.loaded = self.on_shared(self.explained)
        self.tie = -self.loaded[:, shared].T @ self.explained
        for layer in load.nonzero()[0]:
            self.tie += evidence.weight * load[layer] * information[shared + layer * self.size]
        self.precision, self.score = self.on_shared(self.tie), self.on_shared(self.left)

    def on_shared(self, values: NDArray) -> NDArray:
        """``values``, whose last axis is the study's terms, for the shared ones."""
        if len(self.load) == 1:
            return self.load[0] * values
        return self.load @ values.reshape(*values.shape[:-1], len(self.load), self.size)

    def shared_information(self) -> NDArray:
        """That on each shared term, before the other shared ones are integrated out."""
        blocks = self.evidence.information.reshape(2 * (len(self.load), self.size))
        alone = self.evidence.weight * self.load @ (self.load @ blocks.diagonal(0, 1, 3))
        return alone - _squares(self.loaded)


class Posterior:
    """The posterior ``mean`` under normal priors, whose ``variance`` is (layer, term) and may be 0.

    Each of ``loads`` says how much of the shared layer is in each of a study's own. ``totals``
    are each study's coefficients, shared and own together, as (layer, term).
    """

    def __init__(
        self, evidence: Sequence[Evidence], loads: Sequence[NDArray], variance: NDArray
    ) -> None:
        self.variance, self.shared = variance, np.flatnonzero(variance[SHARED])
        ends = accumulate(map(len, loads), initial=1)
        self.studies = [
            _Study(own, slice(start, start + len(load)), load, variance, self.shared)
            for own, load, start in zip(evidence, loads, ends, strict=False)
        ]
        self.cross = reduce(np.add, [study.precision for study in self.studies])
        self.score = reduce(np.add, [study.score for study in self.studies])
        self.precision = self.cross[:, self.shared] + np.diag(1 / variance[SHARED, self.shared])
        self.root, self.mean = inverse_root(self.precision.copy()), np.zeros_like(variance)
        self.mean[SHARED, self.shared] = self.root.T @ (self.root @ self.score[self.shared])
        self.totals = []
        for study in self.studies:
            own = study.root.T @ (study.alone - study.loaded @ self.mean[SHARED])
            self.mean[study.layers].flat[study.own] = own
            self.totals.append(self.mean[study.layers] + study.load[:, None] * self.mean[SHARED])

    @cached_property
    def cavity(self) -> tuple[NDArray, NDArray]:
        """The information and the score of each (layer, term), with its own prior taken out."""
        information, score, spread = np.zeros((3, *self.variance.shape))
        common = self.mean[SHARED, self.shared]
        for study in self.studies:
            own = study.evidence.weight * study.evidence.information.diagonal()
            own -= _squares(study.explained)
            left, variance = study.left, _squares(study.root)
            if study.load.any():
                own -= _squares(self.root @ study.tie)
                left, variance = left - common @ study.tie, variance + _squares(self._drag(study))
                information[SHARED] += study.shared_information()
            information[study.layers].flat, score[study.layers].flat = own, left
            spread[study.layers].flat[study.own] = variance
        information[SHARED] -= _squares(self.root @ self.cross)
        score[SHARED] = self.score - common @ self.cross
        spread[SHARED, self.shared] = _squares(self.root)
        active = self.variance > 0
        information[active] = 1 / spread[active] - 1 / self.variance[active]
        score[active] = self.mean[active] / spread[active]
        return np.maximum(information, MIN_INFORMATION), score

    def unshrunk(self, index: int) -> tuple[NDArray, NDArray]:
        """By term, a study's layers' estimates and their covariance, where none is shared.

        Only that term's priors are taken out, in all its layers at once.
        """
        study = self.studies[index]
        if len(study.load) == 1:
            information, score = (values[study.layers].T for values in self.cavity)
            return score / information, 1 / information[:, :, None]
        layers, unit = len(study.load), np.eye(len(study.load))
        blocks = study.evidence.information.reshape(2 * (layers, study.size)).diagonal(0, 1, 3)
        explained = study.explained.reshape(-1, layers, study.size)
        left = study.evidence.weight * blocks.T - np.einsum("kaj,kbj->jab", explained, explained)
        marginal = np.linalg.inv(left + MIN_INFORMATION * unit)
        estimate = np.einsum("jab,bj->ja", marginal, study.left.reshape(layers, -1))
        return estimate, marginal - self.variance[study.layers].T[:, :, None] * unit

    def _drag(self, study: _Study) -> NDArray:
        """How the shared terms' errors move a study's own."""
        return self.root @ study.loaded[:, self.shared].T @ study.root

    def errors(self, spare: NDArray) -> Iterator[NDArray]:
        """For each study, E such that ``E.T @ E`` is the covariance of its flattened total.

        Each active (layer, term) has ``spare`` variance more, and moves the others as it varies.
        """
        count, drags = len(self.shared), [self._drag(study) for study in self.studies]
        common = self.root * np.sqrt(spare[SHARED, self.shared]) / _squares(self.root)
        moves = []
        for study, drag in zip(self.studies, drags, strict=True):
            own = np.vstack([-drag, study.root])
            moves.append(own * np.sqrt(spare[study.layers].flat[study.own]) / _squares(own))
        among = np.eye(count) + common @ common.T + sum(m[:count] @ m[:count].T for m in moves)
        for study, drag, own in zip(self.studies, drags, moves, strict=True):
            error = np.zeros((len(own), len(study.left)))
            for layer, load in enumerate(study.load):
                error[:count, self.shared + layer * study.size] = load * self.root
            error[:count, study.own] -= drag
            error[count:, study.own] = study.root
            covariance = own @ own.T + np.eye(len(own))
            covariance[:count, :count] = among
            yield np.linalg.cholesky(covariance).T @ error

    def prior_from_others(self, index: int) -> tuple[NDArray, NDArray, NDArray]:
        """What is known of the total in a study's first layer without that study.

        These are the terms in use, their mean, and their covariance.
        """
        study = self.studies[index]
        own = self.variance[study.layers.start]
        used = np.union1d(np.flatnonzero(own), self.shared)
        root = np.zeros((len(self.shared), len(used)))
        others = inverse_root(self.precision - study.precision[:, self.shared])
        root[:, np.searchsorted(used, self.shared)] = study.load[0] * others
        mean = others @ (self.score - study.score)[self.shared] @ root
        return used, mean, root.T @ root + np.diag(own[used])

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant."""
        fit = sum(s.evidence.score @ self.totals[k].ravel() for k, s in enumerate(self.studies))
        roots = [self.root, *(study.root for study in self.studies)]
        volume = sum(np.log(root.diagonal()).sum() for root in roots)
        return fit / 2 + volume - np.log(self.variance[self.variance > 0]).sum() / 2
