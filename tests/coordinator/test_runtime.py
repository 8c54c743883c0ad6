"""What the coordinator makes of the results that it is sent."""

import asyncio

import pytest

from cbdsbl.agents.feeds.data_file import DataFileFeed
from cbdsbl.agents.runtime import bridge_driver, credentials, solve_file
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.results.files import NodeResult
from cbdsbl.problems.generated import generate_problem
from cbdsbl.protocol.keys import Security

ANY_PORT = "tcp://127.0.0.1:*"


@pytest.mark.parametrize("fault", ["unreadable", "of another run"])
def test_a_rejected_result_is_not_complete(tmp_path, monkeypatch, fault):
    problem, to_bytes, start = (
        generate_problem(nodes=2, m=20),
        NodeResult.to_bytes,
        DataFileFeed.start,
    )
    if fault == "unreadable":
        monkeypatch.setattr(
            NodeResult, "to_bytes", lambda r: b"?" if r.site == "1" else to_bytes(r)
        )
    else:
        monkeypatch.setattr(DataFileFeed, "start", lambda f, run: start(f, run + int(f.site)))

    async def run():
        settings = Settings(redundancy=0)
        hub = Coordinator(problem.graph, settings, ANY_PORT, tmp_path / "out", Security(), 30)
        who = {site: credentials(site, str(hub.address)) for site in problem.nodes}
        bridges = [bridge_driver(who[s], ANY_PORT, None).run() for s in hub.machine.plan.members]
        nodes = [solve_file(who[s], data, tmp_path, False) for s, data in problem.nodes.items()]
        return (await asyncio.gather(hub.run({}), *bridges, *nodes))[0]

    report = asyncio.run(asyncio.wait_for(run(), 60))
    assert report["status"] == "degraded"
    assert [node["status"] for node in report["nodes"].values()] == ["complete", "rejected"]
