"""Ways for one task to wait for others."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any


class Changes(asyncio.Event):
    """Set by whoever changes the state that it stands for."""

    async def until(self, holds: Callable[[], object]) -> None:
        while not holds():
            self.clear()
            await self.wait()


async def first(*jobs: Coroutine[Any, Any, object], timeout: float | None = None) -> None:
    """Run the jobs until one ends, cancel the rest, and raise its failure."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
            task.add_done_callback(lambda task: task.cancelled() or task.exception())
    for task in tasks:
        if task in done:
            task.result()
