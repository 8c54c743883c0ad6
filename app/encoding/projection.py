"""A seeded projection that any language can reproduce bit for bit (docs/encoder.md)."""

import numpy as np

from cbdsbl.recovery.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def splitmix64(seed: int, count: int) -> Array:
    """The first outputs of Steele, Lea and Flood's SplitMix64."""
    z = np.uint64(seed % 2**64) + _GOLDEN * np.arange(1, count + 1, dtype=np.uint64)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def projection(seed: int, m: int, n: int) -> Array:
    """An m×n matrix of nearly Gaussian entries, each the centred sum of four 16-bit words."""
    words = splitmix64(seed, m * n).view(np.uint16).reshape(m, n, 4)
    return (words.sum(axis=-1, dtype=np.int64) - 131070) / 65536
