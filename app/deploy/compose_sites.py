"""A Compose file for a folder from `cbdsbl init`: a container for each site's folder."""

import re
from pathlib import Path

from cbdsbl.deploy.compose_parts import (
    BIND,
    COORDINATOR,
    MERGE,
    METRICS,
    PORT,
    Service,
    agent,
    bind_mount,
    host_labels,
    yaml_text,
)
from cbdsbl.deploy.config_file import Options

_HEADER = "# Written by `cbdsbl compose`. Put your changes in compose.override.yaml.\n"
_LOGIN = "CBDSBL_MQTT_USERNAME", "CBDSBL_MQTT_PASSWORD"  # passed on, if Compose has them


def is_fed_in_a_container(options: Options) -> bool:
    unreachable = r"-$|mqtts?://(localhost|127\.[\d.]+|\[::1\])[:/]"
    return options.get("only") == "bridge" or not re.match(unreachable, str(options.get("input")))


def sites_text(coordinator: Path, sites: dict[str, tuple[Path, Options]], user: str) -> str:
    """The folders are as seen from the file. Options replace the addresses that they hold."""
    shared = agent(user, restart="unless-stopped")
    metrics = f"--metrics={METRICS}"
    services: dict[str, Service] = {
        "coordinator": {
            MERGE: shared,
            "command": ["coordinator", "--config=/coordinator", BIND, metrics],
            "volumes": [bind_mount(coordinator, "/coordinator", read_only=False)],
        }
    }
    for site, label in sorted(host_labels(sites).items()):
        folder, options = sites[site]
        addresses = f"--coordinator={COORDINATOR}", BIND, f"--advertise=tcp://site-{label}:{PORT}"
        services[f"site-{label}"] = {
            MERGE: shared,
            "command": ["site", "/site", *addresses, metrics],
            "environment": list(_LOGIN),
            "volumes": [bind_mount(folder, "/site", read_only=False)],
        }
        if options.get("only") != "bridge" and "://" not in str(options.get("input")):
            services[f"site-{label}"]["restart"] = "on-failure:3"  # its input comes to an end
    return _HEADER + yaml_text({"x-agent": shared, "services": services})
