"""What the long-running commands share: their options for joining, and how they are stopped."""

import asyncio
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Option

from cbdsbl.agents.base import DEFAULT_WAIT
from cbdsbl.agents.runtime import Credentials, credentials
from cbdsbl.cli.shared.options import Insecure, Keys, flag, option
from cbdsbl.protocol.loop import run_blocking

T = TypeVar("T")

Metrics = Annotated[str | None, option("Serve /metrics and /healthz here.", "HOST:PORT")]


def joining(
    site: Annotated[str, Option("--id", envvar="CBDSBL_ID", help="This site's id.")],
    coordinator: Annotated[str, option("As tcp://HOST:PORT.", "ADDRESS")],
    keys: Keys = None,
    insecure: Insecure = False,
    wait: Annotated[float, option("Seconds to wait for the coordinator.")] = DEFAULT_WAIT,
    state: Annotated[
        Path | None, option("Keep the plan, γ and counts here, for a restart.", "DIR")
    ] = None,
    quiet: Annotated[bool, flag("--quiet", "Log only warnings and errors.")] = False,
    metrics: Metrics = None,
) -> Credentials:
    if quiet:
        logging.getLogger("cbdsbl").setLevel(logging.WARNING)
    start_metrics(metrics)
    return credentials(site, coordinator, keys, insecure, wait, state)


def on_hangup(action: Callable[[], None]) -> None:
    """Run `action` on the running loop at each SIGHUP, where the system has that signal."""
    loop = asyncio.get_running_loop()

    def handle(*_: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(action)

    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, handle)


def start_metrics(address: str | None) -> None:
    if address is not None:
        from cbdsbl.monitoring.server import serve_metrics

        serve_metrics(address)


def serve(work: Coroutine[Any, Any, T]) -> T | None:
    """Run until done. SIGTERM and Ctrl-C cancel the work, once, and give None."""

    async def until_stopped() -> T | None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def cancel() -> None:
            if not task.cancelling():
                task.cancel()

        def stop(*_: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(cancel)

        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)
        if os.environ.get("CBDSBL_LIFELINE"):  # a launcher's stdin closes however that one ends
            threading.Thread(target=lambda: stop(os.read(0, 1)), daemon=True).start()
        with suppress(asyncio.CancelledError):
            return await task
        return None

    _load_scipy_first(sys.platform)
    return run_blocking(until_stopped())


def _load_scipy_first(platform: str) -> None:
    """On Windows, loading it hangs while a thread reads standard input (numpy issue 24290)."""
    if platform == "win32":
        with suppress(ModuleNotFoundError):  # a gateway may lack it
            import_module("scipy.fft")
            import_module("scipy.linalg")
