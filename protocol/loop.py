"""Between ordinary code and the event loop."""

import asyncio
import socket
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from cbdsbl.errors import SetupError

T = TypeVar("T")


def new_loop() -> asyncio.AbstractEventLoop:
    """A loop that can watch ZeroMQ's descriptors, which Windows' default loop cannot."""
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()
    import uvloop

    return uvloop.new_event_loop()


def watching_loop(name: str) -> asyncio.AbstractEventLoop:
    """The running loop, once it has shown that it can watch a descriptor."""
    loop = asyncio.get_running_loop()
    with socket.socket() as trial:
        try:
            loop.add_reader(trial.fileno(), lambda: None)
        except NotImplementedError:
            raise SetupError(
                f"This event loop, a {type(loop).__name__}, cannot watch the sockets of {name}: "
                "like Windows' default, it has no add_reader. Run your program with "
                "`asyncio.Runner(loop_factory=asyncio.SelectorEventLoop).run(main())`. For a "
                "node, `cbdsbl.BlockingNode` works anywhere."
            ) from None
        loop.remove_reader(trial.fileno())
    return loop


def run_blocking(work: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, but it also works where a loop is running, as in a notebook."""

    def run() -> T:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            return runner.run(work)

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(run).result()
    return run()


def in_background(work: Callable[[], T]) -> "asyncio.Future[T]":
    """Run in a thread that, unlike an executor's, cannot hold up the process's exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return asyncio.wrap_future(outcome)
