"""The posterior of all the layers under normal priors, by block elimination.

Each study's local layers are integrated out in turn, so the cost grows linearly with the studies.
A coefficient is active if its prior variance is above 0.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from itrmodels._cate.evidence.scores import Evidence
from itrmodels._cate.structures import Layer
from itrmodels._regression.spike_and_slab import MIN_INFORMATION, inverse_cholesky


def _squares(matrices: NDArray) -> NDArray:
    """The sum of squares in each column."""
    return np.einsum("...kj,...kj->...j", matrices, matrices)


def _times(vectors: NDArray, matrices: NDArray) -> NDArray:
    """Each study's vector times its matrix."""
    return (vectors[..., None, :] @ matrices)[..., 0, :]


class Block:
    """The studies of one design, with their local coefficients integrated out.

    The first axis of its arrays is the study. Coefficients are numbered by (layer, term) over the
    ``layers`` that reach this design, and ``local`` and ``shared`` are the active ones.
    """

    def __init__(
        self,
        evidence: Evidence,
        layers: NDArray,
        loads: NDArray,
        is_local: NDArray,
        variance: NDArray,
        offset: NDArray,
    ) -> None:
        self.evidence, self.layers, self.loads, self.offset = evidence, layers, loads, offset
        information, (studies, _, size) = evidence.information, evidence.score.shape
        self.local = np.flatnonzero(variance * is_local[:, None])
        self.shared = np.flatnonzero(variance * ~is_local[:, None])
        layer, term = np.divmod(np.concatenate([self.local, self.shared]), size)
        by_layer, count = loads.swapaxes(1, 2), len(self.local)
        score = evidence.score - offset[..., None] * information[..., 0]
        self.score = (by_layer @ score).reshape(studies, -1)
        # The information between each active coefficient and every coefficient.
        pairs = by_layer[:, layer, None] * by_layer[:, None]
        cross = pairs @ information[:, :, term].swapaxes(1, 2)
        cross = cross.reshape(studies, len(term), variance.size)
        precision = cross[:, :count, self.local] + np.diag(1 / variance.flat[self.local])
        self.root = np.array([inverse_cholesky(matrix) for matrix in precision])
        self.explained = self.root @ cross[:, :count]
        self.whitened = (self.root @ self.score[:, self.local, None])[..., 0]
        self.left_score = self.score - _times(self.whitened, self.explained)
        self.on_shared = self.explained[..., self.shared]
        self.left_cross = cross[:, count:] - self.on_shared.swapaxes(1, 2) @ self.explained
        self.log_offset = np.sum(offset * (evidence.score[..., 0] + score[..., 0])) / 2

    def solve(self, shared_mean: NDArray, shared_root: NDArray) -> None:
        """Find ``coef``, as (study, layer, term), from the posterior of the shared coefficients."""
        self.shared_mean, self.shared_root = shared_mean, shared_root
        coef = np.zeros(self.score.shape)
        coef[:, self.shared] = shared_mean
        coef[:, self.local] = _times(self.whitened - self.on_shared @ shared_mean, self.root)
        self.coef = coef.reshape(len(coef), len(self.layers), -1)

    def arm_coefficients(self, is_counted: NDArray | bool = True) -> NDArray:
        """The sum of the layers, or of some, as (study, arm, term)."""
        return (self.loads * is_counted) @ self.coef

    @cached_property
    def left_information(self) -> NDArray:
        """Each coefficient's, once the local ones are integrated out."""
        diagonal = self.evidence.information.diagonal(0, 2, 3)
        stated = self.loads.swapaxes(1, 2) ** 2 @ diagonal
        return stated.reshape(self.score.shape) - _squares(self.explained)

    def drag(self, study: int) -> NDArray:
        """How the shared coefficients' errors move one study's local ones."""
        return -self.shared_root @ self.on_shared[study].T @ self.root[study]


