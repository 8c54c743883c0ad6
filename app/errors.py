"""The errors, each with the exit status that a command gives it; the log; and wording helpers."""

import logging
from collections.abc import Sequence
from importlib.util import find_spec

log = logging.getLogger("cbdsbl")


class InputError(ValueError):
    """A file, array or option is unusable. The message gives cause and remedy. Exit status 2."""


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
