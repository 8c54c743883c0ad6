"""The process's limit on open files, of which every connection takes some."""

import os
import sys
from contextlib import suppress

from cbdsbl.errors import log

REMEDY = "Raise it with `ulimit -n`, or with LimitNOFILE= in a systemd unit."
_BESIDES = 48  # the loop, ZeroMQ's threads, data files, a broker
# A connection and three sockets, each woken through an eventfd on Linux and a pair elsewhere.
_PER_DIALLED = 4 if sys.platform == "linux" else 7


def make_room(name: str, callers: int, dialled: int) -> None:
    """Raise the limit for this many connections, or warn that it cannot go so high."""
    if sys.platform == "win32":  # which has no such limit on sockets
        return
    import resource

    needed = _BESIDES + callers + _PER_DIALLED * dialled
    wanted = 2 * needed  # a peer that restarts may leave its old connection behind
    with suppress(OSError):
        wanted += len(os.listdir("/dev/fd"))  # noqa: PTH208
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return
    with suppress(OSError, ValueError):  # macOS has a further limit of its own
        raised = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    if soft < needed:
        text = "%s needs about %d open files for its plan, and the limit is %d. %s"
        log.warning(text, name, needed, soft, REMEDY)
