"""The combinations of frame, m and basis to try."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import NamedTuple

import numpy as np

from cbdsbl.encoding.calibration import whole_frames
from cbdsbl.errors import InputError, counted
from cbdsbl.formats.limits import MAX_M, MAX_N
from cbdsbl.formats.problem.node_data import RAW_BASES, check_basis, check_raw_basis
from cbdsbl.recovery.arrays import Array, power
from cbdsbl.recovery.bases import analyse

Sizes = int | Iterable[int] | None
Bases = str | Sequence[str] | None

_DEFAULT_FRAMES = (256, 128, 64, 32, 16)  # the longest that fits four times
_DEFAULT_RATIOS = (16, 8, 4)  # of frame to m
_SCREENED = 16  # about so many frames choose the second basis


class Choice(NamedTuple):
    basis: str
    frame: int
    m: int


def make_choices(
    samples: Array, frame: Sizes, m: Sizes, basis: Bases, raw: bool = False
) -> list[Choice]:
    """Every combination that compresses. None stands for the default."""
    length = len(samples)
    usual = next((n for n in _DEFAULT_FRAMES if 4 * n <= length), _DEFAULT_FRAMES[-1])
    frames = _sizes("--frame", frame, 2, MAX_N) or [usual]
    if length < 2 * frames[-1]:
        raise InputError(
            f"The recording has {counted(length, 'sample')} a channel, but needs two frames of "
            f"{frames[-1]}: one to calibrate on and one to score. Record more, lower --frame, or "
            "transpose it so that each row is a sample."
        )
    kept = _sizes("--m", m, 1, MAX_M)
    if kept and (kept[-1] >= frames[-1] or kept[0] >= frames[0]):
        rows, n = (kept[-1], frames[-1]) if kept[-1] >= frames[-1] else (kept[0], frames[0])
        raise InputError(
            f"--m {rows} is not below --frame {n}, so nothing would be compressed. Lower --m, or "
            "raise --frame."
        )
    bases = {n: _bases(basis, samples, n, raw) for n in frames}
    return [
        Choice(name, n, rows)
        for n in frames
        for rows in kept or sorted({max(n // ratio, 1) for ratio in _DEFAULT_RATIOS})
        for name in bases[n]
        if rows < n
    ]


def _sizes(option: str, given: Sizes, least: int, most: int) -> list[int]:
    if given is None:
        return []
    sizes = list(given) if isinstance(given, Iterable) else [given]
    if not sizes or not all(isinstance(n, Integral) and least <= n <= most for n in sizes):
        raise InputError(
            f"{option} cannot be {given!r:.40}. Give whole numbers from {least} to {most}."
        )
    return sorted({int(size) for size in sizes})


def _bases(given: Bases, samples: Array, frame: int, raw: bool) -> list[str]:
    if given is None:
        return list(RAW_BASES) if raw else ["dct", _sparsest_other_basis(samples, frame)]
    names = list(dict.fromkeys(given)) if isinstance(given, list | tuple) else [str(given)]
    for name in names or [""]:
        check_basis(name, frame, "--basis")
        if raw:
            check_raw_basis(name)
    return names


def _sparsest_other_basis(samples: Array, n: int) -> str:
    """The one that loses least when all channels keep the same few coefficients of a frame."""
    frames = whole_frames(samples, n)
    frames = frames[:, :: max(frames.shape[1] // _SCREENED, 1)]
    centred = frames - frames.mean(axis=-1, keepdims=True)
    energy = power(centred).sum(axis=-1, keepdims=True)

    def lost(basis: str) -> float:
        kept = power(analyse(frames if basis == "identity" else centred, basis))
        shares = np.divide(kept, energy, out=np.zeros_like(kept), where=energy > 0).sum(axis=0)
        return float(np.sort(shares)[:, : -max(n // _DEFAULT_RATIOS[0], 1)].sum())

    others = ["dft", "identity"]
    with suppress(InputError):  # not every length of frame suits it
        check_basis("wavelet", n)
        others.append("wavelet")
    return min(others, key=lost)
