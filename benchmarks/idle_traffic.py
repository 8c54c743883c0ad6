"""An idle site.

A site with no bridge, in track mode and with keys, is left without frames. Its interface's counters
are read over three minutes, from a minute after the last frame. It needs root on Linux.
"""

import asyncio
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.figures import Figure, MissingInputError, Results, Row
from testbed import release
from testbed.drift import drifting
from testbed.piped_cluster import piped_cluster, play

FRAMES = 20
SETTLE, WATCH = 60, 180  # seconds after the last frame, and seconds of counting
_REST, _SITE = "192.0.2.1", "192.0.2.2"


def _ip(*arguments: str) -> str:
    return subprocess.check_output(["ip", *arguments], text=True)


@contextmanager
def two_hosts() -> Iterator[tuple[str, str]]:
    """Two new network namespaces, joined by a cable and to nothing else."""
    prefix = f"cbdsbl-{os.urandom(4).hex()}"
    rest, site = f"{prefix}-rest", f"{prefix}-site"
    with ExitStack() as stack:
        for name in rest, site:
            _ip("netns", "add", name)
            stack.callback(_ip, "netns", "delete", name)
        _ip("-n", rest, "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", site)
        for name, address in (rest, _REST), (site, _SITE):
            _ip("-n", name, "link", "set", "eth0", "addrgenmode", "none")  # IPv6 chats by itself
            _ip("-n", name, "addr", "add", f"{address}/24", "dev", "eth0")
            for link in "lo", "eth0":
                _ip("-n", name, "link", "set", link, "up")
        yield rest, site


def _counters(namespace: str) -> list[int]:
    (link,) = json.loads(_ip("-n", namespace, "-json", "-stats", "link", "show", "eth0"))
    return [link["stats64"][way]["bytes"] for way in ("tx", "rx")]


async def idle(environment: dict[str, str] | None, *options: str) -> list[float]:
    """kB a minute that the site sends, and that it receives."""
    problem = drifting(FRAMES, every=FRAMES, changes=0, graph="complete", nodes=5, m=15)
    statuses = []
    with two_hosts() as (rest, own):
        async with piped_cluster(problem, environment) as cluster:
            await cluster.make_keys()
            cluster.address, cluster.launcher = f"tcp://{_REST}:7000", ("ip", "netns", "exec", rest)
            await cluster.hubs(*options)
            watched = next(site for site in problem.nodes if site not in cluster.plan.members)
            nodes = [await cluster.node(site) for site in problem.nodes if site != watched]
            cluster.launcher = "ip", "netns", "exec", own
            nodes.append(
                await cluster.node(watched, lambda line, _: statuses.append(line["status"]))
            )
            await play(nodes, range(FRAMES))
            await asyncio.sleep(SETTLE)
            before = _counters(own)
            await asyncio.sleep(WATCH)
            after = _counters(own)
            await play(nodes, range(FRAMES, 2 * FRAMES))
    if statuses[-1] != "complete":
        raise RuntimeError(f"The site was quiet because it lost the network: {statuses[-1]}")
    return [(end - start) / 1000 * 60 / WATCH for start, end in zip(before, after, strict=True)]


def run() -> Results:
    if not shutil.which("ip") or os.geteuid():
        raise MissingInputError("network namespaces need root and iproute2, on Linux")

    async def both(scratch: Path) -> tuple[list[float], list[float]]:
        return await asyncio.gather(idle(None, "--mode=track"), idle(release.unpack(scratch)))

    with tempfile.TemporaryDirectory() as scratch:
        now, then = asyncio.run(both(Path(scratch)))
    for name, (sent, received), most in ("track mode", now, 5), (release.COMMIT, then, None):
        detail = f"{sent:.2f} sent, and {received:.2f} received"
        yield Figure(f"Idle traffic, {name}", sent + received, " kB a minute", None, most, detail)
    yield Row("kB a minute", {"Sent": f"{now[0]:.1f}", "Received": f"{now[1]:.1f}"})
