"""Real node processes that are played their arrays' sound, as from arecord or from files."""

import asyncio
import os
import sys
import tempfile
import time
import wave
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import combinations, count
from pathlib import Path

import networkx as nx
import numpy as np
import orjson

from cbdsbl.coordinator.settings import Settings
from cbdsbl.recovery.arrays import ONE_THREAD, Array
from testbed.piped_cluster import DEADLINE, Answer, free_address
from testbed.release import COMMAND
from testbed.talkers import BOARDS, RATE

PERIOD = 0.125  # seconds of sound in each of arecord's writes, by default
_WRONG_CLOCK = (
    "import runpy, time; true = time.time; time.time = lambda: true() + {}; "
    "runpy.run_module('cbdsbl', run_name='__main__')"
)


def pcm(sound: Array) -> bytes:
    return np.round(sound * 2**15).astype("<i2").tobytes()


def write_wav(path: Path, sound: Array, rate: int = RATE) -> None:
    with wave.open(str(path), "wb") as file:
        file.setparams((sound.shape[1], 2, rate, 0, "NONE", ""))
        file.writeframes(pcm(sound))


def write_geometry(path: Path, boards: Mapping[str, Array] = BOARDS) -> None:
    rows = [f"{name},{x},{y},{z}\n" for name, board in boards.items() for x, y, z in board]
    path.write_text("".join(["array,x,y,z\n", *rows]))


async def play(process: Process, sound: Array, drift: float = 0) -> None:
    """Without end, in step with the wall clock, so that all who play it hear the same moment.

    The sound card is slow by the share `drift`.
    """
    assert process.stdin is not None
    began, size = time.time() + PERIOD * np.random.default_rng().random(), round(PERIOD * RATE)
    with suppress(ConnectionError):
        for place in count():
            start = began + place * PERIOD * (1 + drift)
            await asyncio.sleep(start + PERIOD - time.time())
            samples = round(start * RATE) % len(sound) + np.arange(size)
            process.stdin.write(pcm(sound.take(samples, axis=0, mode="wrap")))
            await process.stdin.drain()


class Arrays:
    """All sites are linked. `answers` has each node's lines, and when each `arrived`."""

    def __init__(self, folder: Path, sites: list[str], environment: Mapping[str, str]) -> None:
        self.folder, self.address, self.sites = folder, free_address(), sites
        self.plan = Settings().plan(nx.complete_graph(sites))
        self.processes: dict[str, Process] = {}  # as "node a"
        self.answers: dict[str, list[Answer]] = {site: [] for site in sites}
        self.keys: Path | None = None
        self._environment = {**environment, **ONE_THREAD}
        self._clock_errors: dict[str, float] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        write_geometry(folder / "mics.csv", {site: BOARDS[site] for site in sites})
        (folder / "links.txt").write_text("".join(f"{a} {b}\n" for a, b in combinations(sites, 2)))

    async def hubs(self, *options: str) -> None:
        """The coordinator with these options, and the plan's bridges."""
        keys = [f"--keys={self.keys}/coordinator.key"] if self.keys else []
        files = "--topology=links.txt", "--out=out", f"--bind={self.address}"
        await self.start("coordinator", *files, *keys, *options)
        for site in self.plan.members:
            await self._join("bridge", site, "--bind=tcp://127.0.0.1:*")

    async def node(self, site: str, *options: str, clock_error: float = 0) -> Process:
        """Its wall clock is `clock_error` seconds ahead."""
        self._clock_errors[f"node {site}"] = clock_error
        process = await self._join("node", site, "--geometry=mics.csv", *options)
        self._tasks[f"read {site}"] = asyncio.create_task(self._read(process, site))
        return process

    def play(self, site: str, sound: Array, drift: float = 0) -> None:
        playing = play(self.processes[f"node {site}"], sound, drift)
        self._tasks[f"play {site}"] = asyncio.create_task(playing)

    async def end(self, site: str) -> int:
        """End a node's input, and wait for its last line. Returns its exit status."""
        if playing := self._tasks.get(f"play {site}"):
            playing.cancel()
        process = self.processes[f"node {site}"]
        assert process.stdin is not None
        process.stdin.close()
        await asyncio.wait_for(self._tasks[f"read {site}"], DEADLINE)
        return await asyncio.wait_for(process.wait(), DEADLINE)

    async def until(self, condition: Callable[[], object]) -> None:
        async with asyncio.timeout(DEADLINE):
            while not condition():
                await asyncio.sleep(0.02)

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    async def start(self, name: str, *options: str) -> Process:
        """The name's first word is the command."""
        error = self._clock_errors.get(name)
        command = (sys.executable, "-P", "-c", _WRONG_CLOCK.format(error)) if error else COMMAND
        with (self.folder / f"{name}.log").open("ab") as log:
            process = self.processes[name] = await asyncio.create_subprocess_exec(
                *command, name.split()[0], *options, limit=2**24,
                start_new_session=True,  # so that the scheduler gives each site its own share
                stdin=PIPE, stdout=PIPE, stderr=log, cwd=self.folder, env=self._environment,
            )  # fmt: skip
        return process

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        for process in self.processes.values():
            if process.returncode is None:
                process.kill()
            await process.wait()

    async def _join(self, role: str, site: str, *options: str) -> Process:
        keys = [f"--keys={self.keys}/sites/{site}.key"] if self.keys else []
        joining = f"--id={site}", f"--coordinator={self.address}"
        return await self.start(f"{role} {site}", *joining, *keys, *options)

    async def _read(self, process: Process, site: str) -> None:
        assert process.stdout is not None
        async for line in process.stdout:
            self.answers[site].append(orjson.loads(line) | {"arrived": time.time()})


@asynccontextmanager
async def arrays(sites: str = "abcd") -> AsyncIterator[Arrays]:
    """No process is left, however the block ends."""
    with tempfile.TemporaryDirectory() as scratch:
        network = Arrays(Path(scratch), list(sites), os.environ)
        try:
            yield network
        finally:
            await network.close()
