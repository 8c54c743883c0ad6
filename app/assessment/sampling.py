"""The part of a recording that is scored, cut to a fixed amount of work."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbdsbl.assessment.choices import Choice
from cbdsbl.errors import InputError, counted, listed
from cbdsbl.formats.recordings.reader import Recording
from cbdsbl.recovery.arrays import Array

MOST_CHANNELS = 16
_CALIBRATION_SHARE = 1 / 4
# Counted in work and not in seconds, so that every machine gives the same answer.
_BUDGET = 200  # real frames of one channel at n = 256 and m = 64, each tried by every method
SHORT_RUN = 6  # stretches that track mode plays in a row, of which the last is scored
_QUIET_BUDGET = 3_200  # such frames in longer runs, shared equally among the choices


class Sample(NamedTuple):
    calibration: Recording
    stretches: Array  # stretches × samples × channels; a stretch is as long as the longest frame
    picked: Array  # the places of the stretches that are scored
    long_runs: dict[Choice, int]  # stretches in a row that a quiet track mode can afford
    length: int  # of the whole recording
    channels: int  # in the whole recording, without the flat ones
    notes: list[str]

    def frames_of(self, places: Array, frame: int) -> Recording:
        """The whole frames of these stretches, end to end."""
        whole = self.stretches[places, : self.stretches.shape[1] // frame * frame]
        return Recording(self.calibration.names, np.concatenate(whole))


def take_sample(recording: Recording, choices: Sequence[Choice]) -> Sample:
    samples, span = recording.samples, max(choice.frame for choice in choices)
    count = len(samples) // span
    stretches = samples[: count * span].reshape(count, span, -1)
    varies = _varies(stretches, choices)
    onset = int(varies.any(axis=1).argmax())  # a flat start would leave nothing to calibrate on
    first = max(int(count * _CALIBRATION_SHARE), onset + 1)
    varies = varies[first:]
    live = np.flatnonzero(varies.any(axis=0))
    if not live.size:
        raise InputError(
            "Every channel is flat in all frames, or in all but those that calibrate, so there is "
            "nothing to score. Choose other --columns, lower --frame, or record more."
        )
    channels = _spread(live, MOST_CHANNELS)
    costs = {each: span // each.frame * _work(each, samples) for each in choices}
    work = len(channels) * sum(costs.values())
    picked = _spread(np.flatnonzero(varies[:, channels].any(axis=1)), max(int(_BUDGET / work), 1))

    notes = [
        f"Calibrated on the first {first * span:,} samples. Scored {len(picked):,} of the "
        f"{counted(len(varies), 'later frame')} of {span} samples, on {len(channels)} of "
        f"{counted(len(live), 'channel')}."
    ]
    if len(picked) < len(varies) or len(channels) < len(live):
        notes[0] += " The sample is evenly spread."
    if flat := [name for j, name in enumerate(recording.names) if not varies[:, j].any()]:
        notes.append(f"Left out as flat: {listed(flat)}.")
    names = [recording.names[j] for j in channels]
    calibration = Recording(names, samples[: first * span, channels])
    share = _QUIET_BUDGET / (len(choices) * len(picked) * len(channels))
    long_runs = {each: max(int(share / cost), SHORT_RUN) for each, cost in costs.items()}
    kept = stretches[..., channels]
    return Sample(calibration, kept, first + picked, long_runs, len(samples), len(live), notes)


def _varies(stretches: Array, choices: Sequence[Choice]) -> Array:
    """Stretches × channels: whether, for each length of frame, some frame is not constant."""
    count, span, channels = stretches.shape
    varies = np.ones((count, channels), bool)
    for n in {choice.frame for choice in choices}:
        frames = stretches[:, : span // n * n].reshape(count, -1, n, channels)
        varies &= (frames != frames[:, :, :1]).any(axis=(1, 2))
    return varies


def _work(choice: Choice, samples: Array) -> float:
    is_complex = choice.basis == "dft" or np.iscomplexobj(samples)
    algebra = (choice.m / 64) ** 1.5 * choice.frame / 256
    return float(0.15 + 0.85 * algebra * (3 if is_complex else 1))


def _spread(places: Array, most: int) -> Array:
    if len(places) <= most:
        return places
    return places[[int((i + 0.5) * len(places) / most) for i in range(most)]]
