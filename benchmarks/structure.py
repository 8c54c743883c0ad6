"""Signals unlike the recordings: structure should help, and its absence should cost nothing."""

from collections.abc import Iterator
from itertools import product
from typing import get_args

import numpy as np

from benchmarks.figures import Figure
from testbed import release
from testbed.drift import warm_and_cold_db
from testbed.signals import Shape, shaped
from testbed.solving import (
    as_problem,
    error_db,
    in_lockstep,
    in_parallel,
    noise_label,
    results_db,
)


def against_release(shape: Shape, known: bool, trials: int) -> Figure:
    scene = shaped(np.random.default_rng(0), shape, trials)
    problem = as_problem(scene, known)
    ours = error_db(in_lockstep(scene, known).found.x, scene.x)
    old = results_db(release.simulate(problem, "--cold-start"), problem)
    name = f"Gain over {release.COMMIT} ({old:.2f} dB), {shape}, {noise_label(known)}"
    return Figure(name, old - ours, " dB", least=-0.3)


def against_cold_start(snr: int, known: bool, frames: int) -> Figure:
    warm, cold = warm_and_cold_db(snr, known, frames)
    name = (
        f"Gain over cold starts ({cold:.2f} dB), steady support at {snr} dB, {noise_label(known)}"
    )
    return Figure(name, cold - warm, " dB", least=0)


def run(trials: int = 40) -> Iterator[Figure]:
    yield from in_parallel(against_release, product(get_args(Shape), (True, False), [trials]))
    yield from in_parallel(against_cold_start, product((5, 10), (True, False), [trials]))
