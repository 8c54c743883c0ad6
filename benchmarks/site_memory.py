"""The memory of a network of four sites.

One `cbdsbl init` writes a keyed ring with frames of 256 samples and 64 measurements. Its five
processes serve metrics, and answer 100 frames each through Mosquitto on loopback, which is not
counted. RSS counts a shared library in every process, as on five machines; PSS counts it once.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.figures import Figure, MissingInputError, Results, published
from cbdsbl.formats.problem.node_data import read_node_data

SITES, FRAMES = "abcd", 100
COMMAND = [sys.executable, "-P", "-m", "cbdsbl"]
METRICS = "--metrics=127.0.0.1:0"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The network did not answer.")
        time.sleep(0.005)


@contextmanager
def running(*command: str) -> Iterator[psutil.Process]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()


def stream(net: Path, port: int) -> None:
    """Returns once every frame is answered. The support moves, so that the bridges have work."""
    heard: list[str] = []
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: heard.append(message.topic)
    client.connect("127.0.0.1", port)
    client.subscribe("out/#", qos=1)
    client.loop_start()
    until(lambda: len(heard) >= len(SITES))  # each says that it is online
    phi = {site: read_node_data(net / "sites" / site / "data.npz", True).phi for site in SITES}
    random = np.random.default_rng(0)
    for frame in range(FRAMES):
        support = np.random.default_rng(frame // 10).choice(256, 10, replace=False)
        wanted = len(heard) + len(SITES)
        for site in SITES:
            y = phi[site][:, support] @ random.normal(size=10) + 0.01 * random.normal(size=64)
            client.publish(f"in/{site}", json.dumps({"frame": frame, "y": y.tolist()}), qos=1)
        until(lambda: len(heard) >= wanted)  # noqa: B023 (it is called at once)
    client.disconnect()
    client.loop_stop()


def run() -> Results:
    if not (broker := shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")):
        raise MissingInputError("Install Mosquitto.")
    with ExitStack() as stack:
        folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
        (folder / "links.txt").write_text("a b\nb c\nc d\nd a\n")
        stack.enter_context(running(broker, "-p", str(port)))  # which is for loopback only
        net, url = folder / "net", f"mqtt://127.0.0.1:{port}"
        options = [f"--topology={folder}/links.txt", f"--coordinator=tcp://127.0.0.1:{free_port()}"]
        options += [f"--input={url}/in/{{site}}", f"--output={url}/out/{{site}}"]
        subprocess.run([*COMMAND, "init", str(net), *options], check=True, capture_output=True)
        commands = [["site", f"{net}/sites/{site}"] for site in SITES]
        commands.append(["coordinator", f"--config={net}/coordinator"])
        processes = [stack.enter_context(running(*COMMAND, *each, METRICS)) for each in commands]
        stream(net, port)
        count = sum(1 + len(each.children(recursive=True)) for each in processes)
        memory = [each.memory_full_info() for each in processes]
    yield from published(
        Figure("Processes", count, "", most=5),
        Figure("All of them, RSS", sum(each.rss for each in memory) / 1e6, " MB", most=380),
        Figure("All of them, PSS", sum(each.pss for each in memory) / 1e6, " MB"),
        Figure("The largest site, RSS", max(each.rss for each in memory[:-1]) / 1e6, " MB"),
    )
