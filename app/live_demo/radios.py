"""A changing scene, and the agents that follow it, on loopback sockets in this process."""

import asyncio
import itertools
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbdsbl.agents.base import DEFAULT_WAIT
from cbdsbl.agents.embedded import Bridge
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.runtime import credentials
from cbdsbl.api import solve_centralized
from cbdsbl.coordinator.graphs import make_graph
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.protocol.keys import Security
from cbdsbl.recovery.arrays import Array, Mask, power
from cbdsbl.recovery.metrics import nmse
from cbdsbl.simulation.band import RADIOS, SAMPLES, SHOWN, SNAPSHOTS, TRANSMITTERS, Band
from cbdsbl.simulation.scenes import Scene

FRAME_RATE = 10
FRAME_BYTES = 2 * RADIOS * SAMPLES * SNAPSHOTS  # of every y, with 8 bits for each part
_MOVE_EVERY, _JUMP_EVERY = 30, 300  # frames until one transmitter moves, and until all do
_ANY_PORT = "tcp://127.0.0.1:*"


class Answered(NamedTuple):
    """One frame, as the shown radio answered it."""

    occupied: Mask  # the truth
    hidden: int  # the channel that it cannot hear
    found: Mask  # in the network
    alone: Mask  # by the same solver, from its own snapshots
    power: Array  # recovered in each channel, over the noise
    error: float  # the mean NMSE of all radios
    seconds: float  # until the last radio had its answer
    bytes: int  # between nodes and bridges since the start


async def follow(seed: int, frames: int | None, show: Callable[[Answered], None]) -> None:
    """Play so many frames, or play until cancelled."""
    rng = np.random.default_rng(seed)
    band = Band.draw(rng)
    async with _network(band.phi, seed) as radios:
        for frame in itertools.islice(itertools.count(), frames):
            due = time.perf_counter() + 1 / FRAME_RATE
            if frame and frame % _MOVE_EVERY == 0:
                band = band.retuned(rng, 1 if frame % _JUMP_EVERY else TRANSMITTERS)
            scene = band.frame(rng)
            began = time.perf_counter()
            heard = zip(radios, scene.y[0], strict=True)
            answers = await asyncio.gather(*(radio.submit(frame, y) for radio, y in heard))
            seconds = time.perf_counter() - began
            show(_summary(band, scene, answers, seconds, sum(radio.traffic for radio in radios)))
            await asyncio.sleep(max(due - time.perf_counter(), 0))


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
            LiveNode(credentials(site, address), NodeData(own))
            for site, own in zip(sites, phi, strict=True)
        ]
        for radio in radios:
            await stack.enter_async_context(radio)
        for radio in radios:
            await radio.wait_ready()
        yield radios


def _summary(
    band: Band, scene: Scene, answers: list[Estimate], seconds: float, traffic: int
) -> Answered:
    x, shown = np.array([answer.x for answer in answers]), answers[SHOWN]
    error = float(nmse(x.reshape(RADIOS, -1), scene.x.reshape(RADIOS, -1)).mean())
    alone = solve_centralized(band.phi[SHOWN], [scene.y[0, SHOWN]]).support[0]
    heard = power(shown.x).mean(axis=-1)
    return Answered(
        band.occupied, band.hidden, shown.support, alone, heard, error, seconds, traffic
    )
