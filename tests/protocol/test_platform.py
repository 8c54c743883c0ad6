"""What agents need of the system: enough open files, and a loop that watches sockets."""

import asyncio
import resource
import socket
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from cbdsbl import BlockingNode, Bridge, Node
from cbdsbl.errors import SetupError, UnreachableError
from cbdsbl.protocol.addresses import parse_address
from support.harness import free_address

SITES = 100
DIAL_MANY = f"""
import sys
from cbdsbl.protocol.driver import Driver, opened_links
from cbdsbl.protocol.keys import Security
from cbdsbl.protocol.loop import run_blocking
from cbdsbl.protocol.machine import Dialled, Machine

class Many(Machine):
    handle, tick = None, Machine.leave

async def main():
    node = Many("node a")
    node.addresses = {{Dialled(str(site)): sys.argv[1] for site in range({SITES})}}
    with opened_links(node.name, Security()) as links:
        driver = Driver(node, links)
    await driver.run()

try:
    run_blocking(main())
except ValueError as error:
    sys.exit(str(error))
"""


def limited(soft, hard):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))}


def star(cluster, **limit):
    cluster.problem.mkdir()
    links = "".join(f"0 {site}\n" for site in range(1, SITES))
    (cluster.problem / "topology.edgelist").write_text(links)
    return cluster.coordinator(**limit)


def test_the_coordinator_raises_its_open_file_limit_for_the_plan(cluster):
    hub = star(cluster, **limited(64, 1024))
    hub.says(cluster.address)
    with ExitStack() as stack:
        for _ in range(SITES):
            caller = socket.create_connection(parse_address(cluster.address, ""), 30)
            assert stack.enter_context(caller).recv(1) == b"\xff"
    assert "open files" not in hub.log


def test_an_open_file_limit_that_cannot_be_raised_is_named(cluster):
    star(cluster, **limited(64, 64)).says("the limit is 64. Raise it with `ulimit -n`")


@pytest.mark.parametrize(("hard", "status"), [(2048, 0), (64, 1)])
def test_a_node_with_many_bridges_gets_its_sockets_or_says_why_not(cluster, hard, status):
    node = cluster.spawn([sys.executable, "-c", DIAL_MANY, cluster.address], **limited(64, hard))
    node.ends(status)
    assert ("leaves node a no socket for bridge" in node.log) == bool(status)


class ProactorLike(asyncio.SelectorEventLoop):
    add_reader = asyncio.AbstractEventLoop.add_reader
    remove_reader = asyncio.AbstractEventLoop.remove_reader


def test_a_loop_with_no_add_reader_is_explained_and_the_remedies_work():
    address = free_address()
    agents = Node("a", np.eye(3), address), Bridge("a", "127.0.0.1:*", address)

    async def enter(agent):
        async with agent:
            pass

    async def blocking():
        with BlockingNode("a", np.eye(3), address, wait=0.1) as node:
            node.recover(np.ones(3))

    with asyncio.Runner(loop_factory=ProactorLike) as runner:
        for agent in agents:
            with pytest.raises(SetupError, match=r"loop_factory=asyncio\.SelectorEventLoop"):
                runner.run(enter(agent))
        with pytest.raises(UnreachableError):  # it got as far as waiting for the coordinator
            runner.run(blocking())
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        for agent in agents:
            runner.run(enter(agent))
