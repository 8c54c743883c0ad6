"""One sensor's measurements, brought to the scale on which all sensors can share a prior."""

import weakref
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.recovery import constants
from cbdsbl.recovery.arrays import (
    Array,
    Mask,
    adjoint,
    anywhere,
    at_least,
    column_energy,
    either,
    entry,
    in_use,
    inner,
    power,
    total,
)

_SMALL_BYTES = 2**20  # of a phi whose scaled form is kept for the next frame
_BLOCK = 32  # columns that are compared pair by pair


class Sensor(NamedTuple):
    """Preconditioned data. Fields with no shape given are per-sensor numbers: see `arrays`."""

    phi: Array  # (..., m, n)
    y: Array  # (..., m, at most m): the samples, or fewer columns with the same covariance
    samples: Array  # (..., m, T)
    noise_var: Array | None
    rows: Array  # measurements that are present
    energy: Array  # ‖y‖² per snapshot, never zero
    silent: Mask  # y is all zero, and says nothing about the support
    x_unit: Array  # (..., n): turns an estimate back into the user's units
    y_unit: Array
    missing: Array  # measurements that are lost
    column_energy: Array  # (..., n)
    overlap: Array  # (..., n − 1): squared cosines of adjacent columns; zero if all are as alike
    mean_column_energy: Array
    resolved: Mask  # adjacent columns can be told apart

    @property
    def snapshots(self) -> int:
        """Real-valued observations of each coefficient."""
        return int(self.samples.shape[-1]) * (2 if self.y.dtype.kind == "c" else 1)

    @property
    def direct(self) -> Mask:
        """The indices that have rows of their own beside random ones, as from a fitted encoder."""
        mixed = self._mixed_by(self.phi[..., :2, :])  # two random rows nearly always reach all
        if not mixed.all():
            mixed = self._mixed_by(self.phi)
        return (self.column_energy > 0) & ~mixed & mixed.any(axis=-1, keepdims=True)

    def _mixed_by(self, rows: Array) -> Mask:
        touched = power(rows) > constants.LEAST_NOISE * self.column_energy[..., None, :]
        mixing = total(touched) > 2  # a real row of the DFT takes two indices
        return np.asarray((touched & mixing).any(axis=-2))

    def best_scale(self, variances: Array, fit: Array, s: Array) -> Array:
        """The evidence's step for a factor on these variances. One observation votes for 1."""
        hold = 1 / self.snapshots
        return (inner(variances, fit) + hold) / (inner(variances, s) + hold)

    @property
    def least_noise(self) -> Array:
        return constants.LEAST_NOISE * self.energy / self.rows


class _Kept(NamedTuple):
    content: object
    columns: tuple[Array, ...]
    remover: "weakref.ref[Array]"


_KEPT: dict[object, _Kept] = {}


def prepare(phi: Array, y: Array, noise_var: ArrayLike | None, precondition: bool) -> Sensor:
    """Drop rows where y is NaN, and scale y and each column of phi to unit energy.

    phi is (..., m, n), y is (..., m, T) and noise_var is (...).
    """
    dtype = np.result_type(phi, y, np.float64)
    y = y.astype(dtype, copy=False)
    missing: Array = np.asarray(np.isnan(y).any(axis=-1, keepdims=True))
    lost = total(missing[..., 0])
    if anywhere(missing):  # a zero row is as good as none, and keeps a batch rectangular
        phi, y = np.where(missing, 0, phi), np.where(missing, 0, y)
    rows = at_least(y.shape[-2] - 1.0 * lost, 1)
    is_small = phi.ndim == 2 and phi.size * dtype.itemsize <= _SMALL_BYTES
    columns = (_kept_columns if is_small else _scale_columns)(phi, dtype, precondition)

    y_norm = entry(_column_norms(y.reshape(*y.shape[:-2], -1, 1)), 0) / y.shape[-1] ** 0.5
    silent = y_norm == 0
    y_norm = either(silent, 1.0, y_norm)
    y_unit = y_norm if precondition else y_norm**0
    y, energy = y / y_unit[..., None], (y_norm / y_unit) ** 2

    noise = None
    if noise_var is not None:
        noise = entry(np.asarray(noise_var, dtype=float)[..., None], 0) / y_unit / y_unit
        noise = at_least(noise, constants.LEAST_NOISE * energy / rows)
    phi, unit, *of_columns = columns
    return Sensor(
        phi, _condensed(y), y, noise, rows, energy, silent, y_unit / unit, y_unit, lost, *of_columns
    )


