"""`cbdsbl init`."""

import inspect
import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

import networkx as nx
from typer import Argument, Context

from cbdsbl.agents.feeds.mqtt.url import parse_url
from cbdsbl.cli.node import node_options
from cbdsbl.cli.shared.config import STREAM_ENDS, options_of, source_of, use_config
from cbdsbl.cli.shared.listening import Listening, listening_options
from cbdsbl.cli.shared.locating import locating_options
from cbdsbl.cli.shared.options import Radius, grouped, option, split_names
from cbdsbl.cli.shared.payload import payload_options
from cbdsbl.cli.shared.settings import run_settings
from cbdsbl.cli.shared.streaming import raw_data
from cbdsbl.deploy.config_file import COORDINATOR_FILE, INIT_FILE, Options, read_config
from cbdsbl.deploy.network_files import BASIS, FRAME, ROWS, TOPOLOGY, Blueprint, hosts_in
from cbdsbl.deploy.network_folder import Changes, NetworkFolder
from cbdsbl.errors import InputError, counted, listed, log
from cbdsbl.formats.ids import check_id, in_order
from cbdsbl.formats.topology.files import read_topology
from cbdsbl.protocol.addresses import Address

T = TypeVar("T")

_FOR_ONE_RUN = ("topology", "radius", "rotate")
_MODE = Annotated[str | None, option("Of the run.", "lockstep|track", "track; lockstep to locate")]


def _passed_on(build: Callable[..., object], *without: str) -> Callable[..., list[str]]:
    """A group with the options of `build`, which only names them. They go into the files."""
    kept = [
        each for each in inspect.signature(build).parameters.values() if each.name not in without
    ]

    def names(**given: object) -> list[str]:
        return list(given)

    names.__signature__ = inspect.Signature(kept)  # type: ignore[attr-defined]
    return names


def _recall(ctx: Context, value: Path) -> Path:
    if Path(value, INIT_FILE).exists():
        use_config(ctx, Path(value, INIT_FILE), STREAM_ENDS)  # those start from a site's folder
    return value


@grouped("hub_keys", _passed_on(run_settings, "mode"))
@grouped("site_keys", _passed_on(node_options, "data", "samples", "basis", "out", "keep_private"))
def init(
    ctx: Context,
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The network's.", callback=_recall, is_eager=True)
    ],
    *,
    topology: Annotated[Path | None, option("The sites and their links.", "FILE", "DIR's")] = None,
    coordinator: Annotated[str, option("Where sites reach the coordinator.", "tcp://HOST:PORT")],
    host: Annotated[
        list[str] | None,
        option("Where neighbours dial a site. Repeatable.", "SITE=HOST[:PORT]", "found by each"),
    ] = None,
    frame: Annotated[int, option("Samples per frame.")] = FRAME,
    m: Annotated[int, option("Measurements taken of each frame.")] = ROWS,
    basis: Annotated[
        str, option("Where frames are sparse: dct, dft, wavelet or identity.")
    ] = BASIS,
    seed: Annotated[int, option("With a site's id, it gives that site's phi.")] = 0,
    rotate: Annotated[list[str] | None, option("Replace this site's key.", "SITE")] = None,
    radius: Radius = None,
    site_keys: list[str],
    mode: _MODE = None,
    quorum: Annotated[int | None, option("Start once so many nodes are there.", "N", "all")] = None,
    hub_keys: list[str],
) -> None:
    """Write a keyed network: a folder for the coordinator, and one for each site.

    Run it again after a change of topology. It remembers its options, and keeps keys and edits.
    In the options for the sites, such as --input, {site} stands for each one's id.
    """
    network, declared = NetworkFolder(folder), options_of(ctx)
    if topology is None and not (network.hub / TOPOLOGY).exists():
        raise InputError("A new network needs --topology FILE, with one link a line, as `a b`.")
    graph = read_topology(topology or network.hub / TOPOLOGY, radius)
    given: Options = {
        key: _plain(ctx.params[each.name])
        for key, each in declared.items()
        if source_of(ctx, each.name) != "DEFAULT" and key not in _FOR_ONE_RUN
    }
    for key in ("bridges", "bridge_only"):  # a site that has left is forgotten there too
        if source_of(ctx, key) == "DEFAULT_MAP":
            named = split_names(given[key], key) or []
            if (kept := [site for site in named if check_id(site) in graph]) != named:
                given.pop(key)
                given |= {key: kept} if kept else {}
    helps = {key: each.help for key, each in declared.items()}
    new, old = Blueprint(given, [*hub_keys, "mode", "quorum"], site_keys, helps), None
    if source_of(ctx, "host") == "COMMANDLINE":
        _check_named(hosts_in(given["host"]), "--host", graph)
    if (folder / INIT_FILE).exists():
        old = replace(new, options={"coordinator": coordinator} | read_config(folder / INIT_FILE))
        if hosts := [*old.options.get("host", []), *given.get("host", [])]:
            given["host"] = list({entry.rpartition("=")[0]: entry for entry in hosts}.values())
        if old.signal != new.signal:
            raise InputError(
                f"The sites in {folder} take {old.signal}, and these options ask for "
                f"{new.signal}. Leave them as they were, or make a new network in another folder."
            )
    _check_run(new, graph)
    _check_sites(new, graph)
    rotated = [check_id(site) for site in split_names(rotate, "--rotate") or []]
    _check_named(rotated, "--rotate", graph)
    try:
        changes = network.write(graph, new, old, rotated)
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or folder}: {error.strerror}. Mend that, and run this "
            "again."
        ) from None
    if old is None:
        lines = _first_steps(network, graph, new)
    else:
        lines = _next_steps(network, changes, maybe_edited=topology is None)
    print(*lines, *changes.notes, sep="\n")


