"""Hosts for tests, each a network namespace.

The switch that joins them is in a namespace too, so the machine's own network is never changed.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest


def need_namespaces():
    if sys.platform != "linux" or os.geteuid():
        pytest.skip("network namespaces need root on Linux")
    for tool, package in ("ip", "iproute2"), ("nft", "nftables"), ("unshare", "util-linux"):
        if not shutil.which(tool):
            pytest.skip(f"{package} is not installed")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow new namespaces")


def _run(*command, text=None):
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=30)
    assert not done.returncode, f"{command}: {done.stderr}"
    return done.stdout


class Hosts:
    """A network namespace for each name, on one switch."""

    def __init__(self, names):
        self.addresses = {name: f"192.0.2.{n}" for n, name in enumerate(names, 1)}
        self._names, self._prefix = list(names), f"cbdsbl-{os.urandom(4).hex()}"
        self._namespaces = []

    def inside(self, name):
        """What to put before a command, to run it on this host."""
        return ["ip", "netns", "exec", f"{self._prefix}-{name}"]

    def connect(self):
        switch = self._add_namespace("switch")
        self._ip(switch, "link add switch type bridge", "link set switch up")
        for port, name in enumerate(self._names):
            host = self._add_namespace(name)
            self._ip(host, "link set lo up")
            cable = f"link add port{port} type veth peer name eth0 netns {host}"
            self._ip(switch, cable, f"link set port{port} master switch up")
            self._ip(host, f"addr add {self.addresses[name]}/24 dev eth0", "link set eth0 up")

    def drop(self, *matches):
        """Make the switch drop the packets that match any of these nftables expressions."""
        rules = "".join(f"{match} counter drop\n" for match in matches)
        chain = f"chain faults {{ type filter hook forward priority 0\n{rules}}}"
        self._nft("-f", "-", text=f"table bridge test {{\n{chain}\n}}\n")

    def dropped(self):
        words = self._nft("list", "ruleset").split()
        return sum(int(words[at + 2]) for at, word in enumerate(words) if word == "counter")

    def bytes_sent(self):
        """By all hosts, as their interfaces count them: Ethernet frames, headers and all."""
        links = _run("ip", "-n", f"{self._prefix}-switch", "-json", "-stats", "link")
        ports = [link for link in json.loads(links) if link["ifname"].startswith("port")]
        return sum(port["stats64"]["rx"]["bytes"] for port in ports)

    def close(self):
        ends = [subprocess.run(["ip", "netns", "delete", name]) for name in self._namespaces]
        assert not any(end.returncode for end in ends)

    def _add_namespace(self, name):
        _run("ip", "netns", "add", namespace := f"{self._prefix}-{name}")
        self._namespaces.append(namespace)
        return namespace

    def _ip(self, namespace, *commands):
        _run("ip", "-n", namespace, "-batch", "-", text="\n".join(commands) + "\n")

    def _nft(self, *arguments, text=None):
        return _run("ip", "netns", "exec", f"{self._prefix}-switch", "nft", *arguments, text=text)
