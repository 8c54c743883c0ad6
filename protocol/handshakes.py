"""What the handshakes with a dialled peer show: that it is back, slow, or has other keys."""

import asyncio
from collections.abc import Callable

from cbdsbl.protocol.addresses import Address

HANDSHAKE_LIMIT = 20.0  # seconds. With keys, a handshake takes three round trips
SAME_KEYS = "Give both sides their --keys from one folder of `cbdsbl init` or `cbdsbl keys`"
_TIMED_OUT_AFTER = 4.9  # the first release hangs up at 5 s, which looks like a refusal


class Handshakes:
    """Of one peer at one address. It outlasts the sockets that are dialled there."""

    def __init__(self, name: str, address: Address, warn: Callable[[str, str], None]) -> None:
        self.address, self.name = address, f"{name} at {address}"
        self.refusals = 0  # since the last good handshake
        self.lookups = 0  # of its host name
        self._warn = warn
        self._loop = asyncio.get_running_loop()
        self._began = self._loop.time()
        self._probe: asyncio.Task[None] | None = None

    def begin(self) -> None:
        self._began = self._loop.time()

    def reset(self) -> None:
        """Forget the failures so far."""
        self.refusals = 0
        if self._probe is not None:
            self._probe.cancel()

    def refused(self) -> None:
        self.refusals += 1
        if self.refusals >= 2:
            text = f"was turned away by {self.name}: the keys do not match. {SAME_KEYS}"
            self._warn(f"refused by {self.name}", text)

    def broken(self) -> None:
        """The connection ended in the handshake, and no reason was given."""
        if (took := self._loop.time() - self._began) > _TIMED_OUT_AFTER:
            text = f"had no handshake with {self.name} in {took:.0f} s, and tries again"
            self._warn("slow", f"{text}. The link is very slow, or that process is stalled")
        elif self._probe is None or self._probe.done():
            self._probe = self._loop.create_task(self._ask())

    async def _ask(self) -> None:
        """A peer with other keys just hangs up, but so does a tunnel with nobody behind it yet."""
        if await _speaks_zeromq(self.address):
            self.refused()


async def _speaks_zeromq(address: Address) -> bool:
    """A ZeroMQ listener opens every connection with the byte 0xFF."""
    try:
        async with asyncio.timeout(_TIMED_OUT_AFTER):
            reader, writer = await asyncio.open_connection(address.host, address.port)
            try:
                return await reader.read(1) == b"\xff"
            finally:
                writer.close()
    except OSError:
        return False
