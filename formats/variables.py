"""The named arrays of a MATLAB, HDF5, NetCDF or NumPy file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cbdsbl.formats.storage import Array, check_size


@dataclass(frozen=True)
class LazyArray:
    """An array that stays in its file. It is indexed with a slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], Array]
    unit: str = ""

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return self.read(index)


@dataclass
class Variables:
    """Members of structs and groups go by their whole path, as `rec.data` or `run1/x`."""

    arrays: dict[str, Array | LazyArray] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)  # what each is, such as "cell"

    def described_unread(self) -> list[str]:
        return [f"{name or 'the array':.40} ({kind})" for name, kind in self.unread.items()]


def dense(path: Path, matrix: Any) -> Array:
    """From one of SciPy's sparse matrices."""
    check_size(path, 8 * math.prod(matrix.shape))
    matrix = matrix.tocsc()
    matrix.check_format()  # toarray trusts the indices
    return np.asarray(matrix.toarray())


def loaded(array: Array | LazyArray) -> Array:
    return np.asarray(array[(slice(None),) * len(array.shape)])
