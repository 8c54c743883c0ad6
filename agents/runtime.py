"""Nodes and bridges on real sockets."""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cbdsbl.agents.base import DEFAULT_WAIT, Agent, log
from cbdsbl.agents.bridge.machine import BridgeMachine
from cbdsbl.agents.feeds.data_file import DataFileFeed
from cbdsbl.agents.feeds.waiting import first
from cbdsbl.agents.node.feed import Feed
from cbdsbl.agents.node.machine import NodeMachine
from cbdsbl.agents.state import SavingDriver, StateFile
from cbdsbl.errors import DiskFullError, InputError, SetupError, counted
from cbdsbl.formats.ids import check_id
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.results.files import NodeResult, read_result, worst
from cbdsbl.formats.results.fit import CAUSES
from cbdsbl.formats.storage import make_folder, write_atomically
from cbdsbl.protocol.addresses import dialable, parse_address
from cbdsbl.protocol.driver import Driver, opened_links
from cbdsbl.protocol.keys import Security, load_security
from cbdsbl.protocol.links import Links
from cbdsbl.protocol.machine import Throttle

_SAVE_EVERY = 1.0  # seconds, at least, between saves of unfinished work


@dataclass(frozen=True)
class Credentials:
    """Who an agent is, and how it joins its cluster."""

    site: str
    coordinator: str
    security: Security
    wait: float
    state: Path | None = None  # the folder
    shows_gamma: bool = False  # a node gives a summary of γ for the coordinator's live page


def credentials(
    site: object,
    coordinator: str,
    keys: str | Path | None = None,
    insecure: bool = False,
    wait: float = DEFAULT_WAIT,
    state: str | Path | None = None,
) -> Credentials:
    name, address = check_id(site), dialable(coordinator, "--coordinator")
    security = load_security(keys, name, insecure)
    security.allow(address)
    return Credentials(name, str(address), security, wait, None if state is None else Path(state))


def new_incarnation() -> int:
    return int.from_bytes(os.urandom(4))


def bridge_driver(
    who: Credentials, bind: str, advertise: str | None, host: str | None = None
) -> Driver:
    """Binds at once, so that a port in use is reported before anything else happens.

    Without `advertise`, nodes dial the bound port at `host`, if that is given.
    """
    local = parse_address(bind, "--bind")
    public = None if advertise is None else dialable(advertise, "--advertise")
    if public is None and host is None and local.is_wildcard:
        raise SetupError(
            f"Nodes cannot dial {bind}. Add --advertise tcp://HOST:{local.port or 'PORT'}, with "
            "the name or address by which other machines reach this one."
        )
    who.security.allow(public or local)
    machine = BridgeMachine(who.site, "", who.coordinator, new_incarnation(), who.wait)
    _restore(who, machine)
    with opened_links(machine.name, who.security) as links:
        bound = None
        if machine.address and not local.port:  # its nodes know the port that it had
            with suppress(SetupError):
                bound = links.bind(local._replace(port=parse_address(machine.address, "").port))
        bound = bound or links.bind(local)
    machine.address = str(public or bound._replace(host=host or bound.host))
    return agent_driver(who, machine, links)


def saved_bridge_address(who: Credentials) -> str:
    """What nodes dialled before a restart. Empty with no saved state."""
    machine = BridgeMachine(who.site, "", who.coordinator, 0, who.wait)
    _restore(who, machine)
    return machine.address


def agent_driver(who: Credentials, machine: Agent, links: Links | None = None) -> Driver:
    links = links or Links(machine.name, who.security)
    if who.state is None:
        return Driver(machine, links)
    return SavingDriver(machine, links, StateFile(who.state, machine.role, who.site))


def _restore(who: Credentials, machine: Agent) -> None:
    if who.state is not None:
        StateFile(who.state, machine.role, who.site).restore(machine)


def node_machine(
    who: Credentials, data: NodeData, feed: Feed, private: bool, require_masking: bool
) -> NodeMachine:
    machine = NodeMachine(
        who.site, data, feed, who.coordinator, new_incarnation(), private, who.wait, require_masking
    )
    machine.shows_gamma = who.shows_gamma
    _restore(who, machine)
    return machine


