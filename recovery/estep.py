"""The E-step, through the m×m measurement covariance C = σ²I + ΦΓΦᴴ.

With q = ΦᴴC⁻¹y and s = diag(ΦᴴC⁻¹Φ), the posterior mean is γq and its variance γ − γ²s, so no
n×n matrix is needed. Everything goes through NumPy's BLAS and LAPACK, which release the GIL: an
agent keeps answering its peers while a long step runs in a thread.
"""

import numpy as np

from cbdsbl.recovery import triangular
from cbdsbl.recovery.arrays import (
    Array,
    adjoint,
    at_least,
    column_energy,
    matrix_energy,
    product,
    total,
)

_SMALL = 32  # rows up to which calls cost more than arithmetic
_MANY = 64  # matrices from which a loop over rows beats a LAPACK call for each
_LARGE = 96  # rows from which the triangular routines repay their calls
_PANEL = 4096  # columns that are worked on at a time, which bounds the scratch memory
_SINGLE_CONDITION = 1e6  # bound on that of C
_LEAST_NOISE = 1e-14  # of C's trace; below this the Cholesky factor drowns in rounding


def whitener(phi: Array, gamma: Array, noise_var: Array) -> Array:
    """The lower-triangular W with WᴴW = C⁻¹.

    phi (..., m, n), gamma (..., n) and noise_var (..., 1) give (..., m, m).
    """
    rows = phi.shape[-2]
    direct = rows >= _LARGE and triangular.handles(np.result_type(phi, gamma))
    if direct:
        covariance = _lower_covariance(phi, gamma)
    elif rows <= _SMALL:
        covariance = product(phi * gamma[..., None, :], adjoint(phi))
    else:
        weighted = phi * np.sqrt(gamma)[..., None, :]
        covariance = weighted @ adjoint(weighted)  # NumPy sees the symmetry and calls syrk
    diagonal = covariance.reshape(*covariance.shape[:-2], -1)[..., :: rows + 1]
    diagonal += at_least(noise_var, _LEAST_NOISE * total(diagonal.real))
    if direct:
        triangular.invert_cholesky(covariance)
        return covariance
    if covariance.ndim == 2 and triangular.handles(covariance.dtype):
        return triangular.invert_small_cholesky(covariance)
    return _invert_lower(np.linalg.cholesky(covariance))


def correlate(phi: Array, y: Array, white: Array) -> tuple[Array, Array]:
    """q (..., n, T) and s (..., n) for the columns of phi (..., m, n), given y (..., m, T)."""
    rows, columns = phi.shape[-2:]
    white_y = product(white, y)
    if rows < _LARGE:
        white_phi = product(white, phi)
        return product(adjoint(white_phi), white_y), column_energy(white_phi)
    batch = np.broadcast_shapes(phi.shape[:-2], white.shape[:-2])
    scratch = _scratch((*batch, rows, min(_PANEL, columns)), np.result_type(phi, white))
    q = np.empty((*white_y.shape[:-2], columns, y.shape[-1]), np.result_type(phi, white_y))
    s = np.empty((*batch, columns))
    for start in range(0, columns, _PANEL):
        panel = slice(start, start + _PANEL)
        white_phi = scratch[..., : columns - start]
        if triangular.handles(scratch.dtype):
            white_phi[...] = phi[..., panel]
            triangular.multiply(white, white_phi)
        else:
            np.matmul(white, phi[..., panel], out=white_phi)
        q[..., panel, :], s[..., panel] = adjoint(white_phi) @ white_y, column_energy(white_phi)
    return q, s


def single_will_do(phi: Array, gamma: Array, noise_var: Array) -> bool:
    """Whether single precision is quicker here, and safe. phi must have unit columns."""
    return phi.shape[-2] >= _LARGE and bool((total(gamma) < _SINGLE_CONDITION * noise_var).all())


def in_single(array: Array) -> Array:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def posterior(phi: Array, y: Array, gamma: Array, noise_var: Array) -> tuple[Array, Array]:
    """Posterior mean μ (..., n, T) and variance diag Σ (..., n) of x under the prior gamma."""
    q, s = correlate_under(phi, y, gamma, noise_var)
    return gamma[..., None] * q, gamma * np.maximum(1 - gamma * s, 0)


def correlate_under(phi: Array, y: Array, gamma: Array, noise_var: Array) -> tuple[Array, Array]:
    """q and s of the columns that make up C. They hold only where gamma is positive."""
    if not has_few_columns(phi):
        return correlate(phi, y, whitener(phi, gamma, noise_var))
    mean, known = fit_few_columns(phi, y, gamma, noise_var)
    gamma = gamma + 1e-300
    return mean / gamma[..., None], known / gamma


def has_few_columns(phi: Array) -> bool:
    rows, columns = phi.shape[-2:]
    return bool(rows > _SMALL and 0 < 2 * columns <= rows)


def fit_few_columns(phi: Array, y: Array, gamma: Array, noise_var: Array) -> tuple[Array, Array]:
    """γq and γs, through the n×n matrix σ²I + BᴴB with B = Φ√Γ, which is then the smaller one."""
    root = np.sqrt(gamma)
    rows = adjoint(phi * root[..., None, :])
    noise_var = at_least(noise_var, _LEAST_NOISE * matrix_energy(rows))
    white = whitener(rows, np.ones(rows.shape[-1]), noise_var)
    mean = root[..., None] * (adjoint(white) @ (white @ (rows @ y)))
    return mean, np.maximum(1 - noise_var * column_energy(white), 0) * (gamma > 0)


def _lower_covariance(phi: Array, gamma: Array) -> Array:
    """The lower triangle of ΦΓΦᴴ, with zeros above it."""
    scale, dtype = np.sqrt(gamma)[..., None, :], np.result_type(phi, gamma)
    *batch, rows, columns = np.broadcast_shapes(phi.shape, scale.shape)
    covariance = np.zeros((*batch, rows, rows), dtype)
    scratch = _scratch((*batch, rows, min(_PANEL, columns)), dtype)
    for start in range(0, columns, _PANEL):
        panel, weighted = slice(start, start + _PANEL), scratch[..., : columns - start]
        np.multiply(phi[..., panel], scale[..., panel], out=weighted)
        triangular.add_gram(covariance, weighted)
    return covariance


def _scratch(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Array:
    """An empty array whose rows are not a power of two apart, where they would evict each other."""
    return np.empty((*shape[:-1], (-(-shape[-1] // 16) | 1) * 16), dtype)[..., : shape[-1]]


def _invert_lower(lower: Array) -> Array:
    """The inverse of a lower-triangular matrix, which may be overwritten."""
    # LAPACK's trtri cannot batch, and is not always at hand.
    rows = lower.shape[-1]
    if rows <= _SMALL:
        return np.linalg.inv(lower) if lower.size < _MANY * rows * rows else _substitute(lower)
    half = rows // 2
    top = lower[..., :half, :half] = _invert_lower(lower[..., :half, :half])
    bottom = lower[..., half:, half:] = _invert_lower(lower[..., half:, half:])
    lower[..., half:, :half] = -bottom @ (lower[..., half:, :half] @ top)
    return lower


def _substitute(lower: Array) -> Array:
    """Invert in place by forward substitution, one row of every matrix at a time."""
    for row in range(lower.shape[-1]):
        pivot = 1 / lower[..., row, row]
        solved = lower[..., row, None, :row] @ lower[..., :row, :row]
        lower[..., row, :row] = solved[..., 0, :] * -pivot[..., None]
        lower[..., row, row] = pivot
    return lower