class Layout:
    """Which layers reach each design, and with what ``loads``, as (study, arm, layer)."""

    def __init__(self, designs: Sequence[Evidence], layers: Sequence[Layer]) -> None:
        self.is_local = np.array([layer.is_local for layer in layers])
        self.by_study = np.array([layer.by_study for layer in layers])
        members: list[list[int]] = [[] for _ in designs]
        for k, layer in enumerate(layers):
            for d in layer.loads:
                members[d].append(k)
        self.members = list(map(np.array, members))
        self.loads = [
            np.stack([layers[k].loads[d] for k in own], 2) for d, own in enumerate(members)
        ]
        # How far each study's mean terms lie from those of all the studies of each layer.
        centre, total = np.zeros((len(layers), designs[0].score.shape[2])), np.zeros(len(layers))
        for design, own, loads in zip(designs, self.members, self.loads, strict=True):
            weight = _times(design.precision, loads**2) + 1e-100
            centre[own] += weight.T @ design.term_means
            total[own] += weight.sum(axis=0)
        self.gaps = [
            (design.term_means[:, None] - centre[own] / total[own, None])
            * ~self.is_local[own, None]
            for design, own in zip(designs, self.members, strict=True)
        ]


class Posterior:
    """The posterior, given each (layer, term)'s prior ``variance``.

    Terms are centred within studies, so a study's intercepts refer to its own average patient. A
    shared layer's refer to the average over its studies, and the gap between the two enters as an
    offset, through the ``slopes`` of an earlier fit. So differences between studies never inform
    a slope. ``information`` is a typical term's, by (layer, design).
    """

    def __init__(
        self, designs: Sequence[Evidence], layout: Layout, variance: NDArray, slopes: NDArray
    ) -> None:
        self.variance, size = variance, variance.shape[1]
        self.is_local, self.by_study = layout.is_local, layout.by_study
        self.shared = np.flatnonzero(variance * ~self.is_local[:, None])
        self.information = np.zeros((len(variance), len(designs)))
        self.blocks, self._places = [], []
        cross, score = np.zeros((len(self.shared), *variance.shape)), np.zeros(variance.shape)
        for d, design in enumerate(designs):
            own, load = layout.members[d], layout.loads[d]
            self.information[own, d] = np.einsum("sa,sal->l", design.precision, load**2) + 1e-100
            offset = np.einsum("sal,sl->sa", load, (layout.gaps[d] * slopes[own]).sum(axis=2))
            block = Block(design, own, load, self.is_local[own], variance[own], offset)
            layer, term = np.divmod(block.shared, size)
            rows = np.searchsorted(self.shared, own[layer] * size + term)
            cross[rows[:, None], own] += block.left_cross.sum(axis=0).reshape(-1, len(own), size)
            score[own] += block.left_score.sum(axis=0).reshape(-1, size)
            self.blocks.append(block)
            self._places.append(rows)
        self._cross, self._score = cross.reshape(-1, variance.size), score.ravel()
        precision = self._cross[:, self.shared] + np.diag(1 / variance.flat[self.shared])
        self.root = inverse_cholesky(precision)
        shared_mean = self.root.T @ (self.root @ self._score[self.shared])
        self.mean = np.zeros(variance.shape)  # for a layer by study, the mean over its studies
        for block, rows in zip(self.blocks, self._places, strict=True):
            block.solve(shared_mean[rows], self.root[:, rows])
            self.mean[block.layers] = block.coef.mean(axis=0)

    def arm_coefficients(self, design: int, is_counted: NDArray | None = None) -> NDArray:
        """Those of a design, as (study, arm, term), from all the layers or from those of a mask."""
        block = self.blocks[design]
        coef = block.arm_coefficients(True if is_counted is None else is_counted[block.layers])
        coef[..., 0] += block.offset
        return coef

    @cached_property
    def cavity(self) -> tuple[NDArray, NDArray]:
        """The information and the score of each (layer, term), with its own prior taken out."""
        information, score, variance = np.zeros((3, *self.variance.shape))
        size = self.variance.shape[1]
        for block in self.blocks:
            left = block.left_information.sum(axis=0)
            if len(block.root) == 1 and (self.is_local & ~self.by_study)[block.layers].any():
                through_shared = _squares(block.shared_root @ block.left_cross[0])
                left -= through_shared * np.repeat(self.is_local[block.layers], size)
                layer, term = np.divmod(block.local, size)
                local_variance = _squares(block.root[0]) + _squares(block.drag(0))
                variance[block.layers[layer], term] = local_variance
            information[block.layers] += left.reshape(-1, size)
        is_shared = ~self.is_local
        through_shared = self.root @ self._cross[:, np.repeat(is_shared, size)]
        information[is_shared] -= _squares(through_shared).reshape(-1, size)
        score.flat = self._score - self.mean.flat[self.shared] @ self._cross
        variance.flat[self.shared] = _squares(self.root)
        active = (self.variance > 0) & ~self.by_study[:, None]
        information[active] = 1 / variance[active] - 1 / self.variance[active]
        score[active] = self.mean[active] / variance[active]
        return np.maximum(information, MIN_INFORMATION), score

    def study_cavity(self, design: int) -> tuple[NDArray, NDArray]:
        """The same in a design's studies, given the shared layers, as (study, layer, term)."""
        block = self.blocks[design]
        information = block.left_information.copy()
        score = block.left_score - block.shared_mean @ block.left_cross
        variance = _squares(block.root)
        information[:, block.local] = (
            1 / variance - 1 / self.variance[block.layers].flat[block.local]
        )
        score[:, block.local] = block.coef.reshape(score.shape)[:, block.local] / variance
        information = np.maximum(information, MIN_INFORMATION)
        return information.reshape(block.coef.shape), score.reshape(block.coef.shape)

    def error_roots(
        self, design: int, study: int, loads: NDArray, extra: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Roots of the covariance of sums of one study's layers, as (root, sum, term).

        ``loads`` is (sum, layer). The first root holds the errors that all studies share, and the
        second this study's. Each active (layer, term) has the ``extra`` variance, and moves the
        others as it varies.
        """
        block, size = self.blocks[design], self.variance.shape[1]
        layer, term = np.divmod(np.r_[block.local, block.shared], size)
        placed = np.zeros((len(term), len(loads), size))
        placed[np.arange(len(term)), :, term] = loads[:, layer].T
        to_sums, count = placed.reshape(len(term), len(loads) * size), len(block.local)
        drag, root = block.drag(study), block.root[study]
        shared, local = np.hstack([drag, block.shared_root]) @ to_sums, root @ to_sums[:count]
        shared_extra = _moves(self.root, extra.flat[self.shared], shared)
        local_extra = _moves(
            np.vstack([drag, root]),
            extra[block.layers].flat[block.local],
            np.vstack([shared, local]),
        )
        shape = -1, len(loads), size
        return (
            np.vstack([shared, shared_extra]).reshape(shape),
            np.vstack([local, local_extra]).reshape(shape),
        )

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant."""
        total = (
            np.log(self.root.diagonal()).sum() - np.log(self.variance.flat[self.shared]).sum() / 2
        )
        for block in self.blocks:
            prior = np.log(self.variance[block.layers].flat[block.local]).sum() * len(block.root)
            total += np.log(block.root.diagonal(0, 1, 2)).sum() - prior / 2
            total += block.score.ravel() @ block.coef.ravel() / 2 + block.log_offset
        return float(total)


def _moves(root: NDArray, extra: NDArray, sums: NDArray) -> NDArray:
    """For each coefficient with ``extra`` variance, how far one SD of that moves the sums."""
    root = root[:, extra > 0]
    return (root * np.sqrt(extra[extra > 0]) / _squares(root)).T @ sums
