"""What every Compose file has in common: the agents' container, host names and the YAML."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cbdsbl.formats.ids import in_order, unused_name

IMAGE = "${CBDSBL_IMAGE:-cbdsbl}"
KEY, DATA, TOPOLOGY, TRUTH = "bundle.key", "data.npz", "topology.edgelist", "truth"
PORT = 7000
BIND, COORDINATOR = f"--bind=tcp://*:{PORT}", f"tcp://coordinator:{PORT}"
MERGE = object()  # YAML's << key

_METRICS_PORT = 9464
METRICS = f"127.0.0.1:{_METRICS_PORT}"
# The image has no curl, and starting Python for each check would load a host with many sites.
_HEALTH_CHECK = (
    f"exec 3<>/dev/tcp/127.0.0.1/{_METRICS_PORT} && "
    r"printf 'GET /healthz HTTP/1.0\r\n\r\n' >&3 && "
    "read -r _ status _ <&3 && tail -n 1 <&3 && ((status == 200))"
)

Service = dict[object, Any]


def agent(user: str, **more: object) -> dict[str, object]:
    """What the agents' services share. Each must serve its metrics at METRICS."""
    return {
        "image": IMAGE,
        "pull_policy": "never",
        "user": user,
        "read_only": True,
        "cap_drop": ["ALL"],
        **more,
        "healthcheck": {
            "test": ["CMD", "bash", "-c", _HEALTH_CHECK],
            "interval": "10s",
            "timeout": "5s",
            "start_period": "30s",
        },
    }


def bind_mount(source: Path, target: str, read_only: bool) -> dict[str, object]:
    """In the long form, which allows any name. `source` is as seen from the file."""
    path = literal(("./" if source.parts else "") + source.as_posix())
    return {"type": "bind", "source": path, "target": target, "read_only": read_only}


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


def literal(text: str) -> str:
    """Safe from Compose's substitution of variables."""
    return text.replace("$", "$$")


def yaml_text(document: dict[str, Any]) -> str:
    import yaml

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: object) -> bool:
            return data is not document["x-agent"]

        def generate_anchor(self, node: yaml.Node) -> str:
            return "agent"

        def represent_data(self, data: object) -> yaml.Node:
            if data is MERGE:
                return yaml.ScalarNode("tag:yaml.org,2002:merge", "<<")
            if isinstance(data, list):
                inline = len(data) < 5 and _HEALTH_CHECK not in data
                return self.represent_sequence("tag:yaml.org,2002:seq", data, inline)
            return super().represent_data(data)

    return yaml.dump(document, Dumper=Dumper, sort_keys=False, width=1000)
