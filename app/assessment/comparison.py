"""A whole assessment, of a recording or of an array."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from cbdsbl.assessment.advice import DEFAULT_TARGET, advise
from cbdsbl.assessment.choices import Bases, Choice, Sizes, make_choices
from cbdsbl.assessment.examples import in_signal
from cbdsbl.assessment.methods import Row, try_methods, value_bytes
from cbdsbl.assessment.sampling import Sample, take_sample
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.node_data import numeric
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.recovery.arrays import Array

_MOST_COPIED = 2**26  # bytes of samples, of which each worker gets a copy


@dataclass(frozen=True)
class Assessment:
    """What `assess` returns.

    Attributes:
        rows: A dict for each method and choice, with the keys method, basis, frame, m, nmse_db
            and bytes. The bytes are those between sites, for the whole recording.
        advice: The recommendation, in plain words.
        recommended: The row that the advice names, or None if no method is of use.
        notes: What was sampled, and what was left out.
        signal: The recommended `row`, or else the best, in the signal's own unit. `channels` has
            each scored channel's name, rms_error, largest_error and rms_swing. `stretches` has a
            typical frame and the worst: kind, channel, start, true, recovered and real_part.
    """

    rows: list[dict[str, Any]] = field(repr=False)
    advice: str
    recommended: dict[str, Any] | None
    notes: list[str]
    signal: dict[str, Any] = field(default_factory=dict, repr=False)


def assess(
    samples: ArrayLike,
    *,
    frame: Sizes = None,
    m: Sizes = None,
    basis: Bases = None,
    target: float = DEFAULT_TARGET,
    seed: int = 0,
    raw: bool = False,
) -> Assessment:
    """Compare cbdsbl with a lone sensor, downsampling and a server, on your own samples.

    The first quarter calibrates the fitted encoder, and every method is scored on the same frames
    of the rest. A long or wide recording is sampled.

    Args:
        samples: A row for each sample and a column for each sensor, real or complex, all finite.
        frame: Samples in a frame: one number or a list. By default 256, or fewer if the
            recording is short.
        m: Measurements kept of each frame: one number or a list. By default a sixteenth, an
            eighth and a quarter of the frame.
        basis: One or a list of "dct", "dft", "wavelet" and "identity". By default "dct", and
            that of the others in which the samples are sparsest.
        target: The NMSE in dB that is good enough. The advice takes the least m that reaches it.
        seed: Chooses the random projections and the topology.
        raw: Keep m of each frame's samples, at random times, in place of m projections. Linear
            interpolation is then the baseline, and the bases are "dct" and "dft".

    Raises:
        InputError: The samples are too few, flat or not finite, or an option is unusable.
    """
    array = numeric(samples, "samples", "assess")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"assess: samples has shape {array.shape}. Give samples × channels.")
    if not np.isfinite(array).all():
        raise InputError("assess: a sample is NaN or infinite. Fill it in, or cut it out.")
    array = array.reshape(len(array), -1)
    recording = Recording([str(place) for place in range(array.shape[1])], array)
    return assess_recording(recording, frame, m, basis, target, seed, raw=raw)


def assess_recording(
    recording: Recording,
    frame: Sizes,
    m: Sizes,
    basis: Bases,
    target: float,
    seed: int,
    show: Callable[[str, float, float], None] = lambda text, done, total: None,
    raw: bool = False,
    workers: Executor | None = None,
) -> Assessment:
    if not isinstance(target, Real) or not -math.inf < target < 0:
        raise InputError(f"--target cannot be {target!r:.40}. Give an NMSE below 0 dB, as in -20.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"--seed cannot be {seed!r:.40}. Give a whole number of 0 or more.")
    choices = make_choices(recording.samples, frame, m, basis, raw)
    sample = take_sample(recording, choices)
    jobs: list[Callable[[], dict[Row, Array]]]
    jobs = [partial(_try_choice, sample, seed, raw, choice) for choice in choices]
    if workers and sample.stretches.nbytes <= _MOST_COPIED:
        jobs = [workers.submit(job).result for job in jobs]
    rows: dict[Row, Array] = {}
    for done, choice in enumerate(choices):
        show(f"Trying frame {choice.frame}, m {choice.m}, {choice.basis}", done, len(choices))
        rows |= jobs[done]()
    raw_bytes = sample.length * sample.channels * value_bytes(recording.samples)
    chosen, advice = advise(list(rows), target, sample.channels, raw_bytes)
    recommended = chosen._asdict() if chosen else None
    shown = chosen or min(rows, key=lambda row: row.nmse_db)
    signal = in_signal(sample, shown, rows[shown])
    return Assessment([row._asdict() for row in rows], advice, recommended, sample.notes, signal)


def _try_choice(sample: Sample, seed: int, raw: bool, choice: Choice) -> dict[Row, Array]:
    # On matrices this small, BLAS threads only wait for each other, and long on a busy machine.
    with threadpool_limits(1):
        return dict(try_methods(sample, choice, seed, raw))
