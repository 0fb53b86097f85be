"""The paper's objectives, minimized by Newton's method. Nothing here comes from the package."""

import numpy as np
from scipy.spatial.distance import cdist, pdist


def phi(u):
    return np.where(u >= 1, 0, np.where(u >= -1, 0.25 * (u - 1) ** 2, -u))


def minimize(basis, label, weight, penalty):
    """argmin of sum(weight * phi(label * basis @ c)) + c' penalty c."""

    def objective(c):
        return weight @ phi(label * (basis @ c)) + c @ penalty @ c

    c = np.zeros(basis.shape[1])
    for _ in range(200):
        u = label * (basis @ c)
        slope = np.where(u >= 1, 0, np.where(u >= -1, 0.5 * (u - 1), -1))
        gradient = basis.T @ (weight * label * slope) + 2 * penalty @ c
        hessian = basis.T * (0.5 * weight * label**2 * (np.abs(u) < 1)) @ basis + 2 * penalty
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
        while objective(c - step) > objective(c) + 1e-15:
            step /= 2
        c -= step
        if np.abs(basis @ step).max() < 1e-10:
            break
    return c


def fit(frame, columns, kernel, lam, kappa=0.0, donor=None, cross=0.0, other=None, local=None):
    """One study's rule, as a function of a frame. B is coded +1."""
    x, r = frame[columns].to_numpy(), frame.y.to_numpy()
    t = np.where(frame.arm == "B", 1, -1)
    pi = np.where(t == 1, np.mean(t == 1), np.mean(t == -1))
    if kappa:
        r = r + kappa * (frame[local].to_numpy() if local else 1) * pi * np.sign(t * donor(frame))
    regressors, root = np.column_stack([np.ones(len(x)), x]), np.sqrt((1 - pi) / pi)
    delta = r - regressors @ np.linalg.lstsq(regressors * root[:, None], r * root, rcond=None)[0]

    def basis(new):
        z = new[columns].to_numpy()
        if kernel == "rbf":
            z = np.exp(-cdist(z, x, "sqeuclidean") / np.median(pdist(x)) ** 2)
        return np.column_stack([np.ones(len(z)), z])

    rows, label, weight = basis(frame), t * np.sign(delta), np.abs(delta) / pi / len(x)
    penalty = np.zeros((rows.shape[1],) * 2)
    penalty[1:, 1:] = lam * (rows[:, 1:] if kernel == "rbf" else np.eye(len(columns)))
    if cross:
        rows, label = np.vstack([rows, basis(other)]), np.r_[label, donor(other)]
        each = other[local].to_numpy() if local else np.ones(len(other))
        weight = np.r_[weight, cross * each / len(other)]
    coefficients = minimize(rows, label, weight, penalty)
    return lambda new: basis(new) @ coefficients