def _plain(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, int | float) else str(value)


def _built(group: Callable[..., T], options: Options) -> T:
    declared = inspect.signature(group).parameters
    return group(**{key: options.get(key, each.default) for key, each in declared.items()})


def _check_named(sites: Iterable[str], where: str, graph: nx.Graph) -> None:
    if unknown := [site for site in sites if site not in graph]:
        raise InputError(
            f"The topology has no site {listed(unknown)}. Give {where} one of {listed([*graph])}."
        )


def _check_run(new: Blueprint, graph: nx.Graph) -> None:
    settings = replace(_built(run_settings, new.of_hub()), quorum=new.options.get("quorum"))
    if settings.tracking and "geometry" in new.options:
        raise InputError("Locating runs in lockstep. Leave --mode out.")
    plan = settings.plan(graph)
    if (settings.quorum or 0) > len(plan.nodes):
        raise InputError(f"--quorum is over the {len(plan.nodes)} nodes. Give at most that many.")
    for warning in plan.warnings:
        log.warning("%s", warning)


def _check_sites(new: Blueprint, graph: nx.Graph) -> None:
    """Now, and not once the folders are on their machines."""
    options: dict[str, Any] = dict(new.options)
    nodes = [site for site in in_order(graph) if new.has_node(site)]
    for end in STREAM_ENDS:
        if "://" in options.get(end, ""):
            _check_topic(new, end, nodes)
    if "geometry" in options:
        options["geometry"] = Path(options["geometry"])
    if locating := _built(locating_options, options):
        options.pop("window", None)
        unfit = options.keys() & {"frame", "m", "basis", "seed"}
        make_decoder = _built(payload_options, options)
        if unfit or make_decoder or "://" in options.get("input", ""):
            raise InputError(
                "--geometry reads sound from a pipe or a file. Leave out --frame, --m, --basis, "
                "--seed, --raw and the --payload options, and give --input no URL."
            )
        if lacking := [site for site in nodes if site not in locating.geometry]:
            raise InputError(
                f"{locating.path} has no array {listed(lacking)}. Give --geometry a file with "
                "every site's microphones, or name the site in --bridge-only."
            )
        locating.search.listeners(locating.geometry, {})
        return
    if _built(listening_options, options) != Listening():
        raise InputError("--rate, --format and --map are for sound. Add --geometry.")
    make_decoder = _built(payload_options, options)
    if encoder := new.encoder(nodes[0]):
        if encoder.m >= encoder.n:
            log.warning("--m is not below --frame, so nothing is compressed.")
    elif options.keys() & {"m", "seed"}:
        raise InputError("With --raw, the readings are the measurements. Leave out --m and --seed.")
    else:
        raw_data(new.frame, new.basis)
    if make_decoder:
        make_decoder(encoder.m if encoder else new.frame)


def _check_topic(new: Blueprint, end: str, nodes: list[str]) -> None:
    url = new.options[end]
    broker, _ = parse_url(url.replace("{site}", "site"), f"--{end}")
    own_brokers = Address(broker.host, 0).is_loopback and not new.hub.is_loopback
    choosers = ("names", "where", "value_field") if end == "input" else ()
    told_apart = any("{site}" in str(new.options.get(key)) for key in (end, *choosers))
    if len(nodes) > 1 and not (own_brokers or told_apart):
        log.warning("Every site has the same --%s topic. Put {site} in it for one each.", end)


def _first_steps(network: NetworkFolder, graph: nx.Graph, new: Blueprint) -> Iterator[str]:
    yield f"Wrote a network of {counted(len(graph), 'site')} in {network.root}."
    yield "Each folder holds a secret key. Copy it to its own machine only, and run the copy:"
    yield f"  cbdsbl coordinator --config {shlex.quote(str(network.hub))}"
    for site in in_order(graph):
        yield f"  cbdsbl site {shlex.quote(str(network.site(site)))}"
    yield "With --systemd, each prints a unit instead. `cbdsbl status FOLDER` shows who is up."
    if "input" not in new.options:
        yield "The sites read standard input. For a broker, give --input 'mqtt://HOST/TOPIC/{site}'."


def _next_steps(network: NetworkFolder, changes: Changes, maybe_edited: bool) -> Iterator[str]:
    hub_files = changes.rewritten.pop(None, [])
    if not (hub_files or changes.rewritten or changes.added or changes.removed):
        yield f"{network.root} fits {network.hub / TOPOLOGY} already. There is nothing to copy."
        if maybe_edited:  # a new link between known sites changes no other file
            yield "But if you edited that file, copy it to the coordinator, and send it SIGHUP."
        return
    if hub_files:  # first, or a new site would be turned away
        action = "restart it" if COORDINATOR_FILE in hub_files else "send it SIGHUP"
        files = " and ".join(dict.fromkeys([*hub_files, TOPOLOGY]))
        yield f"Copy {files} from {network.hub} to the coordinator, and {action}."
    for site in changes.added:
        yield f"Added {site}. Copy {network.site(site)} to its machine, for `cbdsbl site`."
    for name, names in changes.rewritten.items():
        files = " and ".join(names)
        yield f"Copy {files} from {network.site(str(name))} to {name}, and restart it."
    for site, place in changes.removed.items():
        moved = "" if place is None else f" Its folder is now {place}."
        yield f"Removed {site}, and withdrew its key. Stop it.{moved}"
    yield "No other site needs a copy or a restart."
