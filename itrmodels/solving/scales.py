"""A scale for each term of an RBF rule, learned under an L1 penalty. See docs/methods.md."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from itrmodels.regression.adaptive import inverse_root
from itrmodels.solving.kernels import FeatureMap
from itrmodels.trials.digest import MAX_SDS
from itrmodels.trials.folds import at_most

# These bound the work.
_ROWS, _LANDMARKS, _MOST_TERMS, _ROUNDS = 20_000, 64, 24, 3
_JITTER = 1e-6
# At the start two patients are about one kernel width apart. The largest scale makes a term's
# SD several widths, which is as fine as the landmarks can follow.
_FIRST_NORM, _LARGEST = 0.7, 3.0
# A fit shrinks a scale only to this share, or one long step could set a needed one to 0 for good.
_FLOOR, _FIRST_STEP = 0.1, 0.2


@dataclass(frozen=True)
class Regression:
    """The contrasts ``y`` as a Gaussian process in ``z``, with this prior ``variance``."""

    z: NDArray
    y: NDArray
    precision: NDArray
    variance: float

    def misfit(self, scales: NDArray, terms: NDArray) -> tuple[float, NDArray, NDArray]:
        """Minus the log evidence, its gradient in these terms' scales, and the residuals."""
        z = self.z[:, terms]
        marks = z[at_most(_LANDMARKS, len(z))]
        across, among = (_kernel(own * scales, marks * scales) for own in (z, marks))
        weighted = across * self.precision[:, None]
        prior = (among + _JITTER * np.eye(len(marks))) / self.variance
        before, after = inverse_root(prior.copy()), inverse_root(prior + weighted.T @ across)
        covariance = after.T @ after
        coef = covariance @ (self.y @ weighted)
        residual = self.y - across @ coef
        volume = np.log(before.diagonal() / after.diagonal()).sum()
        by_across = weighted @ covariance - np.outer(self.precision * residual, coef)
        by_among = (np.outer(coef, coef) + covariance - before.T @ before) / (2 * self.variance)
        slope = _distances(by_across * across, z, marks) + _distances(
            by_among * among, marks, marks
        )
        return (self.precision * self.y) @ residual / 2 + volume, -2 * scales * slope, residual

    def residual(self, scales: NDArray) -> NDArray:
        """What the process with these scales leaves of the contrasts."""
        terms = np.flatnonzero(scales)
        return self.misfit(scales[terms], terms)[2] if len(terms) else self.y

    def penalized(self, start: NDArray, lasso: NDArray | float) -> NDArray:
        """The scales under an L1 penalty. One that starts at 0 stays there."""
        terms, scales = np.flatnonzero(start), np.zeros(len(start))
        # In units of the start, every scale has a like curvature.
        unit, price = start[terms], (lasso * start)[terms]

        def objective(relative: NDArray) -> tuple[float, NDArray]:
            value, slope, _ = self.misfit(relative * unit, terms)
            return value + price @ relative, slope * unit + price

        # The solver's first step is the gradient itself, which must not reach the floor.
        size = max(np.abs(objective(np.ones(len(terms)))[1]).max(), 1) / _FIRST_STEP
        found = optimize.minimize(
            lambda relative: tuple(part / size for part in objective(relative)),
            np.ones(len(terms)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(_FLOOR, _LARGEST / unit),
            options={"gtol": 1e-2 / size, "ftol": 1e-8, "maxiter": 60},
        )
        scales[terms] = found.x * unit
        return scales

    def signals(self, residual: NDArray) -> NDArray:
        """For each term, the largest squared z-value of its line, its curves or a product."""
        z, score, precision = self.z, self.precision * residual, self.precision
        found = []
        for shape in (z, z * z, z**3, np.cos(3 * z), np.sin(3 * z)):
            shape = shape - np.average(shape, 0, precision)
            found.append((score @ shape) ** 2 / (precision @ shape**2 + 1e-9 * precision.sum()))
        products = ((z.T * score) @ z) ** 2 / ((z.T**2 * precision) @ z**2 + 1e-300)
        np.fill_diagonal(products, 0)
        return np.max([*found, products.max(axis=0) - 2 * np.log(len(products))], axis=0)


def _kernel(first: NDArray, second: NDArray) -> NDArray:
    return np.exp(2 * first @ second.T - (first**2).sum(axis=1)[:, None] - (second**2).sum(axis=1))


def _distances(weight: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """By column, the weighted sum of the squared gaps between the rows of the two."""
    squares = weight.sum(axis=1) @ first**2 + weight.sum(axis=0) @ second**2
    return squares - 2 * np.einsum("ij,ij->j", first, weight @ second)


def learn_scales(x: NDArray, contrast: NDArray, mass: NDArray, se: float, share: float) -> NDArray:
    """Each term's scale, in its own unit. ``se`` sets the noise, as that of a mean.

    The penalty is adaptive, so that every term that stays pays about the same: a ``share`` of a
    price that grows with the number of terms to choose from.
    """
    rows = at_most(_ROWS, len(x))
    noise = se**2 * len(x)
    x, contrast, mass = x[rows], contrast[rows], mass[rows] / mass[rows].mean()
    standard = FeatureMap.linear(x, mass, True)
    y = contrast - np.average(contrast, weights=mass)
    scales, count = np.zeros(x.shape[1]), np.count_nonzero(standard.inverse_scale)
    if not (count and y.any()):
        return scales
    spread = np.average(y**2, weights=mass)
    noise = max(noise, _JITTER * spread)
    z = np.clip(standard(x), -MAX_SDS, MAX_SDS)
    model = Regression(z, y, mass / noise, max(noise, spread))
    price, residual, tried = share * np.log(2 * count) / 2, y, np.zeros(len(scales), dtype=bool)
    for _ in range(_ROUNDS):
        # A scale of 0 has no gradient, so terms enter by what they show in the residuals.
        signals = model.signals(residual) * (scales == 0)
        signals *= ~tried | (signals > 2 * np.log(2 * count))  # a second chance, if beyond chance
        signals[np.argsort(-signals, kind="stable")[_MOST_TERMS:]] = 0
        signals *= signals > 1 + price
        if not signals.any():
            break
        tried |= signals > 0
        entering = np.sqrt(signals / max(signals.sum(), model.precision @ (y - residual) ** 2))
        first = model.penalized(np.minimum(scales + _FIRST_NORM * entering, _LARGEST), price)
        scales = model.penalized(first, price / np.where(first > 0, first, 1))
        scales *= scales > 1.01 * _FLOOR * first
        residual = model.residual(scales)
    return scales * standard.inverse_scale
