"""The sensor of the example's `live` profile: a frame a second, for the phi in a node's file."""

import json
import sys
import time
from pathlib import Path

import numpy as np

from cbdsbl.formats.problem.node_data import read_node_data

FRAMES_PER_SCENE = 15
_EVENTS = 3


def events_at(frame: int, places: int) -> list[int]:
    """From one scene to the next, the oldest event ends and a new one begins."""
    order = np.random.default_rng(1).permutation(places)
    return sorted(int(order[(frame // FRAMES_PER_SCENE + i) % places]) for i in range(_EVENTS))


def main(file: Path) -> None:
    data, random = read_node_data(file), np.random.default_rng()
    while True:
        frame = int(time.time()) + 1  # by the clock, so that all the sensors see one scene
        time.sleep(max(frame - time.time(), 0))
        y = data.phi[:, events_at(frame, data.phi.shape[1])] @ random.uniform(1, 2, _EVENTS)
        y += random.normal(0, np.sqrt(data.noise_var or 0), len(y))
        print(json.dumps({"frame": frame, "y": y.tolist()}), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
