"""A served network as an operator runs it: a host for each site, keys, Mosquitto and sensors."""

import getpass
import itertools
import json
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from typing import NamedTuple

from paho.mqtt import client as paho

from cbdsbl.cli.keys import keys
from cbdsbl.formats.problem.folder import write_problem
from cbdsbl.protocol.keys import bundle_path, read_bundle
from support.harness import COMMAND, DEADLINE, until
from support.mosquitto import PROGRAM
from testbed.track_scenes import tracking_scene

FRAME_RATE = 5
_SCENE_FRAMES = 100
# Takes a client's two keys, then an address and its key for each server. Prints who let it in.
_TRY_KEY = """
import sys, zmq
from zmq.utils.monitor import recv_monitor_message
public, secret, *servers = (text.encode() for text in sys.argv[1:])
for address, key in zip(servers[::2], servers[1::2]):
    with zmq.Context.instance().socket(zmq.DEALER) as sock:
        sock.curve_publickey, sock.curve_secretkey, sock.curve_serverkey = public, secret, key
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        with sock.get_monitor_socket(events) as monitor:
            sock.connect(address.decode())
            if recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                print(address.decode())
            sock.disable_monitor()
"""


class Answer(NamedTuple):
    at: float
    estimate: dict


class ServedNetwork:
    def __init__(self, cluster, hosts, mode, nodes):
        self.cluster, self.hosts, self.mode, self.folder = cluster, hosts, mode, cluster.folder
        # The support jumps every two seconds, so a tracking node has to use the network.
        self.problem = tracking_scene(
            "jumps", _SCENE_FRAMES, nodes=nodes, n=40, m=16, k=5, jump_every=2 * FRAME_RATE
        )
        write_problem(cluster.problem, *self.problem)
        self.topology, self.keys = self.folder / "links.edgelist", self.folder / "keys"
        self.hub = f"tcp://{hosts.addresses['hub']}:7000"
        self.running = {}  # by role and site
        self.lives = defaultdict(list)  # of each site's node: [start, end]
        self.sent = defaultdict(dict)  # by site and frame: when
        self.answers = defaultdict(lambda: defaultdict(list))  # by site and frame
        self._online, self._quiet, self._client = set(), threading.Event(), None
        self._sensors = threading.Thread(target=self._publish)

    def start_broker(self):
        """The test has no address on the switch, so it comes in by a Unix socket."""
        door, subscribed = self.folder / "mqtt", threading.Event()
        lines = [f"user {getpass.getuser()}", "allow_anonymous true", "set_tcp_nodelay true"]
        lines += [f"listener 1883 {self.hosts.addresses['broker']}", f"listener 0 {door}"]
        (settings := self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        command = [*self.hosts.inside("broker"), PROGRAM, "-c", settings]
        self.cluster.spawn(command, "broker").says(" running")
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, transport="unix")
        client.on_message = lambda _, __, message: self._take(message)
        client.on_subscribe = lambda *_: subscribed.set()
        client.connect(str(door))
        client.loop_start()
        client.subscribe("estimates/#", qos=1)
        until(subscribed.is_set, "a subscription")
        self._sensors.start()

    def set_sites(self, sites, rotate=None):
        """Link them all, fit the keys, and tell the coordinator if it is running."""
        self.topology.write_text("".join(f"{a} {b}\n" for a, b in itertools.combinations(sites, 2)))
        keys(self.topology, self.keys, update=self.keys.exists(), rotate=rotate)
        if hub := self.running.get(("coordinator", "hub")):
            hub.send_signal(signal.SIGHUP)

    def bundle(self, site):
        return read_bundle(bundle_path(self.keys, site))

    def start(self, role, site):
        if role == "coordinator":
            options = ["--topology", self.topology, "--bind", self.hub, "--out", self.cluster.out]
            options += ["--serve", "--quorum", 3, "--mode", self.mode]
        else:
            options = ["--id", site, "--coordinator", self.hub, "--state", self.folder / site]
        if role == "bridge":
            options += ["--bind", self._bridge_address(site)]
        elif role == "node":
            broker = f"mqtt://{self.hosts.addresses['broker']}"
            options += ["--data", self.cluster.problem / "nodes" / f"{site}.npz"]
            options += ["--input", f"{broker}/sensors/{site}"]
            options += ["--output", f"{broker}/estimates/{site}"]
            self.lives[site].append([time.monotonic(), float("inf")])
        options += ["--keys", bundle_path(self.keys, None if role == "coordinator" else site)]
        command = [*self.hosts.inside(site), *COMMAND, role, *options]
        self.running[role, site] = self.cluster.spawn(command, f"{role}-{site}")

    def stop(self, *names, kill=False):
        processes = [self.running.pop(name) for name in names]
        for process in processes:
            process.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
        for (role, site), process in zip(names, processes, strict=True):
            process.ends(-signal.SIGKILL if kill else 0)
            if role == "node":
                self.lives[site][-1][1] = time.monotonic()

    def restart(self, *names, kill=False):
        self.stop(*names, kill=kill)
        for name in names:
            self.start(*name)

    def working_bridge(self):
        def current():  # the file is written once every agent has the plan
            site = json.loads((self.cluster.out / "plan.json").read_text())["bridges"][0]
            return bundle_path(self.keys, site).exists() and site

        return until(current, "a plan for this topology")

    def who_admits(self, bundle, bridges):
        """Of the coordinator and these bridges. Each must answer, with a yes or a no."""
        servers = {self.hub: None} | {self._bridge_address(site): site for site in bridges}
        pairs = [text for at, site in servers.items() for text in (at, self.bundle(site).public)]
        program = [sys.executable, "-c", _TRY_KEY, bundle.public, bundle.secret, *pairs]
        said = subprocess.check_output([*self.hosts.inside("hub"), *program], timeout=DEADLINE)
        return {servers[address] or "hub" for address in said.decode().split()}

    def truth(self, site, frame):
        return self.problem.truth[site][frame % _SCENE_FRAMES]

    def stop_sensors(self):
        self._quiet.set()
        if self._sensors.is_alive():
            self._sensors.join()

    def close(self):
        self.stop_sensors()
        if self._client is not None:
            self._client.disconnect()
            self._client.loop_stop()

    def _bridge_address(self, site):
        return f"tcp://{self.hosts.addresses[site]}:7001"

    def _publish(self):
        """To every site that has ever subscribed, whether or not its node is up."""
        for frame in itertools.count():
            for site in sorted(self._online):
                y = self.problem.nodes[site].frames[frame % _SCENE_FRAMES]
                self.sent[site][frame] = time.monotonic()
                payload = json.dumps({"frame": frame, "y": y.tolist()})
                self._client.publish(f"sensors/{site}", payload, qos=1)
            if self._quiet.wait(1 / FRAME_RATE):
                return

    def _take(self, message):
        _, site, *status = message.topic.split("/")
        if not status:
            estimate = json.loads(message.payload)
            self.answers[site][estimate["frame"]].append(Answer(time.monotonic(), estimate))
        elif message.payload == b"online":
            self._online.add(site)