def _condensed(y: Array) -> Array:
    """All but x depends on y only through yyᴴ/T, so an iteration's cost need not grow with T."""
    rows, snapshots = y.shape[-2:]
    if snapshots <= rows:
        return y
    return np.asarray(np.linalg.qr(y.mT, mode="r")).mT * (rows / snapshots) ** 0.5


def _kept_columns(phi: Array, dtype: np.dtype[Any], precondition: bool) -> tuple[Array, ...]:
    """Kept while phi lives, and with a copy of it, since its owner may change it between calls."""
    key = id(phi), dtype, precondition
    content = phi.shape, phi.dtype, phi.tobytes()
    if (kept := _KEPT.get(key)) is not None and kept.content == content:
        return kept.columns
    columns = _scale_columns(phi.copy(), dtype, precondition)  # which must not keep phi alive
    for shared in columns[:4]:
        shared.flags.writeable = False
    _KEPT[key] = _Kept(content, columns, weakref.ref(phi, partial(_KEPT.pop, key)))
    return columns


def _scale_columns(phi: Array, dtype: np.dtype[Any], precondition: bool) -> tuple[Array, ...]:
    """The scaled phi, its columns' units, and the last four fields of a `Sensor`."""
    phi = phi.astype(dtype, copy=False)
    norms = _column_norms(phi)
    unit = np.where((norms > 0) & precondition, norms, 1.0)
    phi, energy = phi / unit[..., None, :] if precondition else phi, (norms / unit) ** 2
    overlap, resolved = _overlap(phi, energy)
    mean = total(energy) / at_least(total(energy > 0), 1)
    return phi, unit, energy, overlap, either(mean > 0, mean, 1.0), resolved


def _overlap(phi: Array, columns: Array) -> tuple[Array, Mask]:
    """Columns count as unresolved where neighbours are more alike than distant ones are."""

    def at(lag: int) -> Array:
        products = np.einsum("...nm,...mn->...n", adjoint(phi[..., lag:]), phi[..., :-lag])
        return power(products) / np.maximum(columns[..., lag:] * columns[..., :-lag], 1e-300)

    near, limit = at(1), constants.UNRESOLVED * (phi.shape[-1] - 1)
    if (resolved := total(near) <= limit).all():
        return np.zeros_like(near), resolved
    far = total(at(phi.shape[-1] // 2)) / ((phi.shape[-1] + 1) // 2)
    beams = total(near - far) > limit
    # To a small array even distant columns are alike, but neighbours are far more so.
    close = total(1 - near) < constants.UNRESOLVED * limit * (1 - far - constants.LEAST_GAMMA)
    return near * beams, ~(beams | close)


def gather(sensor: Sensor, variances: Array) -> tuple[Array, Array, Array]:
    """The indices that any sensor of the batch uses, with their columns and variances."""
    used = in_use(variances)
    if len(used) == variances.shape[-1]:
        return used, sensor.phi, variances
    return used, sensor.phi.take(used, axis=-1), variances.take(used, axis=-1)


def with_weaker(ratio: Array, sensor: Sensor) -> Array:
    """Each unresolved column's γ/τ, plus what all weaker columns put into its beam."""
    order, pooled = ratio.argsort(axis=-1), np.zeros_like(ratio)
    weaker = np.zeros((sensor.phi.shape[-2],) * 2)  # the covariance of the blocks so far
    for start in range(np.count_nonzero(ratio == 0, axis=-1).min(), ratio.shape[-1], _BLOCK):
        block = order[..., None, start : start + _BLOCK]
        phi, own = (np.take_along_axis(of, block, -1) for of in (sensor.phi, ratio[..., None, :]))
        phi = phi / np.sqrt(column_energy(phi) + 1e-300)[..., None, :]
        within, before = np.tril(power(adjoint(phi) @ phi)), np.vecdot(phi.mT, (weaker @ phi).mT)
        np.put_along_axis(pooled, block[..., 0, :], np.vecdot(within, own) + before.real, -1)
        weaker = weaker + (phi * own) @ adjoint(phi)
    return np.where(sensor.resolved, ratio, pooled)


def _column_norms(matrix: Array) -> Array:
    with np.errstate(over="ignore"):
        energy = column_energy(matrix)
    if np.count_nonzero((energy > 1e-200) & (energy < 1e200)) == energy.size:
        return np.sqrt(energy)
    peak = np.abs(matrix).max(axis=-2)  # the squares would leave the floating-point range
    scaled = matrix / np.where(peak > 0, peak, 1.0)[..., None, :]
    return peak * np.sqrt(column_energy(scaled))