class AgentTask:
    """A driver that runs as a task, once, for the length of an `async with`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.driver: Driver | None = None
        self._task: asyncio.Task[None] | None = None

    async def wait_closed(self) -> None:
        if self._task is not None:
            await asyncio.shield(self._task)

    async def open(self, make_driver: Callable[[], Driver]) -> "asyncio.Task[None]":
        if self._task is not None:
            raise SetupError(f"{self.name} has been opened before. Make a new one.")
        self.driver = make_driver()
        task = self._task = asyncio.create_task(self.driver.run())
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # raised elsewhere
        try:
            await asyncio.sleep(0)  # a task that never started would not close its sockets
        except asyncio.CancelledError:
            task.cancel()
            self._task = None
            raise
        return task

    async def close(self, goodbye: Callable[[float], None]) -> None:
        assert self.driver is not None and self._task is not None
        self.driver.act(goodbye)
        try:
            await asyncio.wait([self._task])
        finally:
            self._task.cancel()


async def solve_file(
    who: Credentials, data: NodeData, out: Path, private: bool, require_masking: bool = False
) -> None:
    """Solve every frame, save, and report. When cancelled, it saves and reports what it has."""
    make_folder(out)
    path = out / f"{who.site}.npz"
    feed = DataFileFeed(who.site, data, _saved_result(path))
    machine = node_machine(who, data, feed, private, require_masking)
    driver = agent_driver(who, machine)
    finished = asyncio.Event()
    driver.on_step = lambda: finished.set() if feed.finished else None

    def save() -> bytes:
        payload = feed.result().to_bytes()
        write_atomically(path, payload)
        return payload

    def save_so_far() -> None:
        try:
            save()
        except DiskFullError as error:  # there may be room by the end
            failures.warn(str(error), time.monotonic())

    failures = Throttle()
    running = asyncio.create_task(driver.run())
    running.add_done_callback(lambda _: finished.set())
    try:
        saved, pause, hurry = 0, _SAVE_EVERY, False
        writing: asyncio.Future[None] | None = None
        try:
            while not finished.is_set():
                await first(finished.wait(), timeout=pause)
                if not finished.is_set() and saved < (saved := feed.solved):
                    began = time.monotonic()
                    writing = asyncio.get_running_loop().run_in_executor(None, save_so_far)
                    await asyncio.shield(writing)
                    pause = max(_SAVE_EVERY, 20 * (time.monotonic() - began))
        except asyncio.CancelledError:
            hurry = True
            if writing is not None:
                await writing  # an older save must not land on top of the last one
        driver.act(machine.stop)
        payload = await asyncio.to_thread(save) if feed.solved else None
        if payload is not None:
            _summarise(machine, feed, path)
        driver.act(lambda now: machine.report(payload, now, hurry))
        await running
    except DiskFullError:
        driver.act(machine.break_off)
        raise
    finally:
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running


def _saved_result(path: Path) -> NodeResult | None:
    if not path.exists():
        return None
    try:
        return read_result(path)
    except InputError as error:
        raise InputError(f"{error} Or choose another --out.") from None


def _summarise(machine: NodeMachine, feed: DataFileFeed, path: Path) -> None:
    status = worst(machine.stats.statuses) if feed.finished else "unfinished"
    level = logging.INFO if status == "complete" else logging.WARNING
    events = "".join(f", {event}" for event in sorted(machine.stats.events))
    log.log(level, "%s saved %s (%s%s)", machine.name, path, status, events)
    if (fit := machine.stats.fit).poor_frames:
        frames = f"{fit.poor_frames:,} of {counted(fit.frames, 'frame')}"
        log.warning("%s has a poor fit in %s. %s", machine.name, frames, CAUSES)
    if machine.stats.unconverged:
        log.warning(
            "%s reached the iteration limit in %d frames. Raise --max-iter or --tol",
            machine.name, machine.stats.unconverged,
        )  # fmt: skip
