"""Textbook M-SBL as a rival on bearings, and the scoring of peaks."""

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask


def textbook(phi: Array, y: Array, tol: float = 1e-5, most: int = 5000) -> tuple[Array, Array]:
    """x and γ of one trial, by fixed-point M-SBL with a noise for each node, at a fusion centre.

    It shares no code with the solver.
    """
    (_, m, n), snapshots, adjoint = phi.shape, y.shape[-1], phi.conj().swapaxes(1, 2)
    energy = np.mean(abs(y) ** 2, axis=(1, 2))
    gamma, noise = np.full(n, energy.mean() * m / n), energy / 10
    for _ in range(most):
        inverse = np.linalg.inv((phi * gamma) @ adjoint + noise[:, None, None] * np.eye(m))
        whitened = inverse @ y
        q, s = adjoint @ whitened, (phi.conj() * (inverse @ phi)).real.sum(axis=(0, 1))
        x, before = gamma[:, None] * q, gamma
        gamma = gamma * (abs(q) ** 2).sum(axis=(0, 2)) / (snapshots * s)
        gamma[gamma < 1e-100] = 0  # subnormal numbers are slow
        trace = np.trace(inverse, axis1=1, axis2=2).real
        noise = noise * (abs(whitened) ** 2).sum(axis=(1, 2)) / (snapshots * trace)
        noise = np.maximum(noise, 1e-10 * energy)
        if abs(gamma - before).max() < tol * gamma.max():
            break
    return x, gamma


def peaks_right(gamma: Array, support: Mask, slack: int = 0) -> float:
    """The percentage of trials whose three largest peaks are within `slack` steps of the truth."""
    padded = np.pad(gamma, ((0, 0), (1, 1)))
    peaks = gamma * ((gamma > padded[:, :-2]) & (gamma >= padded[:, 2:]))
    found, true = np.sort(np.argsort(-peaks)[:, :3]), np.nonzero(support)[-1].reshape(-1, 3)
    return float(100 * (abs(found - true) <= slack).all(axis=1).mean())
