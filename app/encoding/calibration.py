"""The samples to which an encoder is fitted: checked, and cut into frames."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cbdsbl.encoding.fitting import DirectRows, strongest
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import numeric
from cbdsbl.recovery.arrays import Array


def whole_frames(samples: Array, n: int) -> Array:
    """Samples×channels as channels×frames×n, without a last partial frame."""
    length, channels = samples.shape
    return samples[: length - length % n].T.reshape(channels, -1, n)


def calibration_frames(calibration: ArrayLike, basis: str, n: int) -> Array:
    """Channels×frames×n, or shorter. Half a frame is enough to show a spectrum."""
    samples = numeric(calibration, "the calibration", "Fitting")
    if samples.ndim not in (1, 2) or not samples.size:
        raise InputError(
            f"The calibration has shape {samples.shape}. Give a row per sample, and a column per "
            "channel."
        )
    least = math.ceil(n / 2) if basis in ("dct", "dft") else n
    if len(samples) < least:
        raise InputError(
            f"The calibration has {len(samples)} samples a channel, but frames of {n} need at "
            f"least {least}. Give a longer one, with a row per sample, or use shorter frames."
        )
    if not np.isfinite(samples).all():
        raise InputError("A sample of the calibration is NaN or infinite. Fill it in.")
    return whole_frames(samples.reshape(len(samples), -1), min(n, len(samples)))


def fit_direct_rows(frames: Array, basis: str, n: int, m: int) -> DirectRows:
    if (frames == frames[..., :1]).all():
        raise InputError(
            "The calibration is flat, so no coefficient stands out. Give a stretch in which the "
            "signal is typical."
        )
    return strongest(frames, basis, n, m)
