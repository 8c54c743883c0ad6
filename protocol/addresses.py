"""TCP addresses as users write them."""

import ipaddress
import re
from typing import NamedTuple

from cbdsbl.errors import SetupError

_FORM = re.compile(r"(?:tcp://)?(?:\[([0-9a-fA-F:.]+(?:%[\w.-]+)?)\]|([\w.-]+|\*)):(\d{1,5}|\*)")


class Address(NamedTuple):
    host: str
    port: int  # 0 binds a free one

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"tcp://{host}:{self.port or '*'}"

    @property
    def is_loopback(self) -> bool:
        ip = self.ip
        return self.host == "localhost" if ip is None else ip.is_loopback

    @property
    def is_wildcard(self) -> bool:
        ip = self.ip
        return self.host == "*" if ip is None else ip.is_unspecified

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None


def parse_address(text: str, option: str) -> Address:
    match = _FORM.fullmatch(text.strip())
    port = -1 if match is None else 0 if match[3] == "*" else int(match[3])
    if match is None or port > 65535 or not _is_host(match[1], match[2]):
        raise SetupError(
            f"{option} {text!r} is not an address. Write tcp://HOST:PORT, such as "
            "tcp://127.0.0.1:7000, tcp://gateway.example:7000 or tcp://[::1]:7000."
        )
    return Address(match[1] or match[2], port)


def _is_host(ipv6: str | None, name: str) -> bool:
    if ipv6 is not None:
        return Address(ipv6, 0).ip is not None
    if not name.strip("0123456789."):  # the resolver would take "0" for 0.0.0.0
        return Address(name, 0).ip is not None
    try:
        return bool(name.encode("idna"))
    except UnicodeError:  # an empty or overlong label
        return False


def dialable(text: str, option: str) -> Address:
    """An address that someone can connect to."""
    address = parse_address(text, option)
    if address.is_wildcard or not address.port:
        raise SetupError(
            f"{option} {text} cannot be dialled. Give the host name or IP address, and the port, "
            "by which other machines reach it; 0.0.0.0 and * are for --bind only."
        )
    return address
