"""Sites in containers.

`cbdsbl init` and `cbdsbl compose` write a keyed network in which each site has four neighbours.
Each site takes a frame a second (n = 64, m = 24) from a broker in another container, once all
the sites are online. They all share two cores, so `--frame-timeout` is 10 s. Times count from
`docker compose up`. Memory is the proportional set size. The answers are those of the first
frames, and include the ones that sites give `alone` while the first round runs.
The image is built on a minimal Debian with Python and Mosquitto, and not on the default base.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import psutil

from benchmarks.figures import Figure, MissingInputError, Results, published
from testbed import images
from testbed.container_streams import SUPPORT, site_network

SITES = 50
_PATIENCE = 240  # seconds


def run(sites: int = SITES) -> Results:
    if not images.engine_answers() or os.geteuid():
        raise MissingInputError("containers need a Docker engine on this machine, and root")
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(sites, 4, 0.2, seed=0), str)
    with images.built() as made, tempfile.TemporaryDirectory() as folder:
        project, sensors = site_network(made, Path(folder), graph, "--frame-timeout=10", period=1.0)
        with project, sensors:
            began = time.monotonic()
            project.compose("up", "--detach")
            sensors.wait_until_whole("at the start", _PATIENCE)
            whole = time.monotonic() - began
            sensors.wait_until_whole("again", _PATIENCE)
            memory = {
                name: psutil.Process(each["State"]["Pid"]).memory_full_info().pss / 1e6
                for name, each in project.containers().items()
            }
        size, base = (
            int(images.run("docker", "inspect", "--format={{.Size}}", made.named(kind))) / 1e6
            for kind in ("today", "base")
        )
    answers = [list(found.values()) for found in sensors.answers.values()]
    firsts = [found[0]["heard_at"] - began for found in answers]
    right = [each.get("support") == SUPPORT for found in answers for each in found]
    of_sites = sum(used for name, used in memory.items() if name.startswith("site-"))
    yield from published(
        Figure(f"First answer, with {sites} sites", min(firsts), " s"),
        Figure("An answer from every site", max(firsts), " s"),
        Figure("A frame that is complete at every site", whole, " s"),
        Figure("Answers with the exact support", 100 * sum(right) / len(right), "%"),
        Figure("Memory of a site, on average", of_sites / sites, " MB"),
        Figure("Memory of all, with coordinator and broker", sum(memory.values()), " MB"),
        Figure("Image", size, " MB"),
        Figure("Its base", base, " MB"),
    )


if __name__ == "__main__":  # with another number of sites, and nothing recorded
    for result in run(int(sys.argv[1])):
        if isinstance(result, Figure):
            print(result)
