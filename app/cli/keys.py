"""`cbdsbl keys`."""

from pathlib import Path
from typing import Annotated

import networkx as nx

from cbdsbl.cli.shared.options import Radius, argument, flag, option, split_names
from cbdsbl.errors import InputError, listed
from cbdsbl.formats.problem.folder import topology_path
from cbdsbl.formats.storage import make_folder
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.protocol.keys import (
    Bundle,
    bundle_path,
    load_security,
    make_bundles,
    read_bundle,
    replace_bundle,
    revise_bundles,
    write_bundle,
)


def keys(
    topology: Annotated[Path, argument("A topology file, or a problem folder.")],
    out: Annotated[Path, option("Folder for the bundles.", "DIR")] = Path("keys"),
    radius: Radius = None,
    update: Annotated[
        bool, flag("--update", "Add keys for new sites, and withdraw those of removed ones.")
    ] = False,
    rotate: Annotated[
        list[str] | None, option("Also replace this site's key. Implies --update.", "SITE")
    ] = None,
) -> None:
    """Make a cluster's keys: one bundle per site, and one for the coordinator."""
    graph = read_topology(topology_path(topology) if topology.is_dir() else topology, radius)
    if update or rotate:
        _update(graph, out, split_names(rotate, "--rotate") or [])
    else:
        _make(graph, out)


def _make(graph: nx.Graph, out: Path) -> None:
    bundles = {bundle_path(out, bundle.site): bundle for bundle in make_bundles(graph.adj)}
    if any(path.exists() for path in bundles):
        raise InputError(
            f"{out} already holds keys. Pass --update to fit them to this topology, or choose "
            "another --out."
        )
    make_folder(out / "sites")
    for path, bundle in bundles.items():
        write_bundle(path, bundle)
    print(f"Wrote {bundle_path(out, None)}, and {len(graph)} bundles in {out / 'sites'}.")
    print("Each holds a secret. Copy it to its own machine only, and pass it with --keys.")


def _update(graph: nx.Graph, out: Path, rotate: list[str]) -> None:
    before = _checked_hub(graph, out, rotate)
    hub, *fresh = revise_bundles(before, graph.adj, rotate)
    removed = [site for site in before.sites if site not in graph]
    if not fresh and not removed:
        print(f"The keys in {out} already fit this topology. Nothing was changed.")
        return
    try:
        for path in (out / "sites").glob("*.key"):
            if path.stem in removed:
                path.unlink()
        for bundle in [*fresh, hub]:  # the coordinator's last, so that a broken run can be repeated
            replace_bundle(bundle_path(out, bundle.site), bundle)
    except OSError as error:
        raise InputError(
            f"Cannot write the keys in {out}: {error.strerror}. The coordinator's bundle is as it "
            "was. Mend that, and run this again."
        ) from None
    for bundle in fresh:
        site, path = bundle.site, bundle_path(out, bundle.site)
        if site in before.sites:
            print(f"Replaced the key of {site}. Copy {path} there, and restart its agents.")
        else:
            print(f"Made a key for {site}. Copy {path} there, and pass it with --keys.")
    for site in removed:
        print(f"Withdrew the key of {site}.")
    print(f"Rewrote {bundle_path(out, None)}. No other site needs a new bundle.")
    print("Nothing changes until the coordinator reads it: send it SIGHUP, or start it again.")


def _checked_hub(graph: nx.Graph, out: Path, rotate: list[str]) -> Bundle:
    """The coordinator's bundle, if this update is one that it can take."""
    path = bundle_path(out, None)
    if not path.exists():
        raise InputError(
            f"There is no {path} to update. Give --out the folder that `cbdsbl keys` wrote, or "
            "leave out --update and --rotate to make new keys."
        )
    hub = load_security(path, None, False).bundle
    assert hub is not None
    if unknown := [site for site in rotate if site not in graph]:
        raise InputError(
            f"The topology has no site {listed(unknown)}. Give --rotate one of {listed([*graph])}."
        )
    if not any(site in graph for site in hub.sites):
        raise InputError(
            f"The keys in {out} are for {listed([*hub.sites])}, and the topology has none of those "
            "sites. Check both paths, or make new keys with another --out."
        )
    for site in graph:
        own = bundle_path(out, site)
        kept = site in hub.sites and site not in rotate
        if kept and own.exists() and read_bundle(own).public != hub.sites[site]:
            raise InputError(
                f"{own} holds a key that {path} does not list. Add --rotate {site} to replace it."
            )
    return hub
