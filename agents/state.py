"""`--state DIR`: an agent's plan, γ and counts on disk, so that it restarts with no coordinator."""

import asyncio
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cbdsbl.agents.base import Agent
from cbdsbl.errors import DamagedError, InputError, MalformedError
from cbdsbl.formats.storage import (
    check_version,
    make_folder,
    npz_bytes,
    read_npz,
    reading,
    set_aside,
    write_atomically,
)
from cbdsbl.protocol.driver import Driver
from cbdsbl.protocol.links import Links
from cbdsbl.protocol.machine import Throttle
from cbdsbl.recovery.arrays import Array

STATE_FORMAT = 1
_SAVE_EVERY = 1.0  # seconds, while the counts move
_LOOK_EVERY = 0.1  # for a new plan or a first γ, which is saved at once


class StateFile:
    def __init__(self, folder: Path, role: str, site: str) -> None:
        make_folder(folder)
        self.path = folder / f"{role}-{site}.state"
        self._written: Mapping[str, Array] = {}
        self._failures = Throttle()

    def restore(self, agent: Agent) -> None:
        if not self.path.exists():
            return
        try:
            saved = read_npz(self.path)
            with reading(self.path, "an agent's state", KeyError, TypeError, MalformedError):
                check_version(self.path, saved["version"].item(), STATE_FORMAT)
                agent.restore(saved, downtime=max(time.time() - saved["time"].item(), 0))
        except DamagedError:
            set_aside(self.path, "The agent joins through the coordinator")
        except InputError as error:
            raise InputError(f"{error} Or delete it, to join through the coordinator.") from None

    def save(self, state: Mapping[str, Array]) -> None:
        """A full disk is logged, and stops no agent."""
        moved = [k for k in state if not np.array_equal(state[k], self._written.get(k, ()))]
        if not set(moved) - {"gamma_age"}:
            return
        try:
            stamp = {"version": STATE_FORMAT, "time": time.time()}
            write_atomically(self.path, npz_bytes({**stamp, **state}))
        except InputError as error:
            self._failures.warn(str(error), time.monotonic())
        else:
            self._written = state


class SavingDriver(Driver):
    def __init__(self, agent: Agent, links: Links, file: StateFile) -> None:
        super().__init__(agent, links)
        self._agent, self._file = agent, file
        self._writing: asyncio.Future[None] | None = None

    async def run(self) -> None:
        saving = asyncio.create_task(self._keep_saving())
        try:
            await super().run()
        finally:
            saving.cancel()
            if self._writing is not None:
                await asyncio.wait([self._writing])  # it must not land on top of the last save
            self._file.save(self._agent.state(self.now))

    async def _keep_saving(self) -> None:
        milestone, saved_at = None, 0.0
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            if self._agent.milestone != milestone or self.now - saved_at >= _SAVE_EVERY:
                milestone, saved_at = self._agent.milestone, self.now
                state = self._agent.state(self.now)
                self._writing = self._loop.run_in_executor(None, self._file.save, state)
                await asyncio.shield(self._writing)
