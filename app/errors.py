"""The errors, each with the exit status that a command gives it; the log; and wording helpers."""

import logging
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from importlib.util import find_spec

log = logging.getLogger("cbdsbl")

# What a plain install has on every machine, by the name under which it is imported.
_PACKAGES = {
    "cryptography": "cryptography", "msgpack": "msgpack", "networkx": "networkx", "numpy": "numpy",
    "openpyxl": "openpyxl", "orjson": "orjson", "prometheus_client": "prometheus-client",
    "pywt": "pywavelets", "yaml": "pyyaml", "zmq": "pyzmq", "rich": "rich", "scipy": "scipy",
    "threadpoolctl": "threadpoolctl", "typer": "typer",
    **({} if sys.platform == "win32" else {"uvloop": "uvloop"}),
}  # fmt: skip


class InputError(ValueError):
    """A file, array or option is unusable. The message gives cause and remedy. Exit status 2."""


class DamagedError(InputError):
    """A file is there and can be read, but makes no sense."""


class DiskFullError(InputError):
    """A file cannot grow. That may pass, so the exit status is 4, which a service restarts on."""


class SetupError(ValueError):
    """An address, key, id or plan cannot work as given. Exit status 2."""


class UnreachableError(ConnectionError):
    """Peers did not answer in time. Exit status 3."""


class MalformedError(Exception):
    """A peer broke the protocol. The message is dropped; the agent goes on."""


def listed(items: Sequence[str], most: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """With terminal escapes and other control characters spelt out."""
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)


def need_extra(module: str, extra: str, what: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{what} needs {module}. Run: pip install 'cbdsbl[{extra}]'")


def missing_packages(error: ModuleNotFoundError) -> str | None:
    """What to tell the user of a light install. None if no missing dependency is the cause."""
    missing = {module: name for module, name in _PACKAGES.items() if find_spec(module) is None}
    if needed := missing.get((error.name or "").partition(".")[0]):
        return (
            f"This needs {needed}, which is missing. Run: pip install {' '.join(missing.values())}"
        )
    return None


def check_option_names(
    function: Callable[..., object],
    given: Iterable[str],
    known: Collection[str],
    tolerated: Collection[str] = (),
) -> None:
    """For a function that takes **options. Like Python itself, it raises a TypeError.

    The `tolerated` names pass, but are never suggested.
    """
    for name in given:
        if name not in known and name not in tolerated:
            from difflib import get_close_matches
            from inspect import signature

            own = signature(function).parameters.values()
            names = [*(one.name for one in own if one.kind != one.VAR_KEYWORD), *known]
            nearest = get_close_matches(name.lower(), names, n=1)
            remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"It takes {', '.join(names)}."
            raise TypeError(f"{function.__name__}() has no option {name!r}. {remedy}")
