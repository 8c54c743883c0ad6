"""A relay on loopback that holds back every byte, as a long link does."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from cbdsbl.protocol.addresses import parse_address


class DelayLine:
    def __init__(self) -> None:
        self.seconds = 0.0  # each way; it may be changed at any time

    @asynccontextmanager
    async def to(self, target: str) -> AsyncIterator[str]:
        """Gives an address that leads to `target`."""
        connections: set[asyncio.Task[None]] = set()

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            connections.add(asyncio.create_task(self._serve(target, reader, writer)))

        server = await asyncio.start_server(accept, "127.0.0.1", 0)
        try:
            yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        finally:
            server.close()
            for connection in connections:
                connection.cancel()
            await asyncio.gather(*connections, return_exceptions=True)

    async def _serve(
        self, target: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        try:
            far_reader, far_writer = await asyncio.open_connection(*parse_address(target, ""))
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
        finally:
            writer.close()

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def take() -> None:
            with suppress(OSError):
                while data := await reader.read(2**16):
                    on_the_way.put_nowait((time.monotonic() + self.seconds, data))
            on_the_way.put_nowait((0, b""))

        async def deliver() -> None:
            while (piece := await on_the_way.get())[1]:
                await asyncio.sleep(piece[0] - time.monotonic())
                writer.write(piece[1])

        try:
            await asyncio.gather(take(), deliver())
        finally:
            writer.close()
