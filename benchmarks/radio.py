"""Cooperative spectrum sensing on recorded radio bursts.

Twelve bursts lie in a band of n = 64 channels, at levels that were measured at eight receivers.
Each takes m = 8 samples a snapshot and 512 snapshots a frame, on a random graph, and learns its
noise. The figures are for one node's `support`, in every fourth frame of 24 scenes. Scenes differ
widely, so the shares found move together by about 0.03 from run to run.

The network finds far more than a lone node with the same solver. It finds no more than three
simpler schemes, which send a small part of its bytes, once, to one server. In *one sum of
evidence*, each node runs M-SBL alone and the server adds their scores. *Sweeping tuners* are m
channels wide and retune instantly, and the server adds their energies. Both are told the noise,
and their thresholds are set from the truth. With *shipping covariances*, the server runs this
solver. So if you can have a server, use one of those.

`CBDSBL_RECORDINGS` names the folder that holds `radio/`, whose `scene.py` simulates the carriers,
the noise and the sampler. It is not part of the project. The bursts were recorded by Benjamin
Larsson and the rtl_433 contributors, and the levels by the University of Utah's POWDER platform.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cbdsbl
from benchmarks.figures import Figure, Results, Row, shown
from benchmarks.outside import load_scene, recordings
from cbdsbl.problems.problem import DEFAULT_GRAPH
from cbdsbl.recovery.arrays import Array, Mask
from testbed import release

SNAPSHOTS = 512
RIVAL_FALSE = 0.001  # the share of free channels that passes a rival's threshold
STRIDE = 4  # scenes differ far more than a scene's frames do, so time goes on more scenes
SAMPLED = 8  # of the frames that are solved, one in so many is also solved by the release
RELEASE = release.COMMITS[1]
NETWORK, LONE, SERVER = "A node of the network", "A lone node", "Shipping covariances"
SCORED = {"One sum of evidence": "local sbl, sum", "Sweeping tuners": "sweep, sum"}  # by the scene
COLUMNS = "Busy channels found", "Free ones called busy", "Bytes a frame", "Against 8-bit samples"
_ONE_BY_ONE = """
import logging, sys, time, numpy as np, cbdsbl
logging.disable()
phi, frames = np.load(sys.argv[1]).values()
cbdsbl.simulate(phi, frames[:, 0, :, :1], topology=sys.argv[2])  # loads what it needs
began = time.process_time()
for y in frames.swapaxes(0, 1):
    cbdsbl.simulate(phi, y, topology=sys.argv[2])
print((time.process_time() - began) / frames.shape[1])
"""


class Trial(NamedTuple):
    busy: Mask  # frames × channels, as are the next
    free: Mask
    found: dict[str, Array]  # supports, or the rivals' scores
    bytes: dict[str, float]  # a frame, from all nodes
    shipping: int  # likewise, as 8-bit samples
    seconds: float  # a frame
    release_seconds: float


def release_seconds(phi: Array, frames: Array) -> float:
    """It takes no stream of snapshots, so each frame is a run."""
    with tempfile.TemporaryDirectory() as name:
        np.savez(path := Path(name, "frames.npz"), phi, frames)
        command = [sys.executable, "-P", "-c", _ONE_BY_ONE, str(path), DEFAULT_GRAPH]
        return float(subprocess.check_output(command, env=release.unpack(Path(name), RELEASE)))


def measure(folder: Path, seed: int) -> Trial:
    scene = load_scene(folder)
    drawn = scene.build(folder, seed)
    busy, free = (each[::STRIDE] for each in scene.truth(drawn, SNAPSHOTS))
    scores = scene.baselines(drawn, SNAPSHOTS)
    found = {label: scores[name][::STRIDE] for label, name in SCORED.items()}
    phi, (nodes, m, n) = drawn.phi, drawn.phi.shape
    frames = drawn.y.reshape(nodes, m, -1, SNAPSHOTS).swapaxes(1, 2)[:, ::STRIDE]

    began = time.process_time()
    network = cbdsbl.simulate(phi, frames, topology=DEFAULT_GRAPH, frames=True)
    seconds = (time.process_time() - began) / len(busy)
    old = release_seconds(phi, frames[:, SAMPLED // 2 :: SAMPLED])
    node = seed % nodes  # so that no receiver's place is favoured
    found[NETWORK] = network.support[node]
    # The solver's support depends on y only through its covariance.
    central = (cbdsbl.solve_centralized(phi, y).support[node] for y in frames.swapaxes(0, 1))
    found[SERVER] = np.array(list(central))
    turns = ((frame % nodes, frame) for frame in range(len(busy)))
    alone = (cbdsbl.solve_centralized(phi[j], [frames[j, frame]]) for j, frame in turns)
    found[LONE] = np.array([each.support[0] for each in alone])

    # A score is a float16 for each channel; a Hermitian covariance is m² float32.
    sent = dict.fromkeys(SCORED, nodes * 2.0 * n)
    sent |= {SERVER: nodes * 4 * m * m, LONE: 0, NETWORK: network.bytes / len(busy)}
    return Trial(busy, free, found, sent, nodes * m * SNAPSHOTS * 2, seconds, old)


def run(folder: str | None = None, scenes: int = 24) -> Results:
    seeds = np.random.default_rng().integers(2**30) + np.arange(scenes)
    trials = [measure(recordings(folder) / "radio", int(seed)) for seed in seeds]
    busy, free = np.concatenate([(trial.busy, trial.free) for trial in trials], axis=1)
    for label in NETWORK, LONE, *SCORED, SERVER:
        found = np.concatenate([trial.found[label] for trial in trials])
        if label in SCORED:
            found = found > np.quantile(found[free], 1 - RIVAL_FALSE)
        hits, false = found[busy].mean(), found[free].mean()
        sent = float(np.mean([trial.bytes[label] for trial in trials]))
        ratio = sent / trials[0].shipping
        cells = f"{hits:.2f}", f"{false:.5f}", shown(sent), shown(ratio, "×")
        yield Row(label, dict(zip(COLUMNS, cells, strict=True)))
        if label != NETWORK:
            yield Figure(f"Busy channels found, {label.lower()}", hits, "")
            continue
        each = ", ".join(f"{trial.found[label][trial.busy].mean():.2f}" for trial in trials)
        yield Figure("Busy channels found", hits, "", 0.72, detail=f"from seed {seeds[0]}: {each}")
        yield Figure("Free channels called busy", false, "", most=0.003)
        yield Figure("Bytes, against shipping 8-bit samples", ratio, most=0.25)
    new, old = np.mean([(trial.seconds, trial.release_seconds) for trial in trials], axis=0)
    detail = f"{1000 * new:.0f} against {1000 * old:.0f} ms a frame"
    yield Figure(f"Process time, against {RELEASE}", new / old, most=0.5, detail=detail)
