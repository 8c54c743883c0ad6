"""The example's `live` profile: its sites again, on a stream, with the coordinator's page."""

from collections.abc import Iterable

from cbdsbl.deploy.compose_parts import BIND, DATA, MERGE, PORT, TOPOLOGY, Service

_WEB_PORT = 8080


def live_services(
    shared: dict[str, object], nodes: Iterable[str], bridges: Iterable[str]
) -> dict[str, Service]:
    """Each reads the volume of the service that it is named after."""
    services: dict[str, Service] = {}

    def add(name: str, **own: object) -> None:
        volumes = [f"{name}:/input:ro"]
        services[f"live-{name}"] = {MERGE: shared, "profiles": ["live"], "volumes": volumes}
        services[f"live-{name}"].update(own.items())

    joining = f"--coordinator=tcp://live-coordinator:{PORT}"
    serving = "--serve", "--mode=track", f"--web=*:{_WEB_PORT}"
    add(
        "coordinator",
        command=["coordinator", BIND, f"--topology=/input/{TOPOLOGY}", "--out=/result", *serving],
        ports=[f"127.0.0.1:${{CBDSBL_WEB_PORT:-{_WEB_PORT}}}:{_WEB_PORT}"],
    )
    services["live-coordinator"]["volumes"].append("/result")
    for site in bridges:
        advertise = f"--advertise=tcp://live-bridge-{site}:{PORT}"
        add(f"bridge-{site}", command=["bridge", f"--id={site}", joining, BIND, advertise])
    sensor = f"python -m cbdsbl.deploy.example_sensor /input/{DATA}"
    for site in nodes:
        node = f"cbdsbl node --id={site} {joining} --data=/input/{DATA} --input=-"
        # Not a pipeline, in which the shell and not the node would get Docker's SIGTERM.
        add(f"node-{site}", entrypoint=["bash", "-c"], command=[f"exec {node} < <({sensor})"])
    return services
