"""Orthonormal bases in which a signal may be sparse. Each acts along the last axis."""

from importlib.util import find_spec

import numpy as np

from cbdsbl.recovery.arrays import Array

WAVELET = "db4"
_MANY = 2**20  # values from which scipy's quicker transform repays its import


def analyse(signal: Array, basis: str) -> Array:
    """Coefficients of a signal."""
    if basis == "dct" and _without_scipy(signal):
        return _dct(signal)
    if basis == "dct":
        from scipy.fft import dct

        return np.asarray(dct(signal, norm="ortho"))
    if basis == "wavelet":
        from pywt import dwt

        details: list[Array] = []
        for _ in range(wavelet_levels(signal.shape[-1])):
            signal, detail = dwt(signal, WAVELET, "periodization")
            details.insert(0, detail)
        return np.concatenate([signal, *details], axis=-1)
    return np.fft.fft(signal, norm="ortho") if basis == "dft" else signal


def synthesise(coefficients: Array, basis: str) -> Array:
    """The signal that has these coefficients."""
    if basis == "dct" and _without_scipy(coefficients):
        return _inverse_dct(coefficients)
    if basis == "dct":
        from scipy.fft import idct

        return np.asarray(idct(coefficients, norm="ortho"))
    if basis == "wavelet":
        from pywt import idwt

        n = coefficients.shape[-1]
        signal = coefficients[..., : n >> wavelet_levels(n)]
        while (length := signal.shape[-1]) < n:
            signal = idwt(signal, coefficients[..., length : 2 * length], WAVELET, "periodization")
        return signal
    return np.fft.ifft(coefficients, norm="ortho") if basis == "dft" else coefficients


def _without_scipy(values: Array) -> bool:
    """A gateway may lack scipy, and a node's frames are not worth its 20 MB and 0.2 s to load."""
    is_small = values.dtype in (float, complex) and values.size <= _MANY
    return is_small or find_spec("scipy") is None


def _dct(signal: Array) -> Array:
    if signal.dtype.kind == "c":
        return _dct(signal.real) + 1j * _dct(signal.imag)
    n = signal.shape[-1]
    return np.array((np.fft.rfft(signal, 2 * n)[..., :n] * _dct_factors(n)).real)


def _inverse_dct(coefficients: Array) -> Array:
    if coefficients.dtype.kind == "c":
        return _inverse_dct(coefficients.real) + 1j * _inverse_dct(coefficients.imag)
    n = coefficients.shape[-1]
    return np.array(np.fft.fft(coefficients * _dct_factors(n), 2 * n)[..., :n].real)


def _dct_factors(n: int) -> Array:
    index = np.arange(n)
    return np.asarray(np.exp(-0.5j * np.pi / n * index) * np.sqrt(np.where(index, 2, 1) / n))


def wavelet_levels(n: int) -> int:
    """Halving an odd length would not be orthonormal. At least four coarse coefficients stay."""
    levels = 0
    while n % 2 == 0 and n >= 8:
        n, levels = n // 2, levels + 1
    return levels


def sensing_matrix(projection: Array, basis: str) -> Array:
    """Φ = AΨ, which takes coefficients to the measurements that the projection A makes."""
    return analyse(projection.conj(), basis).conj()
