"""Nodes of the first release and of today in one run, on real processes, against only old ones."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.figures import Figure
from cbdsbl.simulation.scenes import draw_scene
from testbed.mixed import on_processes
from testbed.signals import shaped
from testbed.solving import as_problem, noise_label

NODES = 6


def run(trials: int = 30) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    scenes = {
        f"sparse at {snr} dB": draw_scene(
            rng, nodes=NODES, m=14, snr=snr, values="gaussian", trials=trials, same_phi=True
        )
        for snr in (15, 30)
    } | {"compressible": shaped(rng, "power law", trials, nodes=NODES)}
    for (name, scene), known in product(scenes.items(), (True, False)):
        problem = as_problem(scene, known, "complete")
        old = on_processes(problem, NODES)
        for count in (1, NODES // 2, NODES - 1):
            where = f"{count} of {NODES} old, {name}, {noise_label(known)}"
            loss = on_processes(problem, count) - old
            yield Figure(f"Loss to all old ({old:.2f} dB), {where}", loss, " dB", most=1)
