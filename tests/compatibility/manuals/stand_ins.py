"""The files that a manual leaves to its reader. Every release gets the same."""

import json
import shutil

import numpy as np
from scipy.io import wavfile

ROWS, CHANNELS = 512, 2  # of a recording
_M, _N = 4, 8  # the manuals' messages hold four measurements
_PHI = np.random.default_rng(0).normal(size=(_M, _N))
_X = np.eye(_N)[3]
FRAME = json.dumps({"frame": 0, "y": (_PHI @ _X).tolist()})


def node_data(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, phi=_PHI, y=_PHI @ _X, noise_var=1e-4)


def problem(folder, sites=("2", "3")):
    (folder / "truth").mkdir(parents=True)
    for site in sites:
        node_data(folder / f"nodes/{site}.npz")
        np.save(folder / f"truth/{site}.npy", _X)
    links(folder / "topology.edgelist", sites)


def links(path, sites=("2", "3")):
    path.write_text("".join(f"{sites[0]} {other}\n" for other in sites[1:]))


def recording(path):
    """With times, and with names out of order, since both move an export's columns."""
    table = np.column_stack([1_700_000_000 + np.arange(ROWS), _tones()])
    np.savetxt(path, table, "%.6f", ",", header="time,west,east", comments="")


def _tones():
    rng = np.random.default_rng(0)
    waves = np.cos(np.pi * np.outer(np.arange(ROWS) + 0.5, [6, 20, 44]) / 256)
    return waves @ rng.normal(size=(3, CHANNELS)) + 0.01 * rng.normal(size=(ROWS, CHANNELS))


def provide(word, folder):
    """Makes the input that a word of a command names, unless an earlier example has."""
    path = folder / word
    if path.exists():
        return
    if word.startswith("DIR"):
        problem(folder / "DIR")
    elif word.endswith(".csv"):
        recording(path)
    elif word.endswith(".npz"):
        node_data(path)
    elif word.endswith(".key"):  # which the page copies with scp
        shutil.copy(next(folder.rglob(word)), path)
    elif word.endswith("/"):
        path.mkdir()
        for place, channel in enumerate(_tones().T):
            wavfile.write(path / f"{place}.wav", 8000, channel)
    elif word in ("TOPOLOGY", "links.txt"):
        links(path)


def shorten(path):
    """A recording that an example made."""
    rows = [line.split(",")[:CHANNELS] for line in path.read_text().splitlines()[:ROWS]]
    path.write_text("".join(",".join(row) + "\n" for row in rows))
