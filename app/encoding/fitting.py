"""A projection fitted to a calibration: its strong coefficients directly, the rest at random."""

import math
from typing import NamedTuple

import numpy as np

from cbdsbl.encoding.projection import projection
from cbdsbl.recovery.arrays import Array, power
from cbdsbl.recovery.bases import analyse, synthesise
from cbdsbl.recovery.noise import chance_limit

_RANDOM_PERCENT = 15
_SMOOTHING = 2  # indices: the deviation of a Gaussian kernel


class DirectRows(NamedTuple):
    """The coefficients that a fitted encoder measures one by one."""

    indices: Array  # ascending
    is_complex: bool  # only for the DFT of complex samples


def strongest(frames: Array, basis: str, n: int, m: int) -> DirectRows:
    """Choose from a calibration, channels×frames×n. A spectrum may also come from shorter ones."""
    peak = abs(frames).max(axis=-1, keepdims=True)
    energy = power(analyse(frames / np.where(peak > 0, peak, 1), basis))
    # Each frame has one vote, as it has in the NMSE.
    share = (energy / np.maximum(energy.sum(axis=-1, keepdims=True), 1e-300)).mean(axis=(0, 1))
    # Channels are often alike, so only frames count as independent observations.
    expected = _smoothed(share, frames.shape[1], circular=basis == "dft")
    expected[share < 1e-20] = 0  # such as a mean that is kept elsewhere
    if (length := len(share)) < n:
        period = 1 if basis == "dft" else None
        expected = np.interp(np.arange(n) / n, np.arange(length) / length, expected, period=period)

    count = n if m >= n else m - max(m * _RANDOM_PERCENT // 100, 1)
    is_complex = basis == "dft" and np.iscomplexobj(frames)
    indices = np.argsort(-expected, kind="stable")[:count]
    if basis == "dft" and not is_complex:  # a real tone needs both of its indices
        indices = np.intersect1d(indices, -indices % n)
    return DirectRows(np.sort(indices), is_complex)


def _smoothed(share: Array, observations: int, circular: bool) -> Array:
    """A few frames give a ragged spectrum. Peaks that chance does not explain stay as they are."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    mode = "wrap" if circular else "mirror"
    around = median_filter(share, 4 * _SMOOTHING + 1, mode=mode)
    stands_out = share > around * chance_limit(np.array(observations))
    rest = gaussian_filter1d(np.where(stands_out, around, share), _SMOOTHING, mode=mode)
    return np.where(stands_out, np.maximum(share, rest), rest)


def direct_weight(random_rows: int) -> float:
    """Gives all columns of Φ the same expected norm, since the solver shares γ on that scale."""
    return math.sqrt(max(random_rows, 1) / 3)


def make_projection(seed: int, m: int, n: int, basis: str, direct: DirectRows | None) -> Array:
    """The direct rows, then the seed's first rows without what the direct ones measure."""
    if direct is None:
        return projection(seed, m, n)
    count = len(direct.indices)
    chosen = np.zeros((count, n))
    chosen[np.arange(count), direct.indices] = 1
    rows = synthesise(chosen, basis).conj()
    if basis == "dft" and not direct.is_complex:  # Hartley's cos + sin keeps y real
        rows = rows.real - rows.imag
    random = projection(seed, m - count, n)
    return np.vstack([direct_weight(m - count) * rows, random - random @ rows.conj().T @ rows])
