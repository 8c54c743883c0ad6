"""A Compose file for a problem: a service for each agent, and one that fills their volumes."""

from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

from cbdsbl.coordinator.settings import Settings
from cbdsbl.deploy.compose_live import live_services
from cbdsbl.deploy.compose_parts import (
    BIND,
    COORDINATOR,
    DATA,
    IMAGE,
    KEY,
    MERGE,
    METRICS,
    PORT,
    TOPOLOGY,
    TRUTH,
    Service,
    agent,
    bind_mount,
    host_labels,
    literal,
    yaml_text,
)
from cbdsbl.problems.generated import generate_problem
from cbdsbl.problems.problem import Problem

IMAGE_USER = "1000:1000"  # as in the Dockerfile

_HEADER = "# Written by `cbdsbl compose`. `docker compose up` leaves result/report.json.\n"

Mounts = dict[str, Path]  # the user's files, by the option of `provision` that takes each


def example_problem() -> Problem:
    return generate_problem(nodes=5, n=50, m=15, k=5, snr=30, graph="ring", seed=1)


def compose_text(
    problem: Problem, settings: Settings, user: str, mounts: Mounts, radius: str | None = None
) -> str:
    """Paths in `mounts` are as seen from the file. With no "problem", the example is used."""
    plan, labels = settings.plan(problem.graph), host_labels(problem.graph)
    shared = agent(
        user,
        restart="on-failure:3",
        depends_on={"setup": {"condition": "service_completed_successfully"}},
        environment={
            "CBDSBL_COORDINATOR": COORDINATOR,
            "CBDSBL_KEYS": f"/input/{KEY}",
            "CBDSBL_METRICS": METRICS,
        },
    )
    agents: dict[str, Service] = {}

    def add(name: str, command: list[str], *volumes: str) -> None:
        own = [f"{name}:/input:ro", *volumes]
        agents[name] = {MERGE: shared, "command": list(map(literal, command)), "volumes": own}

    out = "--out=/result"
    files = f"--topology=/input/{TOPOLOGY}", f"--truth=/input/{TRUTH}"
    add("coordinator", ["coordinator", BIND, *files, out, *_options(settings)], "./result:/result")
    for site in plan.bridges + plan.standby:
        name = f"bridge-{labels[site]}"
        add(name, ["bridge", f"--id={site}", BIND, f"--advertise=tcp://{name}:{PORT}"])
    for site in plan.nodes:
        command = ["node", f"--id={site}", f"--data=/input/{DATA}", out]
        add(f"node-{labels[site]}", command, "/result")
    services = {"setup": _setup(agents, user, mounts, radius), **agents}
    if "problem" not in mounts:
        services |= live_services(shared, plan.nodes, plan.bridges + plan.standby)
    volumes: dict[str, object] = {name: {} for name in agents}
    return _HEADER + yaml_text({"x-agent": shared, "services": services, "volumes": volumes})


def _setup(agents: Iterable[str], user: str, mounts: Mounts, radius: str | None) -> Service:
    command = ["provision", "/volumes", "--result=/result", f"--owner={user}"]
    volumes: list[object] = ["./result:/result", *(f"{name}:/volumes/{name}" for name in agents)]
    for option, given in mounts.items():
        target = literal(f"/{option}{given.suffix if option == 'topology' else ''}")
        volumes.append(bind_mount(given, target, read_only=True))
        command.append(f"--{option}={target}")
    if radius is not None:
        command.append(f"--radius={radius}")
    build = {"context": ".", "args": ["CBDSBL_BASE"]}
    return {
        **({"build": build} if "problem" not in mounts else {"pull_policy": "never"}),
        "image": IMAGE,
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
