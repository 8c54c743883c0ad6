"""Raw readings through a broker.

Four sensors share five tones of the DCT. Each publishes 64 bare numbers to Mosquitto in each of
three windows of 8 s, and node processes fill in 256 samples. Arrival times limit the NMSE, so it
varies with the machine's load.
"""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import numpy as np
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.figures import Figure, MissingInputError, Results, Row, db
from cbdsbl.problems.generated import generate_problem
from testbed.piped_cluster import DEADLINE, free_address, piped_cluster
from testbed.readings import NOISE, SAMPLES, SENSORS, error_db, tones

WINDOW, WINDOWS = 8, 3  # seconds, and how many are played
MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")


@contextmanager
def broker() -> Iterator[tuple[paho.Client, int]]:
    assert MOSQUITTO
    port = int(free_address().rpartition(":")[2])
    client = paho.Client(CallbackAPIVersion.VERSION2)
    no_delay = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    client.on_socket_open = lambda _, __, sock: cast(socket.socket, sock).setsockopt(*no_delay)
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder) / "mosquitto.conf"
        settings.write_text(
            f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
            "set_tcp_nodelay true\n"
        )
        with subprocess.Popen([MOSQUITTO, "-c", settings], stderr=subprocess.DEVNULL) as process:
            try:
                deadline = time.monotonic() + DEADLINE
                while client.socket() is None and time.monotonic() < deadline:
                    time.sleep(0.05)
                    with suppress(ConnectionRefusedError):
                        client.connect("127.0.0.1", port)
                client.loop_start()
                yield client, port
            finally:
                client.disconnect()
                client.loop_stop()
                process.terminate()


async def until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(DEADLINE):
        while not condition():
            await asyncio.sleep(0.05)


async def play(client: paho.Client, port: int, mode: str) -> tuple[Figure, Row]:
    """The sensors publish in real time, and only the nodes' clocks say when."""
    random = np.random.default_rng(0)
    signal, sensors = tones(random), range(SENSORS)
    within = np.sort(random.random((SENSORS, WINDOWS, SAMPLES // 4)))
    times = SAMPLES * (within + np.arange(WINDOWS)[:, None]).reshape(SENSORS, -1)
    values = np.array([signal(times[j])[:, j] for j in sensors])
    values = (values + NOISE * random.normal(size=values.shape)).round(3)

    heard: dict[str, list[bytes | bytearray]] = defaultdict(list)
    client.on_message = lambda _, __, message: heard[message.topic].append(message.payload)
    client.subscribe(f"{mode}/out/#", qos=1)
    async with piped_cluster(generate_problem(nodes=SENSORS, graph="complete")) as cluster:
        await cluster.hubs(f"--mode={mode}")
        url = f"mqtt://127.0.0.1:{port}/{mode}"
        for j in sensors:
            raw = "--raw", f"--window={WINDOW}", f"--samples={SAMPLES}", "--basis=dct"
            await cluster.join(
                "node", str(j), *raw, f"--input={url}/{j}", f"--output={url}/out/{j}"
            )
        await until(lambda: all(heard[f"{mode}/out/{j}/status"] for j in sensors))
        first = int(time.time()) // WINDOW + 1
        for place in times.ravel().argsort().tolist():
            due = (first + times.flat[place] / SAMPLES) * WINDOW
            time.sleep(max(due - time.time(), 0))
            client.publish(f"{mode}/{place // times.shape[1]}", str(values.flat[place]), qos=1)
        await until(lambda: all(len(heard[f"{mode}/out/{j}"]) >= WINDOWS for j in sensors))

    answers = [[json.loads(line) for line in heard[f"{mode}/out/{j}"][:WINDOWS]] for j in sensors]
    assert all([each["frame"] - first for each in own] == list(range(WINDOWS)) for own in answers)
    grid, shape = np.arange(WINDOWS * SAMPLES), (SENSORS, WINDOWS, SAMPLES)
    truth = signal(grid).T.reshape(shape)
    ours = error_db(np.array([[each["signal"] for each in own] for own in answers]), truth)
    lines = np.reshape([np.interp(grid, times[j], values[j]) for j in sensors], shape)
    plain = error_db(lines, truth)
    detail = f"{ours:.1f} dB against {plain:.1f} dB"
    name = f"Gain on interpolation, through Mosquitto, {mode}"
    row = Row(mode.capitalize(), {"The network": db(ours), "Interpolation": db(plain)})
    return Figure(name, plain - ours, " dB", least=15, detail=detail), row


def run() -> Results:
    if MOSQUITTO is None:
        raise MissingInputError("install mosquitto")
    with broker() as (client, port):
        for mode in "lockstep", "track":
            yield from asyncio.run(play(client, port, mode))
