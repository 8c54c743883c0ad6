"""Writes a network's folder, or fits it to a new topology and loses nothing that is there."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import networkx as nx

from cbdsbl.deploy.config_file import (
    COORDINATOR_FILE,
    INIT_FILE,
    SITE_FILE,
    Options,
    config_text,
    read_config,
    with_option,
)
from cbdsbl.deploy.network_files import (
    DATA,
    GEOMETRY,
    HUB_KEY,
    SITE_KEY,
    TOPOLOGY,
    Blueprint,
    hosts_in,
)
from cbdsbl.errors import InputError, SetupError, listed
from cbdsbl.formats.ids import in_order, unused_name
from cbdsbl.formats.storage import make_folder, write_atomically
from cbdsbl.formats.topology.files import read_topology, write_topology
from cbdsbl.protocol.addresses import parse_address
from cbdsbl.protocol.keys import (
    Bundle,
    load_security,
    make_bundles,
    read_bundle,
    replace_bundle,
    revise_bundles,
)

_INIT_HEADING = (
    "What `cbdsbl init` was given, for its next run. Change it with that command's flags."
)
_LAST_PORT = 65535


@dataclass
class Changes:
    added: list[str] = field(default_factory=list)
    removed: dict[str, Path | None] = field(default_factory=dict)  # where each folder is now
    # By site, or None for the coordinator: the files that were written in a folder that was there.
    rewritten: defaultdict[str | None, list[str]] = field(default_factory=lambda: defaultdict(list))
    notes: list[str] = field(default_factory=list)


class NetworkFolder:
    def __init__(self, root: Path) -> None:
        self.root, self.hub = root, root / "coordinator"
        self.changes = Changes()

    def site(self, site: str) -> Path:
        return self.root / "sites" / site

    def write(
        self, graph: nx.Graph, new: Blueprint, old: Blueprint | None, rotate: Collection[str]
    ) -> Changes:
        """The coordinator's keys are written last, so that a broken run can be repeated."""
        before = self._checked_hub(graph, rotate)
        ports = self._ports(graph, new)
        hub, *fresh = revise_bundles(before, graph.adj, rotate)
        bundles = {bundle.site: bundle for bundle in fresh}
        geometry = Path(new.options["geometry"]).read_bytes() if "geometry" in new.options else None
        if not (self.hub / HUB_KEY).exists():
            replace_bundle(self.hub / HUB_KEY, before)
        for site in in_order(graph):
            is_here = self.site(site).exists()
            if site in bundles or is_here:
                self._write_site(site, ports[site], new, old, bundles.get(site))
                if geometry is not None and new.has_node(site):
                    self._write_geometry(site, geometry)
                if site not in before.sites:
                    self.changes.added.append(site)
                    self.changes.rewritten.pop(site, None)
                elif not is_here:  # its machine may have edits, another port and its own phi
                    self.changes.rewritten[site] = [SITE_KEY]
                    self.changes.notes.append(
                        f"The rest of {self.site(site)} is made anew. Copy it only if {site} has "
                        "lost its own."
                    )
            elif old is not None and old.of_site(site, 1) != new.of_site(site, 1):
                self.changes.notes.append(f"{site} has no folder here. Edit its own {SITE_FILE}.")
        for site in in_order(before.sites.keys() - graph):
            self.changes.removed[site] = self._set_aside(site)
        self._write_hub(graph, new, old)
        if geometry is not None:
            write_atomically(self.root / GEOMETRY, geometry)
        kept = new.options | ({} if geometry is None else {"geometry": GEOMETRY})
        write_atomically(self.root / INIT_FILE, config_text(_INIT_HEADING, kept, {}).encode())
        if hub != before:
            replace_bundle(self.hub / HUB_KEY, hub)
            self.changes.rewritten[None].append(HUB_KEY)
        return self.changes

    def _checked_hub(self, graph: nx.Graph, rotate: Collection[str]) -> Bundle:
        path = self.hub / HUB_KEY
        if not path.exists():
            if any((self.root / "sites").glob(f"*/{SITE_KEY}")):
                raise InputError(
                    f"{path} is missing, and the sites' keys are of no use without it. Copy it "
                    "back, or make a new network in another folder."
                )
            return make_bundles({})[0]
        hub = load_security(path, None, False).bundle
        assert hub is not None
        if hub.sites and not hub.sites.keys() & graph:
            raise InputError(
                f"{self.root} is the network of {listed([*hub.sites])}, and the topology has none "
                "of those sites. Check both paths, or make a new network in another folder."
            )
        for site in in_order(hub.sites.keys() & graph):
            own = self.site(site) / SITE_KEY
            if site not in rotate and own.exists() and read_bundle(own).public != hub.sites[site]:
                raise InputError(
                    f"{own} holds a key that {path} does not list. Add --rotate {site} to "
                    "replace it."
                )
        return hub

    def _ports(self, graph: nx.Graph, new: Blueprint) -> dict[str, int]:
        """Each site has its own, so that any may share a machine. Unreadable files stop it here."""
        if (self.hub / COORDINATOR_FILE).exists():
            read_config(self.hub / COORDINATOR_FILE)
        ports = {}
        for site in graph:
            if (path := self.site(site) / SITE_FILE).exists():
                bind = str(read_config(path).get("bind"))
                with suppress(SetupError):
                    ports[site] = parse_address(bind, "bind").port
        hosts = hosts_in(new.options.get("host", []))
        taken = {*ports.values(), *(host.port for host in hosts.values())}
        above = range(new.hub.port + 1, _LAST_PORT + 1)
        free = (port for port in (*above, *range(1024, new.hub.port)) if port not in taken)
        return {site: ports.get(site) or next(free) for site in in_order(graph)}

    def _write_site(
        self, site: str, port: int, new: Blueprint, old: Blueprint | None, bundle: Bundle | None
    ) -> None:
        folder, written = self.site(site), []
        make_folder(folder)
        if not (path := folder / SITE_FILE).exists():
            write_atomically(path, new.site_text(site, port).encode())
            written.append(SITE_FILE)
        elif old and self._revise(path, old.of_site(site, port), new.of_site(site, port)):
            written.append(SITE_FILE)
        encoder = new.encoder(site)
        if encoder and read_config(path).get("data") == DATA and not (folder / DATA).exists():
            encoder.save(folder / DATA)
            written.append(DATA)
        if bundle is not None:
            replace_bundle(folder / SITE_KEY, bundle)
            written.append(SITE_KEY)
        if written:
            self.changes.rewritten[site] += written

    def _write_geometry(self, site: str, geometry: bytes) -> None:
        path, last = self.site(site) / GEOMETRY, self.root / GEOMETRY
        own = path.read_bytes() if path.exists() else None
        if own == geometry:
            return
        if own is None or (last.exists() and own == last.read_bytes()):
            write_atomically(path, geometry)
            self.changes.rewritten[site].append(GEOMETRY)
        else:
            self.changes.notes.append(f"Kept {path}, which differs from {last}. They must agree.")

    def _write_hub(self, graph: nx.Graph, new: Blueprint, old: Blueprint | None) -> None:
        if not (path := self.hub / COORDINATOR_FILE).exists():
            write_atomically(path, new.hub_text().encode())
            self.changes.rewritten[None].append(COORDINATOR_FILE)
        elif old and self._revise(path, old.of_hub(), new.of_hub()):
            self.changes.rewritten[None].append(COORDINATOR_FILE)
        with suppress(InputError):  # one that says the same keeps its comments
            if nx.utils.graphs_equal(read_topology(self.hub / TOPOLOGY), graph):
                return
        write_topology(self.hub / TOPOLOGY, graph)
        self.changes.rewritten[None].append(TOPOLOGY)

    def _revise(self, path: Path, old: Options, new: Options) -> bool:
        """Carry a change of options into a file, wherever the user has not edited that option."""
        own = read_config(path)
        text = before = path.read_text(encoding="utf-8-sig")
        for key in old | new:
            if new.get(key) in (old.get(key), own.get(key)):
                continue
            if own.get(key) == old.get(key):
                text = with_option(text, key, new.get(key))
            else:
                self.changes.notes.append(f"Kept your {key} in {path}.")
        if text != before:
            write_atomically(path, text.encode())
        return text != before

    def _set_aside(self, site: str) -> Path | None:
        if not self.site(site).exists():
            return None
        make_folder(removed := self.root / "removed")
        name = unused_name(site, ".", {path.name.casefold() for path in removed.iterdir()})
        return self.site(site).rename(removed / name)
