"""Nodes and bridges inside the caller's event loop, on real sockets."""

import asyncio
import json
import logging
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import networkx as nx
import numpy as np
import psutil
import pytest

import cbdsbl
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.feeds.stream_runner import Source, StreamRunner
from cbdsbl.agents.node import models as node_module
from cbdsbl.agents.runtime import credentials
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.problem.node_data import NodeData
from cbdsbl.formats.streams.payloads import WholeFrames
from cbdsbl.protocol.driver import observer
from cbdsbl.protocol.keys import Security
from support.harness import DEADLINE, free_address

ROOT, ANY_PORT = Path(__file__).parents[2], "tcp://127.0.0.1:*"
PHI = np.random.default_rng(0).normal(size=(3, 12, 30))


def y_of(node, index):
    return 2 * PHI[node][:, index]


def run(work):
    return asyncio.run(asyncio.wait_for(work, DEADLINE))


def embedded_node(j, address):
    return cbdsbl.Node(j, PHI[j], address, noise_var=1e-6)


def live_node(j, address):
    return LiveNode(credentials(j, address), NodeData(PHI[j], noise_var=1e-6))


@asynccontextmanager
async def network(folder, count=3, make_node=embedded_node, address=ANY_PORT, **settings):
    graph = nx.complete_graph(map(str, range(count)))
    chosen = Settings(bridges=["0"], redundancy=0, **settings)
    hub = Coordinator(graph, chosen, address, folder, Security(), DEADLINE)
    address, coordinating = str(hub.address), asyncio.create_task(hub.run({}))
    async with cbdsbl.Bridge(0, ANY_PORT, address) as bridge:
        async with AsyncExitStack() as stack:
            nodes = [make_node(j, address) for j in range(count)]
            yield [await stack.enter_async_context(node) for node in nodes]
        await bridge.wait_closed()
    await coordinating


async def together(nodes, index, frame=None):
    return await asyncio.gather(*(n.recover(y_of(j, index), frame) for j, n in enumerate(nodes)))


def assert_found(estimates, index, status="complete"):
    for estimate in estimates:
        np.testing.assert_allclose(estimate.x, 2 * np.eye(30)[index], atol=1e-3)
        assert estimate.status == status


def test_frames_are_solved_and_nothing_is_left_behind(tmp_path):
    def surroundings():
        loggers = logging.getLogger(), logging.getLogger("cbdsbl")
        return signal.getsignal(signal.SIGTERM), [
            (each.level, [*each.handlers]) for each in loggers
        ]

    async def main():
        before = surroundings()
        async with network(tmp_path) as nodes:
            for frame, index in enumerate([4, 4, 17]):
                assert_found(estimates := await together(nodes, index), index)
                assert [(each.frame, each.nodes) for each in estimates] == [(frame, 3)] * 3
            assert surroundings() == before
        assert len(asyncio.all_tasks()) <= 2  # this one, and its deadline

    run(main())
    files = psutil.Process().num_fds()
    run(main())
    assert psutil.Process().num_fds() <= files
    assert json.loads((tmp_path / "report.json").read_text())["status"] == "complete"


def test_a_node_without_input_holds_nobody_up_and_rejoins(tmp_path):
    async def main():
        async with network(tmp_path, frame_timeout=0.5) as nodes:
            await together(nodes, 3, frame=1_000)
            assert_found(two := await together(nodes[:2], 5, frame=1_001), 5, "degraded")
            assert two[0].nodes == 2
            assert_found([await nodes[2].recover(y_of(2, 5), 1_001)], 5, "late")
            assert_found(await together(nodes, 6, frame=1_002), 6)

    run(main())


@pytest.mark.parametrize("restarted", [False, True])
def test_a_node_that_missed_a_frame_is_awaited_for_the_next(tmp_path, restarted):
    async def main():
        address = free_address()
        gathered = network(tmp_path, address=address, frame_timeout=4)
        async with gathered as nodes, AsyncExitStack() as stack:
            await together(nodes, 3, frame=1)
            if restarted:
                await nodes[2].__aexit__()
            await together(nodes[:2], 4, frame=2)
            if restarted:
                drivers = []
                observer.set(drivers.append)
                fresh = embedded_node(2, address)
                nodes[2] = await stack.enter_async_context(fresh)
                await fresh.wait_ready()
                while not drivers[0].machine.stats.received:  # until its bridge has heard of it
                    await asyncio.sleep(0.01)
            early = asyncio.create_task(together(nodes[:2], 5, frame=3))
            await asyncio.wait([early], timeout=0.1)
            assert_found([await nodes[2].recover(y_of(2, 5), 3), *await early], 5)

    run(main())


