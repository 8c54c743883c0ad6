"""The embedded node, for programs that have no event loop."""

import asyncio
import threading
from collections.abc import Coroutine
from inspect import getfullargspec
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from cbdsbl.agents.embedded import Node
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.errors import SetupError, check_option_names
from cbdsbl.formats.streams.payloads import Timestamp
from cbdsbl.protocol.loop import new_loop

T = TypeVar("T")


class BlockingNode:
    """One sensor's node, for `with`. A thread keeps it alive between calls.

    Args:
        id: This site's id in the coordinator's topology.
        phi: The m×n measurement matrix, real or complex. All nodes have the same n.
        coordinator: The coordinator's address, as tcp://HOST:PORT.
        **options: `noise_var`, `keys`, `insecure`, `wait`, `require_masking` and `state`, as for
            `Node`.
    """

    def __init__(self, id: str | int, phi: ArrayLike, coordinator: str, **options: Any) -> None:
        check_option_names(BlockingNode, options, getfullargspec(Node).kwonlyargs)
        self._node = Node(id, phi, coordinator, **options)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self._loop = new_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._call(self._node.__aenter__())
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._call(self._node.__aexit__(*error))
        finally:
            self._stop()

    def recover(
        self, y: ArrayLike, frame: int | None = None, timestamp: Timestamp = None
    ) -> Estimate:
        """Solve one frame as `Node.recover` does, and block until it is solved.

        Args:
            y: The m measurements, or m×T snapshots with one support. NaN marks a lost value.
            frame: The frame's number, which must rise from call to call. In lockstep, frames with
                the same number are solved together. None takes the next number, counting from 0.
            timestamp: When the frame was measured, in any form. The estimate carries it unchanged.
        """
        return self._call(self._node.recover(y, frame, timestamp))

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        if self._loop is None:
            work.close()
            raise SetupError("This node is not open. Use it inside `with`.")
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _stop(self) -> None:
        loop, self._loop = self._loop, None
        assert loop is not None and self._thread is not None
        loop.call_soon_threadsafe(loop.stop)
        self._thread.join()
        loop.close()
