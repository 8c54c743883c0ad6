"""The sensor's side: samples to measurements, in a way that its gateway shares."""

from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.encoding.c_header import c_header
from cbdsbl.encoding.calibration import calibration_frames, fit_direct_rows
from cbdsbl.encoding.fitting import DirectRows, make_projection
from cbdsbl.errors import InputError
from cbdsbl.formats.limits import MAX_BYTES, MAX_M, MAX_N
from cbdsbl.formats.problem.node_data import check_basis, check_node_data, numeric, write_node_data
from cbdsbl.recovery.arrays import Array
from cbdsbl.recovery.bases import sensing_matrix, synthesise


class Encoder:
    """Compresses frames of n samples to m measurements, and gives the matching matrix `phi`.

    A sensor and its gateway each make one from the same four values, or with `fit` from the same
    calibration. docs/encoder.md specifies the projection, for sensors that do not run Python.

    Args:
        seed: Chooses the random projection; from 0 to 2**64 - 1. Give each sensor its own.
        basis: The basis in which the samples are sparse: "dct", "dft", "wavelet" or "identity".
        n: The number of samples in a frame.
        m: The number of measurements taken of each frame.
    """

    def __init__(self, seed: int, basis: str, n: int, m: int) -> None:
        self.seed = _whole("seed", seed, 0, 2**64 - 1)
        self.n, self.m = _whole("n", n, 1, MAX_N), _whole("m", m, 1, MAX_M)
        check_basis(basis, self.n)
        if self.m * self.n * (16 if basis == "dft" else 8) > MAX_BYTES:
            raise InputError(f"A {m}×{n} phi is over {MAX_BYTES // 2**30} GiB. Lower n or m.")
        self.basis = basis
        self._direct: DirectRows | None = None

    @classmethod
    def fit(cls, calibration: ArrayLike, basis: str, n: int, m: int, seed: int = 0) -> Self:
        """Return an encoder that measures a calibration's strongest coefficients directly.

        15% of its rows stay random, so that something new is still seen.

        Args:
            calibration: Typical samples, with a column per channel if there are several.
            basis: The basis in which the samples are sparse.
            n: The number of samples in a frame.
            m: The number of measurements taken of each frame.
            seed: Chooses the random rows. Give each sensor its own.
        """
        encoder = cls(seed, basis, n, m)
        frames = calibration_frames(calibration, basis, encoder.n)
        encoder._direct = fit_direct_rows(frames, basis, encoder.n, encoder.m)
        return encoder

    def __repr__(self) -> str:
        seeded = f"Encoder(seed={self.seed}, basis={self.basis!r}, n={self.n}, m={self.m})"
        return seeded if self._direct is None else f"<fitted {seeded}>"

    @cached_property
    def _projection(self) -> Array:
        return make_projection(self.seed, self.m, self.n, self.basis, self._direct)

    @cached_property
    def phi(self) -> Array:
        """The m×n matrix that the gateway's node takes."""
        return sensing_matrix(self._projection, self.basis).copy()

    def encode(self, samples: ArrayLike) -> Array:
        """Return the measurements y, of shape m or m×T.

        Args:
            samples: One frame's n samples, or n×T for T snapshots. All must be finite.
        """
        checked = self._frame(samples, "samples")
        if not np.isfinite(checked).all():
            raise InputError("A sample is NaN or infinite, which would spoil all of y. Fill it in.")
        return np.asarray(self._projection @ checked)

    def decode(self, x: ArrayLike) -> Array:
        """Return the samples that recovered coefficients stand for; complex for the basis "dft".

        Args:
            x: An estimate's x, of shape n or n×T.
        """
        return synthesise(self._frame(x, "x").T, self.basis).T.copy()

    def save(self, path: str | Path, noise_var: float | None = None) -> None:
        """Write the data file for `cbdsbl node --data`, with phi and the basis.

        Args:
            path: The .npz file to write.
            noise_var: The variance of the noise in each measurement. If None, the node learns it.
        """
        arrays = {"phi": self.phi, "basis": self.basis, "noise_var": noise_var}
        write_node_data(Path(path), check_node_data(arrays, "Encoder", stream=True))

    def c_header(self, prefix: str = "cbdsbl") -> str:
        """Return a C99 header whose function `<prefix>_encode` does what `encode` does.

        Args:
            prefix: Starts every name in the header, so that a program can hold several.
        """
        return c_header(prefix, self.seed, self.basis, self.n, self.m, self._direct)

    def _frame(self, values: ArrayLike, name: str) -> Array:
        array = numeric(values, name, "Encoder")
        if array.ndim not in (1, 2) or len(array) != self.n:
            raise InputError(
                f"Encoder: {name} has shape {array.shape}. Give {self.n} values, or {self.n}×T."
            )
        return array


def _whole(name: str, value: object, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r:.40}. Give a whole number from {least} to {most}.")
    return int(value)
