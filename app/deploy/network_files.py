"""What the files of a network hold, given the options of `cbdsbl init`."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from cbdsbl.deploy.config_file import Options, config_text
from cbdsbl.encoding.encoder import Encoder
from cbdsbl.errors import InputError, SetupError
from cbdsbl.formats.ids import check_id
from cbdsbl.protocol.addresses import Address, dialable

TOPOLOGY, HUB_KEY = "topology.edgelist", "coordinator.key"
SITE_KEY, DATA, GEOMETRY = "site.key", "data.npz", "mics.csv"
FRAME, ROWS, BASIS = 256, 64, "dct"

_RULES = """\
A key is any long option of `cbdsbl {0}`; see its --help. Paths start from this folder.
Flags and CBDSBL_* variables override this file, and `cbdsbl init` keeps your edits."""
_HUB_COMMENTS = {
    "topology": "The sites and their links. `cbdsbl init` changes them, and says what to copy.",
    "keys": "It holds the coordinator's secret key.",
    "bind": "Every site must reach this port.",
    "out": "Gets the plan, and a report when the coordinator stops.",
    "serve": "Stay up while sites come and go. The first plan waits for all, or for quorum = N.",
    "mode": "In track each node answers at once; in lockstep all solve each frame together.",
}
_SITE_COMMENTS = {
    "id": "This site's name in the topology.",
    "keys": "It holds this site's secret key.",
    "state": "What a restart needs, even while the coordinator is down.",
    "bind": "Where the bridge listens. Neighbours dial this port at the address by which this\n"
    'machine reaches the coordinator, unless advertise = "tcp://HOST:PORT" says otherwise.\n'
    'A site that can accept no connections sets only = "node".',
    "advertise": "What neighbours dial.",
    "only": "This site has no sensor.",
    "input": "- for standard input, a file, a named pipe, or mqtt://HOST/TOPIC.",
    "output": "Likewise, for the estimates.",
    "samples": "Samples in a window; the same at every site.",
    "geometry": "Every array's microphones; the same at every site.",
}


@dataclass(frozen=True)
class Blueprint:
    """Only options that were given are in `options`, so that the files hold no mere default."""

    options: Options
    hub_keys: Collection[str]  # the options that go to the coordinator as they are
    site_keys: Collection[str]  # and to each site
    helps: Mapping[str, str]

    @property
    def hub(self) -> Address:
        return dialable(self.options["coordinator"], "--coordinator")

    @property
    def signal(self) -> str:
        """What all sites must agree on, in words."""
        if "geometry" in self.options:
            return "sound (--geometry)"
        kind = "raw readings (--raw)" if self.options.get("raw") else "measurements"
        return f"{kind} with --frame {self.frame} and --basis {self.basis}"

    @property
    def frame(self) -> int:
        return int(self.options.get("frame", FRAME))

    @property
    def basis(self) -> str:
        return str(self.options.get("basis", BASIS))

    def has_node(self, site: str) -> bool:
        named = ",".join(self.options.get("bridge_only", [])).split(",")
        return site not in [check_id(name) for name in named if name.strip()]

    def encoder(self, site: str) -> Encoder | None:
        """Its seed follows from the id, so that no other site's coming or going changes it."""
        if "geometry" in self.options or self.options.get("raw") or not self.has_node(site):
            return None
        digest = hashlib.sha256(f"{self.options.get('seed', 0)} {site}".encode()).digest()
        rows = self.options.get("m", ROWS)
        return Encoder(int.from_bytes(digest[:4]), self.basis, self.frame, rows)

    def of_hub(self) -> Options:
        bind = self.hub if self.hub.is_loopback else self.hub._replace(host="*")
        mode = "lockstep" if "geometry" in self.options else "track"
        own = {"topology": TOPOLOGY, "keys": HUB_KEY, "bind": str(bind), "out": "results"}
        given = {key: self.options[key] for key in self.options if key in self.hub_keys}
        return own | {"serve": True, "mode": mode} | given

    def of_site(self, site: str, port: int) -> Options:
        """`port` is for its bridge, unless --host gives one or all is on loopback."""
        own: Options = {"id": site, "coordinator": str(self.hub), "keys": SITE_KEY}
        own["state"] = "state"
        if (host := hosts_in(self.options.get("host", [])).get(site)) is not None:
            public = host._replace(port=host.port or port)
            own["bind"] = str(public if public.is_loopback else public._replace(host="*"))
            own["advertise"] = str(public)
        else:
            own["bind"] = str(
                self.hub._replace(port=0) if self.hub.is_loopback else Address("*", port)
            )
        if not self.has_node(site):
            return own | {"only": "bridge"}
        if "geometry" in self.options:
            own["geometry"] = GEOMETRY
        elif self.options.get("raw"):
            own |= {"samples": self.frame, "basis": self.basis}
        else:
            own["data"] = DATA
        given = {key: self.options[key] for key in self.options if key in self.site_keys}
        given = {key: _filled(value, site) for key, value in given.items() if key not in own}
        return own | {"input": "-", "output": "-"} | given

    def hub_text(self) -> str:
        heading = f"Run this with: cbdsbl coordinator --config DIR\n{_RULES.format('coordinator')}"
        return config_text(heading, self.of_hub(), {**self.helps, **_HUB_COMMENTS})

    def site_text(self, site: str, port: int) -> str:
        comments = {**self.helps, **_SITE_COMMENTS}
        if made := self.encoder(site):
            comments["data"] = (
                f"Its phi. The sensor measures with cbdsbl.{made!r},\nor with the header from\n"
                f"cbdsbl encoder --seed {made.seed} --basis {made.basis} --n {made.n} "
                f"--m {made.m} --out copy.npz --c sensor.h"
            )
        heading = f"Run this with: cbdsbl site DIR\n{_RULES.format('site')}"
        return config_text(heading, self.of_site(site, port), comments)


def hosts_in(entries: list[str]) -> dict[str, Address]:
    """From SITE=HOST[:PORT]; port 0 where none is given. A later entry replaces an earlier."""
    hosts = {}
    for entry in entries:
        site, _, text = entry.rpartition("=")
        has_port = ":" in text.removeprefix("tcp://").rpartition("]")[2]
        try:
            address = dialable(text if has_port else f"{text}:1", "--host")
            hosts[check_id(site)] = address if has_port else address._replace(port=0)
        except (InputError, SetupError):
            raise InputError(
                f"--host {entry} is not a site and its machine. Write SITE=HOST or "
                "SITE=HOST:PORT, as in north=10.0.0.5, with an IPv6 host in brackets."
            ) from None
    return hosts


def _filled(value: object, site: str) -> object:
    if isinstance(value, list):
        return [_filled(each, site) for each in value]
    return value.replace("{site}", site) if isinstance(value, str) else value
