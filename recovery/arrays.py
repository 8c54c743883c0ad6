"""Array aliases, and the operations that treat real and complex, one sensor and a batch, alike.

A per-sensor number has shape (..., 1) in a batch, so that it broadcasts. For a sensor by itself it
is a NumPy scalar: a small frame costs what its calls cost, and a scalar's are ten times cheaper.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]

# For the environment of a process that shares the cores with others.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_ONES = np.ones(2048)  # a short sum is quicker as a product with these than as a reduction
_NUMBERS = frozenset((np.float64, np.int64, float, int))  # a failing isinstance() is slow


def power(values: Array) -> Array:
    """Squared magnitude of each entry."""
    result: Array = values.real**2 + values.imag**2 if values.dtype.kind == "c" else values * values
    return result


def adjoint(matrix: Array) -> Array:
    """Conjugate transpose of the last two axes; a view when the data is real."""
    return (matrix.conj() if matrix.dtype.kind == "c" else matrix).mT


def product(left: Array, right: Array) -> Array:
    """left @ right."""
    small = left.ndim == right.ndim == 2 and right.size <= _ONES.size
    result: Array = left.dot(right) if small else left @ right
    return result


def column_energy(matrix: Array) -> Array:
    """Squared norm of each column: (..., m, n) to (..., n)."""
    energy: Array
    if matrix.ndim == 2 and 0 < matrix.size <= _ONES.size:
        energy = _ONES[: len(matrix)].dot(power(matrix))
    else:
        other = matrix.conj() if matrix.dtype.kind == "c" else matrix
        energy = np.einsum("...mn,...mn->...n", other, matrix).real
    return energy


def matrix_energy(matrix: Array) -> Array:
    """Squared Frobenius norm, as a per-sensor number."""
    if matrix.ndim > 2:
        return total(column_energy(matrix))
    return np.vdot(matrix, matrix).real  # type: ignore[return-value]


def mean_power(values: Array) -> Array:
    """Mean squared magnitude over the snapshots: (..., n, T) to (..., n)."""
    count = values.shape[-1]
    mean: Array = power(values[..., 0]) if count == 1 else column_energy(values.mT) / count
    return mean


def total(values: Array) -> Array:
    """Sum over the last axis, as a per-sensor number."""
    result: Any
    if values.ndim > 1:
        result = np.add.reduce(values, axis=-1, keepdims=True)
    elif values.size > _ONES.size or not values.ndim:
        result = values.sum()
    elif values.dtype.kind == "b":
        result = np.int64(len(values.nonzero()[0]))
    else:
        result = values.dot(_ONES[: len(values)])
    return result


def inner(left: Array, right: Array) -> Array:
    """total(left * right)."""
    result: Array = left.dot(right) if left.ndim == right.ndim == 1 else total(left * right)
    return result


def largest(values: Array) -> Array:
    """Maximum over the last axis, as a per-sensor number."""
    result: Array = values[values.argmax()] if values.ndim == 1 else values.max(-1, keepdims=True)
    return result


def entry(values: Array, index: int) -> Array:
    """One place on the last axis, as a per-sensor number."""
    result: Array = values[index] if values.ndim == 1 else values[..., index, None]
    return result


def set_entry(values: Array, index: int, number: Array) -> None:
    values[index if values.ndim == 1 else (..., index, None)] = number


def anywhere(mask: Mask) -> bool:
    return bool(np.count_nonzero(mask) if mask.ndim else mask)


def in_use(values: Array) -> Array:
    """The places on the last axis at which any sensor has a nonzero value."""
    if values.ndim > 1:
        return np.flatnonzero(values.reshape(-1, values.shape[-1]).any(axis=0))
    return values.nonzero()[0]


def at_least(values: Array | float, bound: Array | float) -> Array:
    """np.maximum, which is itself slow on scalars."""
    if type(values) not in _NUMBERS or type(bound) not in _NUMBERS:
        return np.maximum(values, bound)
    chosen: Any = bound if bound > values else values
    return chosen if type(chosen) is np.float64 else np.float64(chosen)  # type: ignore[return-value]


def at_most(values: Array | float, bound: Array | float) -> Array:
    if type(values) not in _NUMBERS or type(bound) not in _NUMBERS:
        return np.minimum(values, bound)
    chosen: Any = bound if bound < values else values
    return chosen if type(chosen) is np.float64 else np.float64(chosen)  # type: ignore[return-value]


def between(values: Array, low: Array | float, high: Array | float) -> Array:
    if isinstance(values, np.float64) and type(low) is type(high) is float and low < values < high:
        return values
    return at_most(at_least(values, low), high)


def either(where: Mask, these: Array | float, others: Array | float) -> Array:
    """np.where for a per-sensor condition, and alternatives of one shape."""
    if where.ndim:
        return np.where(where, these, others)
    chosen: Any = these if where else others
    return chosen if isinstance(chosen, np.ndarray) else np.float64(chosen)  # type: ignore[return-value]


def pooled(values: Array, most: int) -> Array:
    """At most so many values along each axis, each the greatest of its stretch."""
    for axis, size in enumerate(values.shape):
        starts = np.linspace(0, size, min(size, most), endpoint=False).astype(int)
        values = np.maximum.reduceat(values, starts, axis=axis)
    return values
