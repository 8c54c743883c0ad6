"""Locating on real processes: each node plays its file, and its lines are read as they come."""

import json
import struct
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import networkx as nx
import numpy as np

from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.launcher import run_agents
from cbdsbl.errors import InputError
from cbdsbl.formats.problem.geometry import write_geometry
from cbdsbl.formats.recordings.audio import FLOAT, plain_bytes
from cbdsbl.formats.recordings.stored import pieces
from cbdsbl.formats.results.fit import POOR
from cbdsbl.locating.setup import Search
from cbdsbl.locating.sounds import Sound
from cbdsbl.locating.tally import Answer
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.messages import Overview
from cbdsbl.recovery.arrays import Array

LEFT_OUT = "left out"  # a node's line does not say why; its log does


class Cluster:
    """`deliver` gets each window's answers, in order. `faults` is as `ChannelCheck` counts them."""

    def __init__(
        self,
        sounds: Mapping[str, Sound],
        geometry: Mapping[str, Array],
        search: Search,
        deliver: Callable[[int, Mapping[str, Answer]], None],
    ) -> None:
        self._sounds, self._geometry, self._search = sounds, geometry, search
        self._deliver = deliver
        self.faults = {name: Counter[tuple[int, str]]() for name in sounds}
        self._outputs: dict[str, IO[bytes]] = {}  # of the nodes that owe a line
        self._next: dict[str, dict[str, Any]] = {}

    def run(self, graph: nx.Graph, settings: Settings) -> int:
        """Returns the bytes that passed between sites."""
        # Unlike a live array, a file loses nothing if it is waited for.
        settings = replace(settings, frame_timeout=settings.timeouts().round)
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cbdsbl-")))
            write_geometry(folder / "mics.csv", self._geometry)
            common, nodes = [f"--geometry={folder / 'mics.csv'}", *_options(self._search)], {}
            for place, (name, sound) in enumerate(self._sounds.items()):
                output = folder / f"{place}.jsonl"
                self._outputs[name] = stack.enter_context(output.open("w+b"))
                played = _as_wav(name, sound, folder / f"{place}.wav")
                nodes[name] = [*common, f"--input={played}", f"--output={output}"]
            # The map is large and the same at all, so it comes from one that lasts to the end.
            nodes[max(nodes, key=lambda name: self._sounds[name].seconds)].append("--map")
            try:
                report = run_blocking(run_agents(graph, settings, nodes, folder, self._follow))
            finally:
                self._gather(set(self._sounds))
        return int(report["bytes"])

    def _follow(self, overview: Overview) -> None:
        self._gather({a.site for a in overview.agents if a.role == "node" and a.state == "lost"})

    def _gather(self, ended: set[str]) -> None:
        """Deliver the windows on which every node has spoken that still can."""
        while True:
            for name in self._outputs.keys() - self._next.keys():
                if line := _whole_line(self._outputs[name]):
                    self._next[name] = json.loads(line)
            if not self._next or self._outputs.keys() - self._next.keys() - ended:
                return
            frame = min(line["frame"] for line in self._next.values())
            due = [n for n in self._sounds if n in self._next and self._next[n]["frame"] == frame]
            self._deliver(frame, {name: self._take(name) for name in due})

    def _take(self, name: str) -> Answer:
        line = self._next.pop(name)
        if line["frame"] + 1 >= self._sounds[name].count(self._search.window):
            del self._outputs[name]
        self.faults[name].update((channel, LEFT_OUT) for channel in line["left_out"])
        keys = ("bearing", "evidence") if self._search.area is None else ("x", "y", "evidence")
        sources = np.array([[source[key] for key in keys] for source in line["sources"]])
        evidence = None if line.get("map") is None else np.ravel(line["map"])
        return Answer(sources, line["nodes"], line["fit"] == POOR, evidence)


def _whole_line(file: IO[bytes]) -> bytes | None:
    if (line := file.readline()).endswith(b"\n"):
        return line
    file.seek(-len(line), 1)
    return None


def _options(search: Search) -> list[str]:
    options = ["--bearings"] if search.area is None else []
    for name, value in vars(search).items():
        if value is not None:
            options.append(f"--{name}={','.join(f'{each:.17g}' for each in np.ravel(value))}")
    return options


def _is_plain_wav(path: Path) -> bool:
    with suppress(ValueError):
        return plain_bytes(path) is not None
    return False


def _as_wav(name: str, sound: Sound, copy: Path) -> Path:
    """A node plays plain WAV, so any other sound is written out as that."""
    if sound.path is not None and _is_plain_wav(sound.path):
        return sound.path.absolute()
    if sound.rate % 1:
        raise InputError(
            f"Processes need a whole rate, and array {name} has {sound.rate}. Round it."
        )
    rate, block = int(sound.rate), 4 * sound.channels
    size = min(block * sound.length, 2**32 - 37)  # more is found from the file's own size
    form = struct.pack("<IHHIIHH", 16, FLOAT, sound.channels, rate, rate * block, block, 32)
    try:
        with copy.open("wb") as file:
            file.write(
                struct.pack("<4sI8s20s4sI", b"RIFF", size + 36, b"WAVEfmt ", form, b"data", size)
            )
            for start, stop in pieces(sound.length, sound.channels):
                file.write(sound.read(start, stop).astype("<f4").tobytes())
    except OSError as error:
        raise InputError(
            f"Cannot write {copy}: {error.strerror}. Set TMPDIR to a larger disk."
        ) from None
    return copy
