"""The solver's constants.

Each constant that `recovery/constants.py` marks as tried is halved and doubled, on sparse, coherent
and compressible scenes and on streams, with 20 to 40 trials each. The table gives the three
largest changes in NMSE on any scene. A positive change is a loss.
"""

from collections.abc import Sequence
from itertools import product
from unittest.mock import patch

import numpy as np

from benchmarks.figures import Figure, Results, Row, db
from cbdsbl.recovery import constants
from cbdsbl.simulation.scenes import draw_arrays, draw_scene
from testbed.constants import STREAM_ONLY, TRIED
from testbed.drift import drifting
from testbed.signals import shaped
from testbed.solving import (
    as_problem,
    error_db,
    in_lockstep,
    in_parallel,
    in_simulator,
    noise_label,
    results_db,
    stacked,
)

Outcomes = dict[str, tuple[float, float]]  # NMSE in dB and mean iterations, by scene


def outcomes(stream: bool, trials: int) -> Outcomes:
    rng, found = np.random.default_rng(0), {}
    scenes = {
        "sparse at 15 dB": draw_scene(rng, snr=15, values="gaussian", trials=trials),
        "sparse at 30 dB": draw_scene(rng, values="gaussian", trials=trials),
        "coherent": draw_arrays(rng, trials=max(trials // 2, 1)),
        "compressible": shaped(rng, "power law", max(trials // 2, 1)),
    }
    for known in (True, False):
        if stream:
            streams = {
                "stream": drifting(trials, 10, 1, known=known, snr=20, values="gaussian"),
                "compressible stream": as_problem(scenes["compressible"], known),
            }
            for name, problem in streams.items():
                results = in_simulator(problem)
                mean = stacked(results, problem, "iterations").mean()
                found[f"{name}, {noise_label(known)}"] = results_db(results, problem), mean
        else:
            for name, scene in scenes.items():
                answer, iterations, _ = in_lockstep(scene, known)
                found[f"{name}, {noise_label(known)}"] = (
                    error_db(answer.x, scene.x),
                    iterations.mean(),
                )
    return found


def scaled(name: str, factor: float, trials: int) -> Outcomes:
    value = getattr(constants, name)
    with patch.object(constants, name, type(value)(value * factor)):
        return outcomes(name in STREAM_ONLY, trials)


def run(trials: int = 40, names: Sequence[str] = TRIED) -> Results:
    cold, warm = in_parallel(outcomes, product((False, True), [trials]))
    largest = {}
    usual, cases = cold | warm, list(product(names, (0.5, 2), [trials]))
    for (name, factor, _), found in zip(cases, in_parallel(scaled, cases), strict=True):
        changes = {scene: error - usual[scene][0] for scene, (error, _) in found.items()}
        ratios = [iterations / usual[scene][1] for scene, (_, iterations) in found.items()]
        _, worst = max((abs(change), scene) for scene, change in changes.items())
        detail = f"on {worst}; iterations {min(ratios):.2f}× to {max(ratios):.2f}×"
        yield Figure(
            f"Largest change in NMSE, {name} × {factor}", changes[worst], " dB", detail=detail
        )
        largest[f"`{name}` × {factor}"] = changes[worst]
    for label in sorted(largest, key=lambda label: -abs(largest[label]))[:3]:
        yield Row(label, {"Change": db(largest[label], 2)})
