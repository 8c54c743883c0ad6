"""A TOML file as the defaults of a command's options, and `--systemd`."""

import inspect
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, NoReturn, get_args

from typer import Argument, BadParameter, Context, Exit

from cbdsbl.cli.shared.options import flag, option
from cbdsbl.deploy.config_file import COORDINATOR_FILE, SITE_FILE, Options, read_config
from cbdsbl.errors import InputError, log
from cbdsbl.protocol.addresses import parse_address

_NOT_IN_A_FILE = ("config", "systemd")
STREAM_ENDS = ("input", "output")  # a path, unless it is - or a URL

Systemd = Annotated[bool, flag("--systemd", "Print a systemd unit for this command, and stop.")]


def options_of(ctx: Context) -> dict[str, Any]:
    """The command's own declarations, by their names in a file."""
    declared = (each for each in ctx.command.params if each.param_type_name == "option")
    named = {max(each.opts, key=len).lstrip("-").replace("-", "_"): each for each in declared}
    return {key: each for key, each in named.items() if key not in _NOT_IN_A_FILE}


def source_of(ctx: Context, name: str) -> str:
    """COMMANDLINE, ENVIRONMENT, DEFAULT_MAP for the file, or DEFAULT."""
    source = ctx.get_parameter_source(name)
    return "DEFAULT" if source is None else source.name


def use_config(ctx: Context, path: Path, as_written: Collection[str] = ()) -> None:
    """Call it from an eager parameter. Flags and variables then override the file.

    Paths start from the file's folder, except those of the keys in `as_written`.
    """
    _use_options(ctx, path, read_config(path), as_written)


def _use_options(
    ctx: Context, path: Path, given: Options, as_written: Collection[str] = ()
) -> None:
    options, defaults = options_of(ctx), {}
    for key, written in given.items():
        if key not in options:
            _refuse_key(ctx, path, key)
        declared = options[key]
        value = _as_typed(declared, written, f"{key} in {path}")
        if key not in as_written and _is_path(ctx, declared.name, value):
            value = str(path.parent / Path(value).expanduser())
        try:
            declared.process_value(ctx, value)
        except BadParameter as error:
            reason = error.message.rstrip(".")
            raise InputError(f"{key} in {path} cannot be used: {reason}. Correct it.") from None
        defaults[declared.name] = value
    ctx.default_map = defaults


def _refuse_key(ctx: Context, path: Path, key: str) -> NoReturn:
    from difflib import get_close_matches

    nearest = get_close_matches(key.lower(), [*options_of(ctx), "version"], n=1)
    remedy = f"`cbdsbl {ctx.info_name} --help` lists the options."
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else remedy
    raise InputError(f"{path} has the unknown key {key!r:.60}. {remedy}")


def _as_typed(declared: Any, value: object, where: str) -> Any:
    """As on a command line, so that both are checked alike. A list may stand for a,b."""
    if declared.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{where} is a switch. Write true or false, without quotes.")
        return value
    items = value if isinstance(value, list) else [value]
    if not all(type(each) in (str, int, float) and "\0" not in str(each) for each in items):
        raise InputError(f"{where} cannot be {value!r:.60}. Give a number, or text in quotes.")
    words = [str(each) for each in items]
    return words if declared.multiple else ",".join(words)


def _is_path(ctx: Context, name: str, value: object) -> bool:
    if name in STREAM_ENDS:
        return value != "-" and "://" not in str(value)
    assert ctx.command.callback is not None
    kind = get_args(inspect.signature(ctx.command.callback).parameters[name].annotation)[0]
    return Path in (kind, *get_args(kind))


def _file_in(given: Path, name: str) -> Path:
    return Path(given) if Path(given).is_file() else Path(given, name)


def _read_coordinator(ctx: Context, value: Path | None) -> Path | None:
    if value is not None:
        use_config(ctx, _file_in(value, COORDINATOR_FILE))
    return value


def _read_site(ctx: Context, value: Path) -> Path:
    use_config(ctx, path := _file_in(value, SITE_FILE))
    ctx.default_map = {"out": str(path.parent / "result"), **(ctx.default_map or {})}
    return value


def read_member(ctx: Context, value: Path | None) -> Path | None:
    """How to reach the coordinator, from a site's folder or from its own."""
    if value is not None:
        is_hub = Path(value).name == COORDINATOR_FILE or Path(value, COORDINATOR_FILE).exists()
        written = read_config(path := _file_in(value, COORDINATOR_FILE if is_hub else SITE_FILE))
        own = {key: written[key] for key in written.keys() & {"coordinator", "keys", "insecure"}}
        if is_hub and "bind" in written:
            bind = parse_address(str(written["bind"]), f"In {path}, bind")
            own["coordinator"] = str(bind._replace(host="localhost") if bind.is_wildcard else bind)
        _use_options(ctx, path, own)
    return value


def coordinator_config(
    ctx: Context,
    config: Annotated[
        Path | None,
        option(
            f"Take options from DIR/{COORDINATOR_FILE}.", "DIR",
            callback=_read_coordinator, is_eager=True,
        ),
    ] = None,
    systemd: Systemd = False,
) -> None:  # fmt: skip
    """Group it outermost, so that `--systemd` stops before anything is opened."""
    if systemd:
        words = [] if config is None else [f"--config={config.resolve()}"]
        folder = Path() if config is None else _file_in(config, COORDINATOR_FILE).parent
        serve = ctx.params["serve"]
        _print_unit(ctx, words, folder, serve, serve or ctx.params["quorum"] is not None)


def site_config(
    ctx: Context,
    folder: Annotated[
        Path,
        Argument(metavar="DIR", help=f"Holds {SITE_FILE}.", callback=_read_site, is_eager=True),
    ],
    systemd: Systemd = False,
) -> None:
    """Likewise."""
    if systemd:
        source, no_node = ctx.params["input"], ctx.params["only"] == "bridge"
        if source == "-" and not no_node:
            log.warning(
                "This site reads standard input, which a service does not have. Set input in %s "
                "to an MQTT URL or a named pipe.", _file_in(folder, SITE_FILE),
            )  # fmt: skip
        stays_up = no_node or (source not in (None, "-") and not Path(source).is_file())
        _print_unit(ctx, [str(folder.resolve())], _file_in(folder, SITE_FILE).parent, stays_up)


def _print_unit(
    ctx: Context, words: list[str], folder: Path, stays_up: bool, reloads: bool = False
) -> NoReturn:
    """What overrides the file now does so in the unit too."""
    from cbdsbl.deploy.systemd import unit_text

    for declared in options_of(ctx).values():
        if source_of(ctx, name := declared.name) not in ("COMMANDLINE", "ENVIRONMENT"):
            continue
        value, spelt = ctx.params[name], max(declared.opts, key=len)
        if not declared.is_flag:
            for each in value if declared.multiple else [value]:
                words += [f"{spelt}={Path(each).absolute() if _is_path(ctx, name, each) else each}"]
        elif value or declared.secondary_opts:
            words += [spelt] if value else declared.secondary_opts[:1]
        elif (ctx.default_map or {}).get(name):
            raise InputError(f"No flag turns {spelt} off in a unit. Set it to false in the file.")
    print(unit_text([str(ctx.info_name), *words], folder.resolve(), stays_up, reloads), end="")
    raise Exit
