"""A Compose file for a problem: a service for each agent, and one that fills their volumes."""

import re
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from cbdsbl.coordinator.settings import Settings
from cbdsbl.formats.ids import in_order, unused_name
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem

IMAGE_USER = "1000:1000"  # as in the Dockerfile
KEY, DATA, TOPOLOGY, TRUTH = "bundle.key", "data.npz", "topology.edgelist", "truth"

_PORT = 7000
_METRICS_PORT = 9464
# The image has no curl, and urllib would follow the proxy settings that Docker can pass in.
_HEALTH_CHECK = (
    f"import http.client; c = http.client.HTTPConnection('127.0.0.1', {_METRICS_PORT}); "
    "c.request('GET', '/healthz'); r = c.getresponse(); print(r.read().decode()); "
    "raise SystemExit(r.status != 200)"
)
_HEADER = "# Written by `cbdsbl compose`. `docker compose up` leaves result/report.json.\n"
_MERGE = object()  # YAML's << key

Service = dict[object, Any]
Mounts = dict[str, Path]  # the user's files, by the option of `provision` that takes each


def example_problem() -> Problem:
    return generate_problem(nodes=5, n=50, m=15, k=5, snr=30, graph="ring", seed=1)


def host_labels(sites: Iterable[str]) -> dict[str, str]:
    """For each id, a distinct piece of a host name: the id itself, wherever that is valid."""
    stems = {
        site: re.sub(r"[^a-z0-9]+", "-", site.lower())[:30].strip("-") or "site"
        for site in in_order(sites)
    }
    labels = {site: site for site, stem in stems.items() if site == stem}
    taken = set(labels)
    for site, stem in stems.items():
        if site not in labels:
            labels[site] = unused_name(stem, "-", taken)
    return labels


def compose_text(
    problem: Problem, settings: Settings, user: str, mounts: Mounts, radius: float | None = None
) -> str:
    """Paths in `mounts` are as seen from the file. With no "problem", the example is used."""
    plan, labels = settings.plan(problem.graph), host_labels(problem.graph)
    shared = {
        "image": "cbdsbl",
        "pull_policy": "never",
        "user": user,
        "read_only": True,
        "cap_drop": ["ALL"],
        "restart": "on-failure:3",
        "depends_on": {"setup": {"condition": "service_completed_successfully"}},
        "environment": {
            "CBDSBL_COORDINATOR": f"tcp://coordinator:{_PORT}",
            "CBDSBL_KEYS": f"/input/{KEY}",
            "CBDSBL_METRICS": f"127.0.0.1:{_METRICS_PORT}",
        },
        "healthcheck": {
            "test": ["CMD", "python", "-c", _HEALTH_CHECK],
            "interval": "10s",
            "timeout": "5s",
            "start_period": "30s",
        },
    }
    agents: dict[str, Service] = {}

    def add(name: str, command: list[str], *volumes: str) -> None:
        own = [f"{name}:/input:ro", *volumes]
        agents[name] = {_MERGE: shared, "command": list(map(_literal, command)), "volumes": own}

    bind, out = f"--bind=tcp://*:{_PORT}", "--out=/result"
    files = f"--topology=/input/{TOPOLOGY}", f"--truth=/input/{TRUTH}"
    add("coordinator", ["coordinator", bind, *files, out, *_options(settings)], "./result:/result")
    for site in plan.bridges + plan.standby:
        name = f"bridge-{labels[site]}"
        add(name, ["bridge", f"--id={site}", bind, f"--advertise=tcp://{name}:{_PORT}"])
    for site in plan.nodes:
        command = ["node", f"--id={site}", f"--data=/input/{DATA}", out]
        add(f"node-{labels[site]}", command, "/result")
    services = {"setup": _setup(agents, user, mounts, radius), **agents}
    volumes: dict[str, object] = {name: {} for name in agents}
    return _HEADER + _yaml({"x-agent": shared, "services": services, "volumes": volumes})


def _setup(agents: Iterable[str], user: str, mounts: Mounts, radius: float | None) -> Service:
    command = ["provision", "/volumes", "--result=/result", f"--owner={user}"]
    volumes: list[object] = ["./result:/result", *(f"{name}:/volumes/{name}" for name in agents)]
    for option, given in mounts.items():
        path = _literal(("./" if given.parts else "") + given.as_posix())
        target = _literal(f"/{option}{given.suffix if option == 'topology' else ''}")
        volumes.append({"type": "bind", "source": path, "target": target, "read_only": True})
        command.append(f"--{option}={target}")
    if radius is not None:
        command.append(f"--radius={radius}")
    return {
        **({"build": "."} if "problem" not in mounts else {"pull_policy": "never"}),
        "image": "cbdsbl",
        "user": "0:0",  # Docker makes new volumes and folders as root
        "network_mode": "none",
        "command": command,
        "volumes": volumes,
    }


def _options(settings: Settings) -> list[str]:
    """The coordinator's options for whatever differs from the defaults."""
    options, default = [], Settings()
    for field in fields(settings):
        name, value = field.name.replace("_", "-"), getattr(settings, field.name)
        if value == getattr(default, field.name):
            continue
        if isinstance(value, bool):
            options.append(f"--{name}" if value else f"--no-{name}")
        else:
            values = [value] if isinstance(value, str | int | float) else value
            options += [f"--{name}={each}" for each in values]
    return options


def _literal(text: str) -> str:
    """Safe from Compose's substitution of variables."""
    return text.replace("$", "$$")


def _yaml(document: dict[str, Any]) -> str:
    import yaml

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: object) -> bool:
            return data is not document["x-agent"]

        def generate_anchor(self, node: yaml.Node) -> str:
            return "agent"

        def represent_data(self, data: object) -> yaml.Node:
            if data is _MERGE:
                return yaml.ScalarNode("tag:yaml.org,2002:merge", "<<")
            if isinstance(data, list):
                inline = len(data) < 5 and _HEALTH_CHECK not in data
                return self.represent_sequence("tag:yaml.org,2002:seq", data, inline)
            return super().represent_data(data)

    return yaml.dump(document, Dumper=Dumper, sort_keys=False, width=1000)
