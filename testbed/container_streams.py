"""Networks in containers that stream through a broker, and the sensors that feed them."""

import json
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any, Self

import networkx as nx
import numpy as np
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from cbdsbl.formats.problem.node_data import read_node_data
from cbdsbl.formats.topology.files import write_topology
from cbdsbl.recovery.arrays import Array
from testbed.containers import Project, wait_for
from testbed.images import ROOT, Images, run

SUPPORT = [3, 17, 40]
_NOISE = 0.01


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Sensors:
    """Publishes a frame for each site at every period, from outside, and keeps the answers."""

    def __init__(self, phi: dict[str, Array], period: float = 0.2) -> None:
        self.phi, self.period, self.port = phi, period, free_port()
        self.sent = 0  # frames, numbered from 0
        self.answers: dict[str, dict[int, dict[str, Any]]] = {site: {} for site in phi}
        self._online: set[str] = set()
        self._measuring, self._open, self._confirmed = True, True, 0
        self._thread = threading.Thread(target=self._run)
        self._client = paho.Client(CallbackAPIVersion.VERSION2, "sensors", clean_session=False)
        self._client.on_connect = lambda client, *_: client.subscribe("estimates/#", qos=1)
        self._client.on_message, self._client.on_publish = self._hear, self._confirm
        self._client.reconnect_delay_set(1, 1)

    def __enter__(self) -> Self:
        self._client.connect_async("127.0.0.1", self.port, keepalive=10)
        self._client.loop_start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._open = False
        self._thread.join()
        self._client.disconnect()
        self._client.loop_stop()

    def stop(self) -> None:
        """Measure no more. What is waiting is still sent."""
        self._measuring = False

    def wait_until_whole(self, what: str, seconds: float = 120) -> None:
        """Until a frame that is sent from now on is answered by all the sites together."""
        first = self.sent

        def whole(frame: int) -> bool:
            found = [answers.get(frame, {}) for answers in self.answers.values()]
            marks = {(each.get("status"), each.get("nodes")) for each in found}
            return marks == {("complete", len(found))}

        wait_for(lambda: any(map(whole, range(first, self.sent))), f"every site {what}", seconds)

    def _hear(self, _client: object, _data: object, message: paho.MQTTMessage) -> None:
        _, site, *status = message.topic.split("/")
        if not status:
            estimate = json.loads(message.payload) | {"heard_at": time.monotonic()}
            self.answers[site].setdefault(estimate["frame"], estimate)
        elif message.payload == b"online":
            self._online.add(site)

    def _run(self) -> None:
        """Sends nothing while a message is unconfirmed: on reconnecting, paho would reorder."""
        random, waiting = np.random.default_rng(0), list[tuple[str, str]]()
        handed = 0
        while self._open:
            time.sleep(self.period)
            # A broker keeps nothing for a site that has never subscribed.
            if self._measuring and len(self._online) == len(self.phi):
                for site, phi in self.phi.items():
                    y = phi[:, SUPPORT] @ random.uniform(1, 2, len(SUPPORT))
                    y += random.normal(0, _NOISE, len(y))
                    waiting += [(site, json.dumps({"frame": self.sent, "y": y.tolist()}))]
                self.sent += 1
            if self._client.is_connected() and self._confirmed == handed:
                for site, frame in waiting:
                    self._client.publish(f"sensors/{site}", frame, qos=1)
                handed, waiting = handed + len(waiting), []

    def _confirm(self, *_: object) -> None:
        self._confirmed += 1


def site_network(
    images: Images, folder: Path, graph: nx.Graph, *more: str, period: float = 0.2
) -> tuple[Project, Sensors]:
    """What `init` and `compose` write, with the MQTT example's broker. Nothing is started."""
    cbdsbl, net = (sys.executable, "-P", "-m", "cbdsbl"), folder / "net"
    write_topology(links := folder / "links.edgelist", graph)
    ends = "--input=mqtt://broker/sensors/{site}", "--output=mqtt://broker/estimates/{site}"
    options = "--coordinator=tcp://coordinator:7000", "--frame=64", "--m=24", *ends
    run(*cbdsbl, "init", net, "--topology", links, *options, *more)
    run(*cbdsbl, "compose", net)
    files = {site: net / "sites" / site / "data.npz" for site in graph}
    phi = {site: read_node_data(file, stream=True).phi for site, file in files.items()}
    project, sensors = Project(images, net / "compose.yaml"), Sensors(phi, period)
    settings = ROOT / "examples" / "mqtt_events" / "mosquitto.conf"
    services: dict[str, Any] = {
        "broker": {
            "image": images.named("broker"),
            "ports": [f"127.0.0.1:{sensors.port}:1883"],
            "volumes": [f"{settings}:/mosquitto/config/mosquitto.conf:ro", "/mosquitto/data"],
        }
    }
    project.override(services)
    return project, sensors
