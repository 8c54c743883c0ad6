"""A cluster of real processes whose nodes are fed through pipes."""

import asyncio
import socket
import tempfile
import time
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import orjson

from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.problems.problem import Problem
from testbed.release import COMMAND

DEADLINE = 60  # seconds, for any one answer or exit

Answer = dict[str, Any]
OnAnswer = Callable[[Answer, float], None]  # given a line's fields, and its latency in seconds


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class Piped:
    """A node process, and the frames that it owes an answer for. Its data repeats without end."""

    def __init__(self, process: Process, ys: list[bytes], on_answer: OnAnswer) -> None:
        self.process, self._ys, self._on_answer = process, ys, on_answer
        self.owed: dict[int, float] = {}  # when each was given
        self._level = asyncio.Event()
        self._level.set()
        self._reading = asyncio.create_task(self._read())

    def give(self, frames: Iterable[int]) -> None:
        assert self.process.stdin is not None
        numbers, ys = list(frames), self._ys
        lines = b"".join(b'{"frame": %d, "y": %s}\n' % (f, ys[f % len(ys)]) for f in numbers)
        self._level.clear()
        self.owed.update(dict.fromkeys(numbers, time.perf_counter()))
        self.process.stdin.write(lines)

    async def catch_up(self) -> None:
        if not self._level.is_set():
            async with asyncio.timeout(DEADLINE):
                await self._level.wait()
        if self._reading.done():
            self._reading.result()
            raise RuntimeError(f"A node ended, and left {len(self.owed)} frames unanswered")

    async def end(self, kill: bool = False) -> int:
        """Returns how many frames it left unanswered."""
        assert self.process.stdin is not None
        if kill:
            await self.catch_up()
            self.process.kill()
        self.process.stdin.close()
        await asyncio.wait_for(asyncio.gather(self._reading, self.process.wait()), DEADLINE)
        return len(self.owed)

    async def _read(self) -> None:
        assert self.process.stdout is not None
        try:
            rest = b""
            while chunk := await self.process.stdout.read(2**16):
                arrived = time.perf_counter()
                *lines, rest = (rest + chunk).split(b"\n")
                for answer in map(orjson.loads, lines):
                    self._on_answer(answer, arrived - self.owed.pop(answer["frame"]))
                if not self.owed:
                    self._level.set()
        finally:
            self._level.set()


class PipedCluster:
    """`launcher` goes before each command, as `ip netns exec NAME` does."""

    def __init__(self, folder: Path, problem: Problem, environment: dict[str, str] | None) -> None:
        self.folder, self.plan = folder, Settings().plan(problem.graph)
        self.address = free_address()
        self.launcher: Sequence[str] = ()
        self.keys: Path | None = None
        self._environment = environment
        self._processes: list[Process] = []
        self._ys = {
            site: [orjson.dumps(y.tolist()) for y in data.frames]
            for site, data in problem.nodes.items()
            if data.frames is not None
        }
        write_problem(folder, *problem)

    async def make_keys(self) -> None:
        maker = await self._start("keys", self.folder, "--out", self.folder / "keys")
        assert await maker.wait() == 0
        self.keys = self.folder / "keys"

    async def coordinator(self, *options: str) -> Process:
        files = "--topology", self.folder / "topology.edgelist", "--out", self.folder / "out"
        keys = ["--keys", str(self.keys / "coordinator.key")] if self.keys else []
        return await self._start("coordinator", "--bind", self.address, *files, *keys, *options)

    async def bridge(self, site: str, *options: str) -> Process:
        host = self.address.rpartition(":")[0]
        return await self.join("bridge", site, "--bind", f"{host}:*", *options)

    async def hubs(self, *options: str) -> list[Process]:
        """The coordinator with these options, and then every bridge of the plan."""
        first = await self.coordinator(*options)
        return [first, *[await self.bridge(site) for site in self.plan.members]]

    async def node(self, site: str, on_answer: OnAnswer = lambda *_: None) -> Piped:
        data = self.folder / "nodes" / f"{site}.npz"
        process = await self.join("node", site, "--data", data, "--input", "-")
        return Piped(process, self._ys[site], on_answer)

    async def close(self) -> None:
        for process in self._processes:
            if process.returncode is None:
                process.kill()
            await process.wait()

    async def join(self, role: str, site: str, *options: str | Path) -> Process:
        keys = ["--keys", str(self.keys / "sites" / f"{site}.key")] if self.keys else []
        return await self._start(role, "--id", site, "--coordinator", self.address, *keys, *options)

    async def _start(self, *arguments: str | Path) -> Process:
        process = await asyncio.create_subprocess_exec(
            *self.launcher, *COMMAND, *arguments,
            stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=self._environment,
        )  # fmt: skip
        self._processes.append(process)
        return process


@asynccontextmanager
async def piped_cluster(
    problem: Problem, environment: dict[str, str] | None = None
) -> AsyncIterator[PipedCluster]:
    """No process is left, however the block ends."""
    with tempfile.TemporaryDirectory() as scratch:
        cluster = PipedCluster(Path(scratch), problem, environment)
        try:
            yield cluster
        finally:
            await cluster.close()


async def play(nodes: Iterable[Piped], frames: Sequence[int], burst: int = 1) -> None:
    """Give all nodes `burst` frames at a time, each burst as soon as the last is answered."""
    nodes = list(nodes)
    for start in range(0, len(frames), burst):
        for node in nodes:
            node.give(frames[start : start + burst])
        for node in nodes:
            await node.catch_up()
