"""A changing scene, and the agents that follow it, on loopback sockets in this process."""

import asyncio
import itertools
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbdsbl.agents.base import DEFAULT_WAIT
from cbdsbl.agents.embedded import Bridge
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.runtime import credentials
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.protocol.keys import Security
from cbdsbl.recovery.arrays import Array, Mask, power
from cbdsbl.recovery.metrics import nmse
from cbdsbl.simulation.scenes import Scene, draw_scene, observe

RADIOS, CHANNELS, SAMPLES, FRAME_RATE = 6, 64, 14, 20
FRAME_BYTES = 8 * SAMPLES * RADIOS  # of every y, as complex numbers in single precision
_OCCUPIED, _SNR = 6, 30
_MOVE_EVERY, _JUMP_EVERY = 30, 300  # frames until one transmitter moves, and until all do
_NOISE_VAR = _OCCUPIED / SAMPLES / 10 ** (_SNR / 10)
_ANY_PORT = "tcp://127.0.0.1:*"


class Answered(NamedTuple):
    """One frame, as all the radios answered it."""

    occupied: Mask  # the truth
    found: Mask  # by most radios
    power: Array  # recovered in each channel, in the mean over the radios
    error: float  # the mean NMSE
    seconds: float  # until the last radio had its answer
    bytes: int  # between nodes and bridges since the start


async def follow(seed: int, frames: int | None, show: Callable[[Answered], None]) -> None:
    """Play so many frames, or play until cancelled."""
    scenes = _scenes(np.random.default_rng(seed))
    first = next(scenes)
    async with _network(first.phi[0], seed) as radios:
        for frame, scene in enumerate(itertools.islice(itertools.chain([first], scenes), frames)):
            began = time.perf_counter()
            heard = zip(radios, scene.y[0, ..., 0], strict=True)
            answers = await asyncio.gather(*(radio.submit(frame, y.copy()) for radio, y in heard))
            seconds = time.perf_counter() - began
            show(_summary(scene, answers, seconds, sum(radio.traffic for radio in radios)))
            await asyncio.sleep(max(began + 1 / FRAME_RATE - time.perf_counter(), 0))


def _scenes(rng: np.random.Generator) -> Iterator[Scene]:
    """Each radio hears the same transmitters through its own Rayleigh fading."""

    def every_channel() -> Scene:
        return draw_scene(
            rng, nodes=RADIOS, n=CHANNELS, m=SAMPLES, k=CHANNELS, values="gaussian", is_complex=True
        )

    phi = every_channel().phi
    for frame in itertools.count():
        if frame % _JUMP_EVERY == 0:
            used = rng.choice(CHANNELS, _OCCUPIED, replace=False)
        elif frame % _MOVE_EVERY == 0:
            used[rng.integers(_OCCUPIED)] = rng.choice(np.setdiff1d(np.arange(CHANNELS), used))
        occupied = np.isin(np.arange(CHANNELS), used)
        yield observe(rng, phi, every_channel().x * occupied[:, None], _NOISE_VAR)


@asynccontextmanager
async def _network(phi: Array, seed: int) -> AsyncIterator[list[LiveNode]]:
    sites = [str(site) for site in range(RADIOS)]
    graph, settings = make_graph("er:0.6", sites, seed), Settings(mode="track")
    async with AsyncExitStack() as stack:
        out = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cbdsbl-")))
        hub = Coordinator(graph, settings, _ANY_PORT, out, Security(), DEFAULT_WAIT)
        address, coordinating = str(hub.address), asyncio.create_task(hub.driver.run())
        stack.push_async_callback(asyncio.wait, [coordinating])
        stack.callback(coordinating.cancel)
        for site in hub.machine.plan.members:
            await stack.enter_async_context(Bridge(site, _ANY_PORT, address))
        radios = [
            LiveNode(credentials(site, address), NodeData(own, noise_var=_NOISE_VAR))
            for site, own in zip(sites, phi, strict=True)
        ]
        for radio in radios:
            await stack.enter_async_context(radio)
        for radio in radios:
            await radio.wait_ready()
        yield radios


def _summary(scene: Scene, answers: list[Estimate], seconds: float, traffic: int) -> Answered:
    x = np.array([answer.x for answer in answers])
    found = np.mean([answer.support for answer in answers], axis=0) > 0.5
    error = float(nmse(x, scene.x[0, ..., 0]).mean())
    return Answered(scene.support[0, 0], found, power(x).mean(axis=0), error, seconds, traffic)
