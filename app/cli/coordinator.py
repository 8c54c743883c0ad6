"""`cbdsbl coordinator`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import networkx as nx

from cbdsbl.cli.shared import service
from cbdsbl.cli.shared.config import coordinator_config
from cbdsbl.cli.shared.options import Bind, Insecure, Keys, Out, Radius, flag, grouped, option
from cbdsbl.cli.shared.output import summarise
from cbdsbl.cli.shared.service import Metrics, on_hangup, start_metrics
from cbdsbl.cli.shared.settings import run_settings
from cbdsbl.coordinator.report import Report
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.errors import listed, log
from cbdsbl.formats.problem.folder import read_truth
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.protocol.keys import Security, load_security

_WAIT = 300.0  # seconds; people start agents by hand, one machine after another


@grouped("config", coordinator_config)
@grouped("settings", run_settings)
def coordinator(
    config: None,
    topology: Annotated[Path, option("The sites and their links.", "FILE")],
    bind: Bind,
    out: Out,
    settings: Settings,
    truth: Annotated[Path | None, option("Folder of <id>.npy to score against.", "DIR")] = None,
    radius: Radius = None,
    keys: Keys = None,
    insecure: Insecure = False,
    wait: Annotated[float, option("Seconds to wait for the agents.")] = _WAIT,
    metrics: Metrics = None,
    serve: Annotated[
        bool, flag("--serve", "Keep the network up until stopped. SIGHUP plans it again.")
    ] = False,
    quorum: Annotated[int | None, option("Start once so many nodes are there.", "N", "all")] = None,
    web: Annotated[str | None, option("Serve a live page here.", "HOST:PORT")] = None,
) -> None:
    """Hand out the plan, and collect the results. It takes no part in solving."""

    def read() -> tuple[nx.Graph, Security]:
        return read_topology(topology, radius), load_security(keys, None, insecure)

    graph, security = read()
    settings = replace(settings, serve=serve, quorum=quorum)
    true_x = read_truth(truth, list(graph)) if truth else {}
    start_metrics(metrics)

    async def work() -> Report:
        server = Coordinator(graph, settings, bind, out, security, wait)
        plan = server.machine.plan
        log.info("Listening on %s for the nodes %s", server.address, listed(plan.nodes))
        if web is not None:
            from cbdsbl.web.server import serve_page

            serve_page(web, server)
        if settings.elastic:
            on_hangup(lambda: server.reload(read))
        standby = listed(plan.standby) or "none"
        lead = "With every site there, the bridges are" if settings.elastic else "Bridges:"
        log.info("%s %s. Standby: %s", lead, listed(plan.bridges), standby)
        for warning in plan.warnings:
            log.warning("%s", warning)
        return await server.run(true_x, truth)

    if report := service.serve(work()):
        summarise(report, out)
        if serve:
            log.info("The coordinator has stopped. Its agents go on with their plan")
