"""Textbook M-SBL as a rival on bearings, and the scoring of peaks."""

import numpy as np

from cbdsbl.recovery.arrays import Array, Mask

FINE = np.arange(-450, 451) / 5  # bearings in degrees, ten times as close as the usual ones


def textbook(
    phi: Array, y: Array, tol: float = 1e-5, most: int = 5000, noise_var: Array | None = None
) -> tuple[Array, Array]:
    """x and γ of one trial, by fixed-point M-SBL with a noise for each node, at a fusion centre.

    It shares no code with the solver.
    """
    (_, m, n), covariance = phi.shape, y @ y.conj().mT / y.shape[-1]
    energy = np.mean(abs(y) ** 2, axis=(1, 2))
    gamma, alive, columns = np.full(n, energy.mean() * m / n), np.arange(n), phi
    noise = energy / 10 if noise_var is None else noise_var
    for _ in range(most):
        conjugate, before = columns.conj(), gamma
        inverse = np.linalg.inv((columns * gamma) @ conjugate.mT + noise[:, None, None] * np.eye(m))
        fitted = inverse @ covariance @ inverse
        q, s = ((conjugate * (each @ columns)).real.sum(axis=(0, 1)) for each in (fitted, inverse))
        gamma = gamma * q / s
        if noise_var is None:
            noise = noise * np.linalg.trace(fitted).real / np.linalg.trace(inverse).real
            noise = np.maximum(noise, 1e-10 * energy)
        if abs(gamma - before).max() < tol * gamma.max():
            break
        if not (kept := gamma > 1e-30 * gamma.max()).all():
            gamma, alive, columns = gamma[kept], alive[kept], columns[..., kept]
    gamma = np.bincount(alive, gamma, n)
    return gamma[:, None] * (phi.conj().mT @ inverse @ y), gamma


def peaks_right(gamma: Array, support: Mask, slack: int = 0) -> float:
    """The percentage of trials whose three largest peaks are within `slack` steps of the truth."""
    padded = np.pad(gamma, ((0, 0), (1, 1)))
    peaks = gamma * ((gamma > padded[:, :-2]) & (gamma >= padded[:, 2:]))
    found, true = np.sort(np.argsort(-peaks)[:, :3]), np.nonzero(support)[-1].reshape(-1, 3)
    return float(100 * (abs(found - true) <= slack).all(axis=1).mean())
