"""A stream in track mode.

Ten simulated nodes get 2,000 frames at 20 a second, with n = 256, m = 40, k = 20 and 30 dB. *Drift*
replaces one index every 10 frames, and *Jumps* also replaces the whole support every 200. The loss
is in NMSE, against nodes that are told each support. Bytes are all messages between sites. It also
plays two recordings, if `CBDSBL_RECORDINGS` is set.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.figures import Figure, Results, Row, db, shown
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.recordings.reader import read_recording
from cbdsbl.problems.problem import Problem
from cbdsbl.problems.recorded import compress_recording
from testbed.live_simulation import LiveSimulation
from testbed.solving import in_parallel, in_simulator, results_db
from testbed.track_scenes import FRAME_RATE, Kind, bound_db, tracking_scene

NO_TRAFFIC = 100.0  # bytes a second: a budget that pays for no round in these runs
_RATES = (1, 10, 2, 5, 1, 3, 7, 2, 4, 10)  # strides through 50 frames a second
# Kind, the scene's options, the most dB over the bound, and the most bytes over shipping.
SCENES: dict[str, tuple[Kind, dict[str, Any], float | None, float | None]] = {
    "Drift": ("drift", {}, 1, 0.25),
    "Jumps": ("jumps", {}, 1.5, 1),
    "Drift on 30 nodes": ("drift", {"nodes": 30, "graph": "geo"}, 1, 1),
    "Drift, noise not given": ("drift", {"known": False}, 1.5, None),
    "Drift at 5 to 50 frames a second": ("drift", {"drift_every": 25, "frames": 5000}, 1.5, None),
    "Drift, masked": ("drift", {}, None, None),
    "Drift, alone": ("drift", {}, None, None),
    "Jumps, alone": ("jumps", {}, None, None),
}


def track(problem: Problem, rate: float = FRAME_RATE, **options: Any) -> LiveSimulation:
    strides = options.pop("strides", None)
    return LiveSimulation(problem, Settings(mode="track", **options), rate, strides).play()


def _traffic(name: str, run: LiveSimulation, most: float | None) -> Figure:
    answers = [answer for answers in run.answers.values() for answer in answers]
    waited = np.mean([answer.estimate.exchanges > 0 for answer in answers])
    detail = f"{run.sent.total() / 1e3:.0f} kB; {waited:.2%} of answers came after a round"
    ratio = run.sent.total() / run.shipping_bytes()
    return Figure(f"Bytes against shipping, {name}", ratio, most=most, detail=detail)


def on_scene(name: str, seed: int = 0) -> list[Figure | Row]:
    kind, scene, most_db, most_bytes = SCENES[name]
    problem, options = tracking_scene(kind, **scene, seed=seed), dict[str, Any]()
    if "5 to 50" in name:
        options = {"rate": 50.0, "strides": dict(zip(problem.nodes, _RATES, strict=True))}
    elif "masked" in name:
        options = {"masked": True, "allow_exposed": True}
    elif "alone" in name:
        options = {"budget": NO_TRAFFIC}
    run, bound = track(problem, **options), bound_db(problem)
    loss, detail = run.error_db() - bound, f"the bound is {bound:.2f} dB"
    figure = Figure(f"Loss against the bound, {name}", loss, " dB", most=most_db, detail=detail)
    if "alone" in name:
        return [figure, Row(name, {"Loss": db(loss, 2)})]
    traffic = _traffic(name, run, most_bytes)
    cells = {"Loss": db(loss, 2), "Bytes against shipping": shown(traffic.value, "×")}
    return [figure, traffic, Row(name, cells)]


def _recording(folder: str, file: str) -> Problem:
    return compress_recording(read_recording(Path(folder, file)), frame=256, m=64, basis="dct")


def on_recording(folder: str, file: str, budget: float | str | None) -> list[Figure]:
    """Played at 20 frames a second. A budget of "lockstep" runs that mode."""
    problem = _recording(folder, file)
    if isinstance(budget, str):
        return [
            Figure(f"NMSE in lockstep, {file}", results_db(in_simulator(problem), problem), " dB")
        ]
    name = f"{file}, {'no budget' if budget is None else f'{budget:g} bytes a second'}"
    run = track(problem, budget=budget)
    most = 1 if file.startswith("ecg") and budget is None else None
    return [Figure(f"NMSE, {name}", run.error_db(), " dB"), _traffic(name, run, most)]


def on_recordings(folder: str) -> Iterator[Figure]:
    curves: dict[str, tuple[float | None, ...]] = {
        "ecg_long.npy": (NO_TRAFFIC, None),
        "microphones.wav": (NO_TRAFFIC, None, 1e5, 1e6, 3e6, 1e7, 1e8),
    }
    for file, budgets in curves.items():
        cases = [(folder, file, budget) for budget in ("lockstep", *budgets)]
        (lockstep,), *curve = in_parallel(on_recording, cases)
        yield from (lockstep, *(figure for figures in curve for figure in figures))
        loss = curve[-1][0].value - lockstep.value
        yield Figure(f"Loss against lockstep at the last of these, {file}", loss, " dB", most=0.5)


def run() -> Results:
    for figures in in_parallel(on_scene, [(name,) for name in SCENES]):
        yield from figures
    if folder := os.environ.get("CBDSBL_RECORDINGS"):
        yield from on_recordings(folder)
    else:
        print("Skipped the recordings: set CBDSBL_RECORDINGS to their folder.")


if __name__ == "__main__":
    print(*on_scene(sys.argv[1], int(sys.argv[2])), sep="\n")