def test_cancelling_and_bad_frames_keep_the_nodes_in_step(tmp_path):
    async def main():
        async with network(tmp_path) as nodes:
            await together(nodes, 1)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(nodes[2].recover(y_of(2, 2)), 0.01)
            assert_found(await together(nodes[:2], 2), 2)
            for node in nodes:
                with pytest.raises(cbdsbl.InputError, match="frame 2: y has shape"):
                    await node.recover([1, 2])
            with pytest.raises(cbdsbl.InputError, match="must rise"):
                await nodes[0].recover(y_of(0, 1), frame=1)
            with pytest.raises(cbdsbl.InputError, match="whole number"):
                await nodes[0].recover(y_of(0, 1), frame=20.5)
            assert_found(await together(nodes, 9), 9)
        with pytest.raises(cbdsbl.SetupError, match="not open"):
            await nodes[0].recover(y_of(0, 1))

    run(main())


def test_a_long_solve_leaves_the_loop_free(tmp_path, monkeypatch):
    loop_ran, make_learner = threading.Event(), node_module.make_learner

    async def main():
        loop = asyncio.get_running_loop()

        def needs_the_loop(*arguments):
            loop.call_soon_threadsafe(loop_ran.set)
            assert loop_ran.wait(DEADLINE / 2)
            return make_learner(*arguments)

        monkeypatch.setattr(node_module, "make_learner", needs_the_loop)
        async with network(tmp_path, count=1, max_iter=3) as (node,):
            estimate = await node.recover(np.outer(y_of(0, 4), np.ones(20_000)))
        assert estimate.gamma.argmax() == 4

    run(main())


def test_nodes_and_bridges_show_only_their_documented_names():
    node, bridge = embedded_node(0, free_address()), cbdsbl.Bridge(0, ANY_PORT, free_address())
    shown = [{name for name in dir(each) if name[0] != "_"} for each in (node, bridge)]
    assert shown == [{"mode", "recover", "skip", "wait_closed", "wait_ready"}, {"wait_closed"}]


def test_a_missing_coordinator_is_raised_from_recover():
    address = free_address()
    with cbdsbl.BlockingNode("a", PHI[0], address, wait=0.2) as node:  # noqa: SIM117
        with pytest.raises(cbdsbl.UnreachableError, match=address):
            node.recover(y_of(0, 1))


def test_blocking_nodes(cluster):
    cluster.problem.mkdir()
    (cluster.problem / "topology.edgelist").write_text("0 1\n")
    hubs = cluster.coordinator("--bridges=0", "--redundancy=0"), cluster.bridge("0")

    def gateway(j):
        with cbdsbl.BlockingNode(j, PHI[j], cluster.address, noise_var=1e-6) as node:
            return node.recover(y_of(j, 8), timestamp=f"noon at {j}")

    with ThreadPoolExecutor() as pool:
        assert_found(estimates := list(pool.map(gateway, range(2))), 8)
    assert [each.timestamp for each in estimates] == ["noon at 0", "noon at 1"]
    for hub in hubs:
        hub.ends()


@pytest.mark.parametrize("live", [True, False])
def test_a_flood_is_dropped_with_notice_if_live_and_else_slowed(tmp_path, monkeypatch, live):
    monkeypatch.setattr("cbdsbl.agents.feeds.stream_runner.BACKLOG", 8)
    frames, lines = 8 + 20, []

    async def flood():
        for frame in range(frames):
            yield json.dumps(
                {"frame": frame, "y": y_of(0, 2).tolist(), "timestamp": -frame}
            ).encode()

    async def send(batch):
        lines.extend(map(json.loads, batch))

    async def main():
        async with network(tmp_path, count=1, make_node=live_node) as (node,):
            source = Source(flood())
            source.live = live
            await StreamRunner(node, source, WholeFrames(), send).run()

    run(main())
    statuses = [line["status"] for line in lines]
    assert [line["frame"] for line in lines] == list(range(frames))
    assert [line["timestamp"] for line in lines] == list(range(0, -frames, -1))
    assert statuses == ["skipped"] * 20 * live + ["complete"] * (frames - 20 * live)
    counted = json.loads((tmp_path / "report.json").read_text())["nodes"]["0"]["frames"]
    assert counted.get("skipped", 0) == 20 * live


def python(*arguments, **options):
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, text=True, timeout=DEADLINE, **options)


def test_the_example_runs():
    printed = python(ROOT / "examples/embedded_gateway.py")
    assert printed.count("frame 10: busy channels [7, 31], good") == 3
    assert len(re.findall(r"frame 2\d: busy channels \[31\], good", printed)) == 3


def test_the_guides_first_estimate(cluster):
    page = (ROOT / "docs/streams.md").read_text().replace("tcp://127.0.0.1:7000", cluster.address)
    shell, code = (re.search(rf"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("sh", "python"))
    assert len(code.splitlines()) < 20
    cluster.problem.mkdir()
    (cluster.problem / "topology.edgelist").write_text(re.search(r'echo "(.*)"', shell)[1])
    mode = re.search(r"--mode \w+", shell)[0].split()
    coordinator = cluster.coordinator(*mode, "--frame-timeout", 60)  # for a crowded machine
    assert sorted(python("-c", code).splitlines()) == ["a complete [ 7 31]", "b complete [ 7 31]"]
    coordinator.ends()
