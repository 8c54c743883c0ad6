"""The coordinator on a real socket, and the folder that it fills."""

import asyncio
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import networkx as nx

from cbdsbl.coordinator.factory import coordinator_for
from cbdsbl.coordinator.report import Report, build_report, note_truth
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import InputError, SetupError, log
from cbdsbl.formats.results.files import NodeResult, read_result
from cbdsbl.formats.storage import make_folder, write_atomically, write_json
from cbdsbl.protocol.addresses import parse_address
from cbdsbl.protocol.driver import Driver, opened_links
from cbdsbl.protocol.keys import Security
from cbdsbl.protocol.messages import Overview
from cbdsbl.recovery.arrays import Array


class Coordinator:
    """Plans and binds when it is made, so that bad input is refused before anyone waits."""

    def __init__(
        self,
        graph: nx.Graph,
        settings: Settings,
        bind: str,
        out: Path,
        security: Security,
        wait: float,
        complete: bool = False,
    ) -> None:
        nonce = int.from_bytes(os.urandom(4))
        self.machine = coordinator_for(graph, settings, nonce, wait, complete)
        self.machine.peer_keys = security.bundle.sites if security.bundle else None
        self.out, self._bundle = out, security.bundle
        self._plan_written = 0  # for this run
        with opened_links("The coordinator", security) as links:
            self.address = links.bind(parse_address(bind, "--bind"))
            make_folder(out)
        self.driver = Driver(self.machine, links)
        self.driver.on_step = self._store

    async def run(self, truth: Mapping[str, Array], truth_folder: Path | None = None) -> Report:
        try:
            await self.driver.run()
        except asyncio.CancelledError:
            if not (self.machine.settings.serve and self.machine.run):  # else, its usual end
                raise
        self._write_plan()
        results = self._results()
        try:
            report = build_report(self.machine, results, truth)
        except InputError:  # a bad truth must not cost the report
            write_json(self.out / "report.json", build_report(self.machine, results, {}))
            raise
        note_truth(report, truth_folder)
        write_json(self.out / "report.json", report)
        return report

    def reload(self, read: Callable[[], tuple[nx.Graph, Security]]) -> None:
        """Plan for the topology and keys that `read` gives. If they are bad, the plan stands."""

        def take(now: float) -> None:
            try:
                graph, security = read()
                bundle = security.bundle
                if bundle and self._bundle and bundle.public != self._bundle.public:
                    raise SetupError(
                        "The bundle has another key for the coordinator itself, which no site "
                        "knows. Put the old one back, and use `cbdsbl keys --update`."
                    )
                self.machine.membership.reload(graph, bundle.sites if bundle else None, now)
            except (InputError, SetupError) as error:
                log.error("The coordinator keeps its plan and keys. %s", error)
            else:
                log.info("The coordinator has read its topology again")

        self.driver.act(take)

    def overview(self) -> Overview:
        return self.machine.overview(self.driver.now)

    def _store(self) -> None:
        while self.machine.results:
            site, payload = self.machine.results.popleft()
            try:
                name = f"The result of node {site}"
                if read_result(payload, name).run not in self.machine.runs:
                    raise InputError(f"{name} belongs to another run. Restart that node.")
            except InputError as error:
                self.machine.rejected.add(site)
                log.warning("%s", error)
            else:
                write_atomically(self.out / f"{site}.npz", payload)
        if (
            self.machine.run not in (0, self._plan_written)
            and self.machine.membership.all_assigned()
        ):
            self._write_plan()

    def _write_plan(self) -> None:
        if self._plan_written != self.machine.run:
            self._plan_written = self.machine.run
            (self.out / "report.json").unlink(missing_ok=True)  # it is an earlier run's
            write_json(self.out / "plan.json", self.machine.plan.to_json())

    def _results(self) -> dict[str, NodeResult]:
        """This run's files, also those that a node or an earlier coordinator put there."""
        results = {}
        for site in self.machine.membership.sites:
            with suppress(InputError):
                result = read_result(self.out / f"{site}.npz")
                if result.run in self.machine.runs:
                    results[site] = result
        return results
