"""Options that several commands share, and the means to declare and group them."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from cbdsbl.errors import InputError

T = TypeVar("T")


def argument(help: str, metavar: str | None = None) -> Any:
    return Argument(metavar=metavar, help=help)


def option(help: str, metavar: str | None = None, shown: str = "", **more: Any) -> Any:
    """The help gives `shown` as the default, in place of the parameter's own."""
    return Option(metavar=metavar, help=help, show_default=shown or True, **more)


def flag(name: str, help: str) -> Any:
    """A switch that has no --no- form."""
    return Option(name, help=help)


Keys = Annotated[Path | None, option("This member's key bundle.", "FILE")]
Insecure = Annotated[bool, flag("--insecure", "Allow plain text beyond loopback.")]
Out = Annotated[Path, option("Folder for the results.", "DIR")]
Bind = Annotated[str, option("Where to listen, as tcp://HOST:PORT.", "ADDRESS")]
ProblemDir = Annotated[Path, argument("A problem folder.", "DIR")]
ResultsDir = Annotated[Path, argument("A folder of results, <id>.npz.", "OUT")]
Truth = Annotated[Path | None, option("A problem folder, or its truth folder.", "DIR")]
Topology = Annotated[Path | None, option("The sites and their links.", "FILE", "DIR's own")]
Radius = Annotated[
    str | None,
    option(
        "The topology holds positions: link those within R. Or R:lat,lon, R:lon,lat, R:x,y.", "R"
    ),
]


def grouped(
    name: str, build: Callable[..., object]
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Give a command the options of `build`, and pass it what they build as `name`.

    An option that the command has already goes to it only if the group builds None.
    """
    shared = inspect.signature(build).parameters

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        declared = inspect.signature(command).parameters
        common = [key for key in shared if key in declared and key != name]

        @wraps(command)
        def with_group(**given: Any) -> T:
            built = build(**(taken := {key: given.pop(key) for key in shared}))
            given |= {key: taken[key] if built is None else declared[key].default for key in common}
            return command(**given, **{name: built})

        parameters = [
            each.replace(kind=each.KEYWORD_ONLY)
            for own in declared.values()
            for each in (shared.values() if own.name == name else [own])
            if each is own or each.name not in common
        ]
        with_group.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_group.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_group

    return decorate


def split_names(options: list[str] | None, option: str) -> list[str] | None:
    """The values of an option that may be repeated, and may hold commas."""
    if not options:
        return None
    found = [name.strip() for text in options for name in text.split(",") if name.strip()]
    if not found:
        raise InputError(f"{option} names nothing. Give some names, as in `{option} a,b`.")
    return found
