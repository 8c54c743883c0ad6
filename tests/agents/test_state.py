import asyncio

import numpy as np
import pytest

from cbdsbl import Bridge, InputError, Node
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import MODES, Settings
from cbdsbl.formats.storage import npz_bytes, read_npz
from cbdsbl.problems.generated import generate_problem
from cbdsbl.protocol.keys import Security

ANY_PORT = "tcp://127.0.0.1:*"
PROBLEM = generate_problem(nodes=3, n=20, m=10, k=2, graph="complete")


def node(site, address, folder, columns=20):
    """It learns its noise, so that a cold start takes longer than a warm one."""
    data = PROBLEM.nodes[site]
    return Node(site, data.phi[:, :columns], address, state=folder)


async def solve(address, folder, frames):
    """With new agents. Returns node 0's estimates."""

    async def work(site):
        async with node(site, address, folder) as own:
            await own.wait_ready()
            await everyone.wait()
            found = [await own.recover(PROBLEM.nodes[site].y, frame) for frame in frames]
            await everyone.wait()
            return found

    everyone = asyncio.Barrier(3)
    async with asyncio.timeout(60), Bridge("0", ANY_PORT, address, state=folder):
        return (await asyncio.gather(*map(work, "012")))[0]


async def first_life(folder, mode="lockstep"):
    settings = Settings(mode=mode, serve=True)
    server = Coordinator(PROBLEM.graph, settings, ANY_PORT, folder / "out", Security(), 60)
    serving = asyncio.create_task(server.run({}))
    found = await solve(str(server.address), folder, range(3))
    serving.cancel()
    assert (await serving)["nodes"]["0"]["frames"]["complete"] == 3
    return str(server.address), found


@pytest.mark.parametrize("mode", MODES)
def test_agents_restart_with_their_gamma_and_counts_and_no_coordinator(tmp_path, mode):
    address, before = asyncio.run(first_life(tmp_path, mode))
    after = asyncio.run(solve(address, tmp_path, range(3, 5)))
    assert [(each.status, each.nodes) for each in after] == [("complete", 3)] * 2
    assert after[0].exchanges < before[0].exchanges
    assert np.array_equal(after[0].support, before[-1].support)
    assert '[["complete", 5]]' in read_npz(tmp_path / "node-0.state")["counts"].item()


def test_a_state_that_cannot_be_used_is_set_aside_or_named(tmp_path, caplog):
    address, _ = asyncio.run(first_life(tmp_path))
    node("0", address, tmp_path, columns=19)
    assert "for another n" in caplog.text
    path = tmp_path / "node-0.state"
    whole, saved = path.read_bytes(), read_npz(path)
    for damaged in (
        whole[: len(whole) // 2],
        b"",
        npz_bytes(saved | {"plan": saved["plan"][:-3]}),
        npz_bytes({"x": np.zeros(1)}),
    ):
        path.write_bytes(damaged)
        node("0", address, tmp_path)
        assert not path.exists() and (tmp_path / "node-0.state.damaged").read_bytes() == damaged
    assert caplog.text.count("node-0.state is damaged") == 4
    path.write_bytes(newer := npz_bytes(saved | {"version": 2}))
    with pytest.raises(InputError, match=r"node-0.state.*Upgrade.*delete it"):
        node("0", address, tmp_path)
    assert path.read_bytes() == newer
