"""The adaptive regression's sweeps, for a shared layer of coefficients and each study's own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itrmodels.effects.elimination import SHARED, Evidence, Posterior
from itrmodels.regression import adaptive
from itrmodels.regression.basis import LINE, Basis
from itrmodels.regression.prior import OWN_CONTRAST, OWN_MAIN, Prior, Shrunk
from itrmodels.regression.steps import first_best

_MIN_SHRINKAGE = 0.05  # for a curve to enter; with so many layers, a lower bar only costs time
_FIRST_OWN_SHARE = 0.03  # of the shared terms' first variance: the search starts near "alike"
_DAMPING = 0.75  # correlated terms, all updated at once, would otherwise oscillate
# A move of the fit is its squared length in standard errors. Sweeps end once one moves each study
# by less than the first of these. A term enters if it would move the fit by Akaike's price.
_SETTLED, _ENTRY = 0.3, 2.0
_MAX_SWEEPS, _ENTRANTS = 12, 4  # the second counts new terms in a layer and sweep


class Hierarchy:
    """The normal prior of every (layer, term), which each sweep moves toward its spike and slab.

    ``parts`` names each layer's prior, and ``largest`` bounds its slabs. ``loads`` are as in
    ``Posterior``, and the shared layer is ``live`` only if some study loads on it. ``elsewhere``
    is each term's shrinkage in layers that are not fitted here, and ``families`` are as in
    ``Prior``.
    """

    def __init__(
        self,
        basis: Basis,
        parts: NDArray,
        loads: Sequence[NDArray],
        largest: NDArray,
        elsewhere: NDArray | None = None,
        families: NDArray | None = None,
    ) -> None:
        self.loads, self.largest = loads, largest[:, None]
        self.prior = replace(Prior.layered(parts, basis), families=families)
        self.elsewhere = np.zeros(len(basis.kind)) if elsewhere is None else elsewhere
        self.live = slice(0 if any(load.any() for load in loads) else 1, None)
        self._live_prior = self.prior.take(self.live)
        self.required = np.tile(basis.kind <= LINE, (len(parts), 1))
        self.required[: self.live.start] = False
        is_own = (parts[:, None] == OWN_MAIN) | (parts[:, None] == OWN_CONTRAST)
        each = adaptive.FIRST_VARIANCE / (2 * self.required[-1].sum())
        self.variance = self.required * self.largest * np.where(is_own, _FIRST_OWN_SHARE, 1) * each
        self._flat = self.prior.flat & self.required
        self.shrinkage = np.zeros(self.required.shape)
        # A study's own curves wait one sweep, or they would enter beside their shared twins.
        self._rate: NDArray | float = 1.0 * (self.required | ~is_own)[self.live]
        self.settled, self._sweeps = False, 0
        self._totals: list[NDArray] = []

    def start_from(self, layers: NDArray | int, shrinkage: NDArray, variance: NDArray) -> None:
        """Take the leading terms of some layers from an earlier fit."""
        size = shrinkage.shape[-1]
        self.shrinkage[layers, :size], self.variance[layers, :size] = shrinkage, variance
        self._rate = _DAMPING

    def posterior(self, evidence: Sequence[Evidence]) -> Posterior:
        """Under the present priors. This also finds whether the sweeps have ``settled``."""
        variance = np.where(self._flat, adaptive.FLAT_VARIANCE, self.variance)
        posterior = Posterior(evidence, self.loads, variance * self._active())
        last, self._totals = self._totals, [total.ravel() for total in posterior.totals]
        if last:
            moves = zip(map(np.subtract, self._totals, last), evidence, strict=True)
            change = sum(own.distance(move) for move, own in moves) / len(evidence)
            self.settled = change < _SETTLED or self._sweeps == _MAX_SWEEPS
        return posterior

    def shrink(self, posterior: Posterior, sampling: NDArray, inflation: NDArray) -> Shrunk:
        """Each live term's spike-and-slab posterior, given the others.

        ``sampling`` is a typical coefficient's variance in each layer, and ``inflation`` each
        term's true variance over that which the evidence states.
        """
        information, score = ((values / inflation)[self.live] for values in posterior.cavity)
        odds = self.prior.odds(np.vstack([self.shrinkage, self.elsewhere]))[:-1]
        return self._live_prior.shrink(
            information, score, odds[self.live], sampling[self.live, None], self.largest[self.live]
        )

    def move(self, posterior: Posterior, found: Shrunk) -> None:
        """Move each term's normal prior toward one with the posterior mean that was ``found``."""
        shrinkage = self.shrinkage[self.live]
        shrinkage += self._rate * (found.mean - shrinkage) * ~self._waiting(posterior, found)
        self.variance[self.live] = adaptive.prior_variance(
            shrinkage, posterior.cavity[0][self.live]
        )
        self._rate, self._sweeps = _DAMPING, self._sweeps + 1

    def _waiting(self, posterior: Posterior, found: Shrunk) -> NDArray:
        """The terms that may not enter yet. Correlated ones would enter, and leave, together.

        A layer admits the few that would move its fit most, and of steps, which are near copies,
        only one. The shared layer's step goes first.
        """
        information, score = (values[self.live] for values in posterior.cavity)
        is_new, strength = posterior.variance[self.live] == 0, score**2 / information
        move = is_new * found.mean**2 * strength
        last = np.sort(move, axis=1)[:, -_ENTRANTS:][:, :1]
        waiting = is_new & (move < np.maximum(last * (1 - 1e-9), _ENTRY))
        if count := len(self.prior.step_odds):
            steps, is_new = waiting[:, -count:], is_new[:, -count:]
            entering = is_new & ~steps
            odds = np.maximum(strength[:, -count:] + 2 * np.log(self.prior.step_odds), 1e-9)
            steps |= is_new & (np.arange(count) != first_best(entering * odds)[:, None])
            if self.live.start == SHARED and entering[SHARED].any():
                steps[SHARED + 1 :] = is_new[SHARED + 1 :]
        return waiting

    def _active(self) -> NDArray:
        """The required terms, and the strongest others of the shared layer and of each study."""
        active = self.required | (self.shrinkage > _MIN_SHRINKAGE)
        if np.count_nonzero(active & ~self.required) <= adaptive.MAX_OPTIONAL_TERMS:
            return active
        ends = np.cumsum([SHARED, 1, *map(len, self.loads)])
        for layers in map(slice, ends, ends[1:]):
            required = self.required[layers].ravel()
            if active[layers].sum() > required.sum() + adaptive.MAX_OPTIONAL_TERMS:
                kept = adaptive.terms_in_use(required, self.shrinkage[layers].ravel())
                active[layers] = False
                active[layers].flat[kept] = True
        return active
